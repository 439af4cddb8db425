//! Whether the webhook queue can take one more event, and from this installation.
//!
//! An event is refused if its installation already has as many events in the queue as the queue has room
//! left. So one installation can fill at most half of the queue, a second one half of the remainder, and so
//! on. An installation with no events is refused only when the queue is full. Failed events count too, until
//! they are replayed, discarded or expire.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::limits::single_flight::SingleFlight;
use crate::services::Services;
use crate::store::{Durability, EVENTS, FAILED, JOBS_AT_ONCE, Store, StoreError};
use crate::types::id::InstanceId;

/// Counting the stored events is slow in PostgreSQL. Between counts, each admitted event is added to the last
/// count.
const RECOUNT_EVERY: Duration = Duration::from_secs(1);
/// Wix wants its answer within 1250 ms. A longer count goes on in the background.
const WAIT_FOR_COUNT: Duration = Duration::from_millis(750);

pub(super) struct Capacity {
    services: Arc<Services>,
    counts: Arc<Mutex<Counts>>,
    counting: SingleFlight<(), ()>,
}

#[derive(Default)]
struct Counts {
    total: u64,
    /// Empty while the queue is under half full, because no installation can then be over its share.
    by_installation: HashMap<Option<InstanceId>, u64>,
    /// When the last count ended, and how long it took.
    counted: Option<(Instant, Duration)>,
}

impl Capacity {
    pub(super) fn new(services: Arc<Services>) -> Self {
        Self { services, counts: Arc::default(), counting: SingleFlight::new() }
    }

    /// Counts one more event, or returns false if there is no room for it. Events that arrive during a
    /// recount may be missed by it, so the queue can exceed its size by a few.
    pub(super) async fn take_place(&self, instance: Option<InstanceId>) -> bool {
        let size = self.services.config().webhooks.queue_size;
        if self.counts.lock().needs_recount(size) {
            let count =
                self.counting.join((), || recount(self.services.store.clone(), self.counts.clone(), size));
            let _ = tokio::time::timeout(WAIT_FOR_COUNT, count.wait()).await;
        }
        let mut counts = self.counts.lock();
        let held = counts.by_installation.get(&instance).copied().unwrap_or_default();
        if held >= size.saturating_sub(counts.total) {
            return false;
        }
        counts.total += 1;
        if is_half_full(counts.total, size) {
            *counts.by_installation.entry(instance).or_default() += 1;
        }
        true
    }
}

impl Counts {
    /// A count stays in use for a second, or for ten times as long as it took if that is more. Once the queue
    /// is half full it is recounted for every event, as long as that is quick.
    fn needs_recount(&self, size: u64) -> bool {
        self.counted.is_none_or(|(at, took)| {
            let is_quick = took < WAIT_FOR_COUNT / 10;
            at.elapsed() >= RECOUNT_EVERY.max(10 * took) || (is_half_full(self.total, size) && is_quick)
        })
    }
}

fn is_half_full(total: u64, size: u64) -> bool {
    total >= size / 2
}

/// If the store fails the old counts stay, and the event's own write reports the failure.
async fn recount(store: Arc<Store>, counts: Arc<Mutex<Counts>>, size: u64) {
    let count = async {
        let started = Instant::now();
        let total = store.count(EVENTS).await? + store.count(FAILED).await?;
        let mut by_installation = HashMap::new();
        for table in [EVENTS, FAILED].into_iter().filter(|_| is_half_full(total, size)) {
            let mut page = store.page(table, &[], JOBS_AT_ONCE).await?;
            while let Some((last, _)) = page.last() {
                for job in page.iter().filter_map(|(_, read)| read.readable()) {
                    *by_installation.entry(job.work.instance()).or_default() += 1;
                }
                page = store.page(table, last, JOBS_AT_ONCE).await?;
            }
        }
        Ok::<_, StoreError>(Counts {
            total,
            by_installation,
            counted: Some((Instant::now(), started.elapsed())),
        })
    };
    if let Ok(counted) = count.await {
        *counts.lock() = counted;
    }
}

/// Deletes the events whose last attempt was longer ago than `webhooks.keep_failed`.
pub(crate) async fn expire_failed(services: &Services) -> Result<(), StoreError> {
    let Some(keep) = services.config().webhooks.keep_failed else { return Ok(()) };
    let store = &services.store;
    let oldest_kept = services.clock.now() - keep;
    let mut page = store.page(FAILED, &[], JOBS_AT_ONCE).await?;
    while let Some((last, _)) = page.last() {
        let mut change = store.change();
        let mut expired = 0;
        for (name, read) in
            page.iter().filter(|(_, read)| read.readable().is_some_and(|job| job.due < oldest_kept))
        {
            change.expect(FAILED, name, &read.version).delete(FAILED, name);
            expired += 1;
        }
        if expired > 0 && change.commit(Durability::Synced).await? {
            tracing::info!(expired, "deleted failed webhooks that were older than webhooks.keep_failed");
        }
        page = store.page(FAILED, last, JOBS_AT_ONCE).await?;
    }
    Ok(())
}
