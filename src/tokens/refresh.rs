//! One installation's refresh: read the store, take the lease, ask Wix, save the result.
//!
//! A refresh starts over if what it read goes out of date, which can happen in three ways:
//!
//! - This process changes the installation, and calls [`Tokens::forget`]. `refresh` sees that.
//! - Another replica is refreshing, or has just done so. `take_lease` sees that.
//! - Any replica changes the record while Wix is being asked. `save` sees that.

use std::sync::Arc;
use std::time::Duration;

use super::entry::{Entry, FailedAttempt, Record};
use super::token::Token;
use super::{MAX_WAIT, Tokens, grant};
use crate::config::Flow;
use crate::limits::rate::WixCallKind;
use crate::store::{
    Cause, Durability, INSTALLS, Install, Issued, Lease, StoreError, TOKENS, TokenState, Unreadable, Version,
    Work,
};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::RefreshToken;

/// How often a replica looks whether the one that holds the lease has finished.
const LEASE_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RefreshGoal {
    /// A token that is not yet due for renewal, which the store may have.
    Fresh,
    /// As `Fresh`, for a job or a lookup. It gives way while Wix is throttling.
    FreshInBackground,
    /// A new answer from Wix, whatever token there is already.
    FromWix,
}

/// What an attempt read is out of date, and it must start over.
struct Outdated;

impl Tokens {
    pub(super) async fn refresh(self: Arc<Self>, id: InstanceId, mut goal: RefreshGoal) -> Arc<Entry> {
        loop {
            self.outdated.lock().insert(id, false);
            let Ok(entry) = self.attempt(id, goal).await else { continue };
            let mut outdated = self.outdated.lock();
            if outdated.remove(&id) == Some(false) {
                let entry = Arc::new(entry);
                self.cache.insert(id, entry.clone());
                self.versions.advance(id.as_bytes());
                return entry;
            }
            if goal == RefreshGoal::FromWix {
                goal = RefreshGoal::Fresh;
            }
        }
    }

    async fn attempt(self: &Arc<Self>, id: InstanceId, goal: RefreshGoal) -> Result<Entry, Outdated> {
        let (entry, token_version) = match self.load(id).await {
            Ok(loaded) => loaded,
            Err(failed_attempt) => return Ok(self.without_record(id, goal, failed_attempt).await),
        };
        let now = self.clock.now();
        let Some(before) =
            entry.record.clone().filter(|_| needs_wix(&entry, goal, now, self.configured_at()))
        else {
            return Ok(entry);
        };
        if self.must_give_way(goal) {
            return Ok(Entry { gave_way: true, ..entry });
        }
        if before.install.is_none()
            && let Err(failed_attempt) = self.admit_unknown_installation()
        {
            return Ok(entry.after(failed_attempt, now));
        }
        let lease = self.take_lease(id, token_version).await?;
        let was_failing = entry.failure.is_some();
        let (entry, install) = lease.hold(self.renew(id, goal, entry, before.install.clone())).await;

        let state = TokenState {
            token: entry.token.as_ref().map(|token| token.issued().clone()),
            failure: entry.failure.clone(),
        };
        let only_token_changed = !was_failing && state.failure.is_none() && install == before.install;
        if only_token_changed && self.save_in_background(id, &before, &state) {
            return Ok(entry);
        }
        let record = self.save(id, lease, before, install, &state).await?;
        Ok(Entry { record: Some(record), ..entry })
    }

    /// Returns what memory and the store know together, and the version of the stored token if it was read.
    async fn load(&self, id: InstanceId) -> Result<(Entry, Option<Version>), FailedAttempt> {
        let remembered = self.remembered(id);
        if remembered.record.is_some() && !self.store.is_up() {
            return Ok((remembered, None));
        }
        let (install, state) = match self.store.installation(id).await {
            Ok(both) => both,
            Err(_) if remembered.record.is_some() => return Ok((remembered, None)),
            Err(_) => return Err(FailedAttempt::new(Cause::StoreUnavailable, "the store is unavailable")),
        };
        let version = install.version;
        let install = install.record.map_err(|_| FailedAttempt::new(Cause::Unreadable, Unreadable))?;
        let TokenState { token, failure } = state.readable().cloned().unwrap_or_default();
        let token = token.and_then(|issued| Token::new(id, issued, &self.settings));
        Ok((remembered.merged_with(Record { install, version }, token, failure), Some(state.version)))
    }

    /// The outcome when the installation's record cannot be read. The `"oauth"` flow needs nothing from
    /// the record, so there Wix is asked even while the store is down, and the token is kept in memory only.
    async fn without_record(
        &self,
        id: InstanceId,
        goal: RefreshGoal,
        failed_attempt: FailedAttempt,
    ) -> Entry {
        if failed_attempt.cause != Cause::StoreUnavailable {
            return Entry::default().after(failed_attempt, self.clock.now());
        }
        let remembered = self.remembered(id);
        let flow = self.config.borrow().install.flow;
        if flow == Flow::Oauth && self.admit_unknown_installation().is_ok() {
            if self.must_give_way(goal) {
                return Entry { gave_way: true, ..remembered };
            }
            return self.renew(id, goal, remembered, None).await.0;
        }
        remembered.after(failed_attempt, self.clock.now())
    }

    fn remembered(&self, id: InstanceId) -> Entry {
        Entry { gave_way: false, ..self.cache.peek(&id).as_deref().cloned().unwrap_or_default() }
    }

    fn must_give_way(&self, goal: RefreshGoal) -> bool {
        goal == RefreshGoal::FreshInBackground && !self.background.admit(self.clock.now())
    }

    fn admit_unknown_installation(&self) -> Result<(), FailedAttempt> {
        let message = "too many unknown installations at once; see limits.wix_overall";
        let over =
            |wait| FailedAttempt { wait: Some(wait), ..FailedAttempt::new(Cause::RateLimited, message) };
        self.rates.wix(WixCallKind::UnknownInstallation, None).map_err(over)
    }

    /// Makes this replica the one that asks Wix. While the store is down, each asks for itself.
    async fn take_lease(
        &self,
        id: InstanceId,
        token_version: Option<Version>,
    ) -> Result<Lease<'_>, Outdated> {
        let Some(version) = token_version.filter(|_| self.store.is_up()) else {
            return Ok(self.store.no_lease());
        };
        let mut unchanged = self.store.change();
        unchanged.expect(TOKENS, id.as_bytes(), &version);
        match self.store.lease(id.as_bytes(), unchanged).await {
            Ok(Some(lease)) => Ok(lease),
            Ok(None) => {
                tokio::time::sleep(LEASE_POLL).await;
                Err(Outdated)
            }
            Err(_) => Ok(self.store.no_lease()),
        }
    }

    /// Asks Wix, and returns the entry and the record, both updated with the answer.
    async fn renew(
        &self,
        id: InstanceId,
        goal: RefreshGoal,
        entry: Entry,
        install: Option<Install>,
    ) -> (Entry, Option<Install>) {
        let flow = self.config.borrow().install.flow;
        let answer = grant::ask_wix(&self.wix, flow, id, install.as_ref(), entry.failures_in_a_row()).await;
        let now = self.clock.now();
        let granted = match answer {
            Ok(granted) => granted,
            Err(error) => {
                return (self.after_failure(entry, goal, grant::failed_attempt(id, error)), install);
            }
        };
        let install = Some(grant::record_after_grant(install, granted.refresh_token, now));
        let issued = granted.access_token.map(|token| Issued::new(token, now, granted.expires_at));
        let entry =
            Entry { token: issued.and_then(|issued| Token::new(id, issued, &self.settings)), ..entry };
        if entry.fresh_token(now).is_some() {
            return (Entry { failure: None, ..entry }, install);
        }
        // Without a cooldown, every request would ask again.
        let message = "Wix gave a token whose life is shorter than tokens.min_life";
        tracing::warn!(instance_id = %id, "{message}");
        (entry.after(FailedAttempt::new(Cause::WixUnavailable, message), now), install)
    }

    /// Any 429 pauses the requests of jobs. One that a job got starts no cooldown for the installation,
    /// since that would lock its owner out.
    fn after_failure(&self, entry: Entry, goal: RefreshGoal, mut failed: FailedAttempt) -> Entry {
        let now = self.clock.now();
        let is_throttled = failed.cause == Cause::Throttled;
        if is_throttled {
            self.background.throttled(now, failed.wait.unwrap_or_default());
        }
        let gave_way = is_throttled && goal == RefreshGoal::FreshInBackground;
        if gave_way {
            failed.wait = Some(Duration::ZERO);
        }
        Entry { gave_way, ..entry.after(failed, now) }
    }

    /// Queues the token's write without waiting for the disk, since Wix can give another if it is lost.
    /// Returns false if this store has no such queue.
    fn save_in_background(self: &Arc<Self>, id: InstanceId, before: &Record, state: &TokenState) -> bool {
        let tokens = self.clone();
        self.store.write_behind(id, &before.version, state, move || tokens.forget(id))
    }

    /// Writes the result if the record is still as `before`, and returns the record for memory.
    async fn save(
        &self,
        id: InstanceId,
        lease: Lease<'_>,
        before: Record,
        after: Option<Install>,
        state: &TokenState,
    ) -> Result<Record, Outdated> {
        let mut change = self.store.change();
        let name = id.as_bytes();
        let now = self.clock.now();
        change.expect(INSTALLS, name, &before.version);
        // Nothing is stored for an unknown instance id that Wix refuses.
        if let Some(install) = &after {
            change.put(TOKENS, name, state);
            if before.install != after {
                change.put(INSTALLS, name, install);
            }
            // The installation is new. The job `events::recheck` decides whether to report its setup to Wix.
            if before.install.is_none() && self.config.borrow().install.auto_finish() {
                change.schedule_work(Work::Recheck(id), now, now);
            }
        }
        let written = change.version(INSTALLS, name).unwrap_or(before.version.clone());
        let refresh_token = |install: &Option<Install>| install.as_ref()?.refresh_token.clone();
        let rotated =
            refresh_token(&before.install).zip(refresh_token(&after)).filter(|(old, new)| old != new);
        let durability = if rotated.is_some() { Durability::Synced } else { Durability::Lazy };

        let committed = if self.store.is_up() { lease.finish(change, durability).await.ok() } else { None };
        if let Some((old, new)) = rotated.filter(|_| committed != Some(true)) {
            self.keep_rotated(id, old, new).await;
        }
        match committed {
            Some(true) => Ok(Record { install: after, version: written }),
            Some(false) => Err(Outdated),
            None => Ok(Record { install: after, version: before.version }),
        }
    }

    /// Wix's refresh tokens are documented not to rotate. If one does, the new one is the only
    /// copy, so it is stored whatever became of the refresh, and however long that takes.
    async fn keep_rotated(&self, id: InstanceId, old: RefreshToken, new: RefreshToken) {
        let store = self.store.clone();
        let rotations = self.rotations.clone();
        let keeping = tokio::spawn(async move {
            let _turn = rotations.lock().await;
            let replace = |install: &mut Option<Install>| {
                if let Some(install) =
                    install.as_mut().filter(|install| install.refresh_token.as_ref() == Some(&old))
                {
                    install.refresh_token = Some(new.clone());
                }
            };
            while let Err(StoreError::Unavailable(_) | StoreError::DiskFull { .. }) =
                store.edit_install(id, |install, _| replace(install)).await
            {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        if self.store.is_up() {
            // The next attempt should read the new token, but must not wait out an outage.
            let _ = tokio::time::timeout(MAX_WAIT, keeping).await;
        }
    }
}

/// Whether Wix is to be asked now. Nothing overrides the pause that a 429 asks for.
fn needs_wix(entry: &Entry, goal: RefreshGoal, now: Time, configured_at: Time) -> bool {
    let cooling_down = entry.is_cooling_down(now, configured_at);
    match goal {
        RefreshGoal::Fresh | RefreshGoal::FreshInBackground => {
            !cooling_down && entry.token.as_ref().is_none_or(|token| token.is_due_for_renewal(now))
        }
        RefreshGoal::FromWix => {
            !(cooling_down && entry.failure.as_ref().is_some_and(|failure| failure.cause == Cause::Throttled))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::sample;

    #[test]
    fn wix_is_asked_late_in_a_tokens_life_or_on_demand_but_never_during_a_429() {
        let at = Time::from_secs;
        let asks = |entry: &Entry, now| {
            [RefreshGoal::Fresh, RefreshGoal::FromWix].map(|goal| needs_wix(entry, goal, at(now), at(0)))
        };
        // It is fresh for 240 seconds, and this id renews it for the last quarter of those.
        let issued = Issued::new("token".to_owned().try_into().unwrap(), at(0), at(300));
        let entry = Entry {
            token: Token::new(uuid::Uuid::nil().into(), issued, &sample("").tokens),
            ..Entry::default()
        };
        assert_eq!((asks(&entry, 179), asks(&entry, 180)), ([false, true], [true, true]));

        let after = |cause| entry.clone().after(FailedAttempt::new(cause, ""), at(200));
        assert_eq!(asks(&after(Cause::Refused), 200), [false, true]);
        assert_eq!(asks(&after(Cause::Throttled), 200), [false, false]);
        assert_eq!(asks(&after(Cause::Throttled), 202), [true, true]);
    }
}
