//! Some install URLs answer with an access token or an install pass. They do so only within a minute
//! of their first use. That is enough for a double click or a quick reload, and too short for someone
//! who finds the URL in a browser's history or a log. The time of the first use is stored, so the
//! limit holds across restarts and replicas.

use std::time::Duration;

use crate::services::Services;
use crate::store::{Durability, JobId, RECEIPTS, Receipt, StoreError, Verdict};
use crate::types::clock::{MINUTE, SKEW, Time};
use crate::types::id::InstanceId;

const REPEAT_FOR: Duration = MINUTE;

/// When an install URL was first used.
#[derive(Clone, Copy)]
pub(super) struct FirstUse(pub Time);

impl FirstUse {
    /// Finds the first use of the credential that `kind`, `id` and `good_until` name, or records this one.
    pub(super) async fn of(
        services: &Services,
        kind: &str,
        id: InstanceId,
        good_until: Time,
    ) -> Result<Self, StoreError> {
        let name = JobId::named(&[kind.as_bytes(), id.as_bytes(), &good_until.as_millis().to_be_bytes()]);
        loop {
            let stored = services.store.get(RECEIPTS, name.as_bytes()).await?;
            match stored.record {
                Ok(None) => {}
                Ok(Some(Receipt { verdict: Verdict::Confirmed(_, at), .. })) => return Ok(Self(at)),
                _ => return Ok(Self::long_ago()),
            }
            let now = services.clock.now();
            let receipt = Receipt { until: good_until + SKEW, verdict: Verdict::Confirmed(id, now) };
            let mut change = services.store.change();
            change.expect(RECEIPTS, name.as_bytes(), &stored.version).put(
                RECEIPTS,
                name.as_bytes(),
                &receipt,
            );
            if change.commit(Durability::Synced).await? {
                return Ok(Self(now));
            }
        }
    }

    /// For a URL that was used at a time that is not known.
    pub(super) fn long_ago() -> Self {
        Self(Time::default())
    }

    pub(super) fn is_recent(self, now: Time) -> bool {
        now <= self.0 + REPEAT_FOR
    }
}
