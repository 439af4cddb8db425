//! One site's lookup: read the store, take the lease, ask Wix, save the answer.

use std::sync::Arc;
use std::time::Duration;

use super::Sites;
use super::entry::Entry;
use crate::store::{Durability, INSTALLS, Lease, Read, SITES, Site, StoreError};
use crate::tokens::TokenError;
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::fingerprint;
use crate::wix::site::SiteInfo;
use crate::wix::{Fault, WixError};

/// How often a replica looks whether the one that holds the lease has finished.
const LEASE_POLL: Duration = Duration::from_millis(50);

/// What a lookup is for.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    /// The answer must have been asked for at this time or later.
    pub since: Time,
    /// Whether no person waits for it. Its token request then gives way while Wix is throttling them.
    pub is_background: bool,
}

impl Goal {
    pub(super) fn in_background(since: Time) -> Self {
        Self { since, is_background: true }
    }
}

#[derive(Debug, thiserror::Error)]
enum LookupError {
    #[error("there is no token: {0}")]
    Token(#[from] TokenError),
    #[error(transparent)]
    Wix(#[from] WixError),
}

impl Sites {
    /// Ends once memory has an answer that meets the goal and is not due for renewal, or on a failure.
    pub(super) async fn look_up(self: Arc<Self>, id: InstanceId, goal: Goal) {
        let max_age = self.config.borrow().sites.max_age;
        loop {
            let (entry, stored) = self.merge_stored(id).await;
            let now = self.clock.now();
            if now < entry.retry_at() {
                return;
            }
            if entry.has_answer_since(goal.since) && now < entry.due_at(max_age) {
                self.update(id, |entry| entry.failure = None);
                return;
            }
            let Some(lease) = self.take_lease(id, stored.as_ref()).await else {
                tokio::time::sleep(LEASE_POLL).await;
                continue;
            };
            let answer = lease.hold(self.ask_wix(id, goal)).await;
            let entry = self.update(id, |entry| self.note_outcome(id, goal, entry, &answer));
            if self.store.is_up() {
                // The store logs its failures, and memory has the answer.
                let _ = self.save(id, lease, stored.as_ref().and_then(Read::readable), answer.ok()).await;
            }
            // An event that came while Wix was being asked needs a later answer.
            if self.cache.peek(&id).unwrap_or(entry).doubted_at <= now {
                return;
            }
        }
    }

    /// Adds the stored answer to memory, since another replica may have asked. Also returns that record,
    /// unless the store is down.
    async fn merge_stored(&self, id: InstanceId) -> (Arc<Entry>, Option<Read<Site>>) {
        loop {
            let version = self.versions.of(id.as_bytes());
            let stored = match self.store.is_up() {
                true => self.store.get(SITES, id.as_bytes()).await.ok(),
                false => None,
            };
            // Otherwise another replica may have changed the record since it was read.
            if self.versions.of(id.as_bytes()) == version {
                let site = stored.as_ref().and_then(Read::readable).cloned();
                return (
                    self.update(id, |entry| site.into_iter().for_each(|site| entry.learn(site))),
                    stored,
                );
            }
        }
    }

    /// `None` if another replica is asking Wix, or has just done so. While the store is down, each asks for itself.
    async fn take_lease(&self, id: InstanceId, stored: Option<&Read<Site>>) -> Option<Lease<'_>> {
        let Some(stored) = stored else { return Some(self.store.no_lease()) };
        let mut unchanged = self.store.change();
        unchanged.expect(SITES, id.as_bytes(), &stored.version);
        let name = fingerprint(&[b"site", id.as_bytes()]);
        self.store.lease(&name, unchanged).await.unwrap_or_else(|_| Some(self.store.no_lease()))
    }

    async fn ask_wix(&self, id: InstanceId, goal: Goal) -> Result<Site, LookupError> {
        let token = match goal.is_background {
            true => self.tokens.get_in_background(id).await?,
            false => self.tokens.get(id).await?,
        };
        let asked_at = self.clock.now();
        let mut answer = self.wix.site(id, token.access_token()).await;
        // A reinstall revokes the token.
        if answer.as_ref().is_err_and(|error| error.status == Some(http::StatusCode::UNAUTHORIZED))
            && let Some(token) = self.tokens.replace(id, &token).await
        {
            answer = self.wix.site(id, token.access_token()).await;
        }
        let SiteInfo { plan, site_id, name, url, origin } = answer?;
        Ok(Site { asked_at, plan, site_id, name, url, origin })
    }

    fn note_outcome(
        &self,
        id: InstanceId,
        goal: Goal,
        entry: &mut Entry,
        answer: &Result<Site, LookupError>,
    ) {
        let throttled_for = match answer {
            Ok(site) => {
                entry.site = Some(site.clone());
                entry.failure = None;
                return;
            }
            Err(LookupError::Wix(WixError { fault: Fault::Throttled(wait), .. })) => Some(*wait),
            Err(_) => None,
        };
        // The token cache logs its own failures.
        if let (Err(LookupError::Wix(error)), None) = (answer, &entry.failure) {
            tracing::warn!(instance_id = %id, "the site's plan could not be looked up: {error}");
        }
        let gave_way =
            goal.is_background && matches!(answer, Err(LookupError::Token(error)) if error.is_throttled());
        entry.fail(throttled_for, gave_way, self.clock.now());
    }

    /// Stores the answer if there is one, and releases the lease. Nothing is stored for an installation
    /// that has no record, so a lookup cannot bring back a site that was deleted meanwhile.
    async fn save<'s>(
        &'s self,
        id: InstanceId,
        mut lease: Lease<'s>,
        before: Option<&Site>,
        answer: Option<Site>,
    ) -> Result<(), StoreError> {
        let name = id.as_bytes();
        loop {
            let mut change = self.store.change();
            let install = self.store.get(INSTALLS, name).await?;
            if let Some((site, record)) = answer.as_ref().zip(install.readable()) {
                change.expect(INSTALLS, name, &install.version).put(SITES, name, site);
                // Other replicas are told of each write of an installation's record, changed or not.
                if self.store.is_shared() && before.is_some_and(|before| before.plan != site.plan) {
                    change.put(INSTALLS, name, record);
                }
            }
            if lease.finish(change, Durability::Lazy).await? {
                return Ok(());
            }
            lease = self.store.no_lease();
        }
    }
}
