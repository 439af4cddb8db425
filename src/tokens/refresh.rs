//! One installation's flight: read the store, take the lease, ask Wix, write the result.
//!
//! The write is conditional on the installation's record being as it was read. So an install or a
//! removal that comes in between, on any replica, makes the flight start over. Where there are no
//! replicas [`Tokens::forget`] does that too, and a plain new token need not wait for its write.

use std::sync::Arc;
use std::time::Duration;

use super::Tokens;
use super::entry::{Entry, Known, Token};
use crate::config::Flow;
use crate::limits::rate::Errand;
use crate::store::{
    Cause, Durability, Failure, INSTALLS, Install, Issued, Source, StoreError, TOKENS, TokenState,
    Unreadable, Version,
};
use crate::types::clock::{MINUTE, backoff};
use crate::types::id::InstanceId;
use crate::types::secret::RefreshToken;
use crate::wix::{Fault, Grant, Granted, Lane, WixError};

/// How often a replica looks whether the one that holds the lease has finished.
const LEASE_POLL: Duration = Duration::from_millis(50);
const LONGEST_COOLDOWN: Duration = Duration::from_secs(30);
/// Wix does not say what a revoked refresh token gets, and it could be a 500. After this many
/// failures in a row, such an answer no longer passes for an outage.
const DOUBT_AFTER: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// Any token that is not yet due for renewal.
    Fresh,
    /// Wix's answer as of now.
    FromWix,
}

impl Tokens {
    pub(super) async fn refresh(self: Arc<Self>, id: InstanceId, mut need: Need) -> Arc<Entry> {
        loop {
            self.overtaken.lock().insert(id, false);
            let Some(entry) = self.attempt(id, need).await else { continue };
            let mut overtaken = self.overtaken.lock();
            if overtaken.remove(&id) == Some(false) {
                let entry = Arc::new(entry);
                self.cache.insert(id, entry.clone());
                return entry;
            }
            need = Need::Fresh;
        }
    }

    /// `None` means "start over".
    async fn attempt(self: &Arc<Self>, id: InstanceId, need: Need) -> Option<Entry> {
        let (mut entry, stored) = self.load(id).await;
        let now = self.clock.now();
        let throttled = entry.failure.as_ref().is_some_and(|failure| failure.cause == Cause::Throttled);
        let cooling = self.is_cooling(entry.failure.as_ref(), now) && (need == Need::Fresh || throttled);
        let satisfied = need == Need::Fresh && entry.token.as_ref().is_some_and(|token| now < token.renew_at);
        let Some(known) = entry.known.clone().filter(|_| !cooling && !satisfied) else { return Some(entry) };
        if known.install.is_none()
            && let Err(wait) = self.rates.wix(Errand::UnknownInstallation, None)
        {
            let message = "too many unknown installations at once; see limits.wix_overall".to_owned();
            return Some(self.failed(entry, Cause::RateLimited, message, None, Some(wait)));
        }

        let lease = match &stored {
            Some(version) if self.store.is_up() => {
                let mut unchanged = self.store.change();
                unchanged.expect(TOKENS, id.as_bytes(), version);
                self.store
                    .lease(id.as_bytes(), unchanged)
                    .await
                    .unwrap_or_else(|_| Some(self.store.no_lease()))
            }
            _ => Some(self.store.no_lease()),
        };
        let Some(lease) = lease else {
            tokio::time::sleep(LEASE_POLL).await;
            return None;
        };
        let (mut install, failures) =
            (known.install.clone(), entry.failure.as_ref().map_or(0, |failure| failure.count));
        entry = match lease.hold(self.grant(id, install.as_ref(), failures)).await {
            Ok(granted) => self.accept(id, entry, granted, &mut install),
            Err(error) => self.reject(id, entry, error),
        };
        let rotated = known.install.as_ref().and_then(|before| rotation(before, install.as_ref()?));

        let token = entry.token.as_ref().and_then(|token| token.issued());
        let state = TokenState { token, failure: entry.failure.clone() };
        let plain = failures == 0 && state.failure.is_none() && install == known.install;
        let tokens = self.clone();
        if plain && self.store.write_behind(id, &known.version, &state, move || tokens.forget(id)) {
            return Some(entry);
        }

        let mut change = self.store.change();
        change.expect(INSTALLS, id.as_bytes(), &known.version);
        // An id that Wix refuses leaves no trace in the store.
        if let Some(install) = &install {
            change.put(TOKENS, id.as_bytes(), &state);
            if known.install.as_ref() != Some(install) {
                change.put(INSTALLS, id.as_bytes(), install);
            }
        }
        let version = change.version(INSTALLS, id.as_bytes()).unwrap_or(known.version.clone());
        let durability = if rotated.is_some() { Durability::Synced } else { Durability::Lazy };
        let committed = if self.store.is_up() { lease.finish(change, durability).await.ok() } else { None };
        if let Some((old, new)) = rotated.filter(|_| committed != Some(true)) {
            self.keep_rotated(id, old, new).await;
        }
        entry.known = Some(match committed {
            Some(true) => Known { install, version },
            Some(false) => return None,
            None => Known { install, version: known.version },
        });
        Some(entry)
    }

    /// What memory and the store know together, and the version of the stored token if it was read.
    async fn load(&self, id: InstanceId) -> (Entry, Option<Version>) {
        let mut remembered = self.cache.peek(&id).as_deref().cloned().unwrap_or_default();
        if remembered.known.is_some() && !self.store.is_up() {
            return (remembered, None);
        }
        let (install, state) = match self.store.installation(id).await {
            Ok(both) => both,
            Err(_) if remembered.known.is_some() => return (remembered, None),
            Err(_) => {
                return (
                    self.failed(
                        remembered,
                        Cause::StoreUnavailable,
                        "the store is unavailable".into(),
                        None,
                        None,
                    ),
                    None,
                );
            }
        };
        let Ok(record) = install.record else {
            return (
                self.failed(Entry::default(), Cause::Unreadable, Unreadable.to_string(), None, None),
                None,
            );
        };
        let mut entry = match remembered.known.take().filter(|known| known.version == install.version) {
            // Memory may hold a refresh token that the store could not take.
            Some(known) if record.is_some() => Entry { known: Some(known), ..remembered },
            Some(_) => Entry { known: Some(Known { install: None, version: install.version }), ..remembered },
            None => {
                Entry { known: Some(Known { install: record, version: install.version }), ..Entry::default() }
            }
        };
        let TokenState { token, failure } = state.readable().cloned().unwrap_or_default();
        let token = token.and_then(|issued| Token::new(id, &issued, &self.settings));
        let expiry = |token: &Option<Token>| token.as_ref().map(|token| token.expires_at);
        if expiry(&token) > expiry(&entry.token) {
            (entry.token, entry.failure) = (token, failure);
        } else if expiry(&token) == expiry(&entry.token) {
            entry.failure = entry.failure.into_iter().chain(failure).max_by_key(|failure| failure.at);
        }
        (entry, Some(state.version))
    }

    /// The refresh token if there is one that works, and otherwise client credentials.
    async fn grant(
        &self,
        id: InstanceId,
        install: Option<&Install>,
        failures: u32,
    ) -> Result<Granted, WixError> {
        let lane = if install.is_some() { Lane::Known } else { Lane::Install };
        let legacy = self.config.borrow().install.flow == Flow::Legacy;
        let mut unanswered = None;
        if let Some(token) = install.and_then(|install| install.refresh_token.as_ref()).filter(|_| legacy) {
            match self.wix.token(lane, Grant::Refresh(token)).await {
                Err(error)
                    if error.fault == Fault::Refused
                        || (error.fault == Fault::Unavailable && failures >= DOUBT_AFTER) =>
                {
                    tracing::debug!(instance_id = %id, %error, "the refresh token does not work; trying client credentials");
                    unanswered = Some(error).filter(|error| error.fault != Fault::Refused);
                }
                answer => return answer,
            }
        }
        match self.wix.token(lane, Grant::ClientCredentials(id)).await {
            Ok(granted) => Ok(Granted { refresh_token: None, ..granted }),
            // A refusal can lead to a removal, so it counts only if the refresh token got one too.
            Err(error) if error.fault == Fault::Refused => Err(unanswered.unwrap_or(error)),
            Err(error) => Err(error),
        }
    }

    /// A token proves that the app is installed, so it records an unknown installation and revives
    /// a removed one.
    fn accept(
        &self,
        id: InstanceId,
        mut entry: Entry,
        granted: Granted,
        install: &mut Option<Install>,
    ) -> Entry {
        let now = self.clock.now();
        let install = install.get_or_insert_with(|| Install::new(Source::Request, now));
        install.refresh_token = granted.refresh_token.or(install.refresh_token.take());
        if install.removed_at.take().is_some() {
            install.removal_reported_at = None;
        }
        let issued = granted.access_token.map(|token| Issued {
            token,
            obtained_at: now,
            expires_at: granted.expires_at,
        });
        entry.token = issued.and_then(|issued| Token::new(id, &issued, &self.settings));
        if entry.fresh(now).is_none() {
            // Without a cooldown, every request would ask again.
            let message = "Wix gave a token whose life is shorter than tokens.min_life".to_owned();
            tracing::warn!(instance_id = %id, "{message}");
            return self.failed(entry, Cause::WixUnavailable, message, None, None);
        }
        Entry { failure: None, ..entry }
    }

    /// A refusal deletes nothing: it looks the same when only the app secret is wrong.
    fn reject(&self, id: InstanceId, entry: Entry, error: WixError) -> Entry {
        let (cause, wait, hint) = match error.fault {
            Fault::Refused => {
                (Cause::Refused, None, "; the app may be uninstalled, or app.id or app.secret wrong")
            }
            Fault::Throttled(wait) => (Cause::Throttled, Some(wait), ""),
            Fault::Unavailable => (Cause::WixUnavailable, None, ""),
        };
        tracing::warn!(instance_id = %id, "no new token: {error}{hint}");
        self.failed(entry, cause, error.detail + hint, error.request_id, wait)
    }

    fn failed(
        &self,
        entry: Entry,
        cause: Cause,
        message: String,
        wix_request_id: Option<String>,
        wait: Option<Duration>,
    ) -> Entry {
        let count = entry.failure.as_ref().map_or(0, |failure| failure.count).saturating_add(1);
        let wait = wait.unwrap_or_else(|| match cause {
            Cause::Refused | Cause::Unreadable => backoff(count.saturating_add(2), MINUTE),
            Cause::StoreUnavailable => backoff(1, MINUTE),
            _ => backoff(count, LONGEST_COOLDOWN),
        });
        let at = self.clock.now();
        Entry {
            failure: Some(Failure { cause, message, wix_request_id, at, retry_at: at + wait, count }),
            ..entry
        }
    }

    /// Wix's refresh tokens are documented not to rotate. If one does, the new one is the only
    /// copy, so it is stored whatever became of the flight, and however long that takes.
    async fn keep_rotated(&self, id: InstanceId, old: RefreshToken, new: RefreshToken) {
        let (store, rotations) = (self.store.clone(), self.rotations.clone());
        let keep = async move {
            let _turn = rotations.lock().await;
            let replace = |install: &mut Option<Install>| {
                if let Some(install) =
                    install.as_mut().filter(|install| install.refresh_token.as_ref() == Some(&old))
                {
                    install.refresh_token = Some(new.clone());
                }
            };
            while let Err(StoreError::Unavailable(_)) =
                store.edit_install(id, |install, _| replace(install)).await
            {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        let keeping = tokio::spawn(keep);
        if self.store.is_up() {
            // The next attempt should read the new token, but must not wait out an outage.
            let _ = tokio::time::timeout(super::PATIENCE, keeping).await;
        }
    }
}

fn rotation(before: &Install, after: &Install) -> Option<(RefreshToken, RefreshToken)> {
    before.refresh_token.clone().zip(after.refresh_token.clone()).filter(|(old, new)| old != new)
}
