//! The token cache. It finds an installation's access token in memory, or else in the store, or else
//! asks Wix. Uses wix, store, limits and what is below them.
//!
//! This file decides what a request gets from memory, and when to start a *refresh*: reading the store,
//! and asking Wix if need be. `refresh` does that, once at a time for each installation. `grant` makes
//! the calls to Wix, `entry` is what memory holds for an installation, and `token` says how long a
//! token is *fresh*, which means that it can be given out without a refresh. `background` makes jobs give way
//! to people.

mod background;
mod entry;
mod grant;
mod refresh;
mod token;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use thread_local::ThreadLocal;
use tokio::sync::broadcast::error::RecvError;

use self::background::BackgroundBudget;
use self::entry::Entry;
use self::refresh::RefreshGoal;
pub(crate) use self::token::{Token, TokenError};
use crate::config;
use crate::limits::copies::{Copies, Versions};
use crate::limits::rate::Rates;
use crate::limits::single_flight::{PendingResult, SingleFlight};
use crate::store::{INSTALLS, Install, Invalidation, PAGE, Store, StoreError};
use crate::telemetry::{Metrics, PerThreadCounter};
use crate::types::clock::{Clock, Time};
use crate::types::id::InstanceId;
use crate::types::secret::same;
use crate::wix;

/// How long a request waits for Wix when it could go ahead with an older token.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A sign that a fresh token may have been revoked.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum RevocationSign {
    /// Wix answered 401 to the token. A missing permission can get 401 too.
    Rejected,
    /// An admin has opened the app since the token was obtained, perhaps after reinstalling it.
    AppOpened,
}

impl RevocationSign {
    /// The least time between two calls to Wix that this sign causes for one installation.
    fn min_interval(self) -> Duration {
        match self {
            Self::Rejected => Duration::from_secs(30),
            // Nobody uninstalls and installs an app in less.
            Self::AppOpened => Duration::from_secs(5),
        }
    }
}

pub(crate) struct Tokens {
    cache: Cache<InstanceId, Arc<Entry>>,
    /// Each thread's copies of fresh tokens from `cache`, and of what `removed` says. They are all that a warm
    /// request reads.
    copies: ThreadLocal<Copies<Token>>,
    not_removed: ThreadLocal<Copies<()>>,
    versions: Versions,
    refreshes: SingleFlight<InstanceId, Arc<Entry>>,
    /// For each refresh under way, whether [`Self::forget`] has been called since it read the store.
    outdated: Mutex<HashMap<InstanceId, bool>>,
    /// Whether each installation was removed, for requests that need no token and so no [`Entry`].
    removed: Cache<InstanceId, bool>,
    /// When each sign last caused a call to Wix.
    replaced_at: Cache<(InstanceId, RevocationSign), Time>,
    /// Held while a rotated refresh token is being stored. The lock is fair, so tokens are stored in order.
    rotations: Arc<tokio::sync::Mutex<()>>,
    /// When the config was last loaded. A new config may fix the cause of an earlier failure.
    configured_at: AtomicU64,
    background: BackgroundBudget,
    settings: config::Tokens,
    config: config::Live,
    store: Arc<Store>,
    wix: Arc<wix::Client>,
    rates: Arc<Rates>,
    clock: Clock,
    hits: PerThreadCounter,
    misses: PerThreadCounter,
}

impl Tokens {
    pub(crate) fn new(
        config: config::Live,
        store: Arc<Store>,
        wix: Arc<wix::Client>,
        rates: Arc<Rates>,
        clock: Clock,
        metrics: &Metrics,
    ) -> Arc<Self> {
        let settings = config.borrow().tokens.clone();
        let lookups = |result| metrics.token_lookups.get_or_create_owned(&[("result", result)]);
        Arc::new(Self {
            cache: Cache::new(settings.cache_entries),
            copies: ThreadLocal::new(),
            not_removed: ThreadLocal::new(),
            versions: Versions::new(),
            refreshes: SingleFlight::new(),
            outdated: Mutex::default(),
            removed: Cache::new(settings.cache_entries),
            replaced_at: Cache::new(10_000),
            rotations: Arc::default(),
            configured_at: clock.now().as_millis().into(),
            background: BackgroundBudget::new(),
            settings,
            config,
            store,
            wix,
            rates,
            clock,
            hits: lookups("hit"),
            misses: lookups("miss"),
        })
    }

    /// Returns a token with at least `min_life` left, or, while Wix gives no answer, at least 5 seconds.
    pub(crate) async fn get(self: &Arc<Self>, id: InstanceId) -> Result<Token, TokenError> {
        match self.cached(id, RefreshGoal::Fresh) {
            Some(token) => Ok(token),
            None => Box::pin(self.fetch(id, RefreshGoal::Fresh)).await,
        }
    }

    /// As [`Self::get`], for a job or a lookup that no person waits for. While Wix is throttling token
    /// requests, this makes none, and leaves what Wix still allows to people.
    pub(crate) async fn get_in_background(self: &Arc<Self>, id: InstanceId) -> Result<Token, TokenError> {
        let goal = RefreshGoal::FreshInBackground;
        if let Some(token) = self.cached(id, goal) {
            return Ok(token);
        }
        Box::pin(async {
            let timeout = self.config.borrow().wix.timeout;
            let permit = tokio::time::timeout(timeout, self.background.at_once.acquire()).await;
            let _permit =
                permit.map_err(|_| TokenError::unavailable("too many jobs are waiting for a token"))?;
            let is_giving_way = !self.background.wait(self.clock.now()).is_zero();
            match self.cache.get(&id).filter(|entry| entry.gave_way && is_giving_way) {
                Some(entry) => self.serve(&entry),
                None => self.fetch(id, goal).await,
            }
        })
        .await
    }

    /// As [`Self::get`], for an admin who opened the app in Wix at `opened_at`. If the token is older than
    /// that, the app may have been reinstalled in between, so Wix is asked for a new one. This is done only
    /// for tokens from client credentials: in the legacy flow, a reinstall's callback replaces the token.
    pub(crate) async fn get_for_admin(
        self: &Arc<Self>,
        id: InstanceId,
        opened_at: Time,
    ) -> Result<Token, TokenError> {
        let token = self.get(id).await?;
        let issued = token.issued();
        let is_long_lived = issued.obtained_at + self.settings.lifetime < issued.expires_at;
        if !is_long_lived || opened_at <= issued.obtained_at {
            return Ok(token);
        }
        Ok(Box::pin(self.replace_after_opening(id, &token, opened_at)).await.unwrap_or(token))
    }

    /// Whether memory has a fresh token, so that a call to Wix's API need not wait for one.
    pub(crate) fn has_fresh(&self, id: InstanceId) -> bool {
        self.cache.peek(&id).is_some_and(|entry| entry.fresh_token(self.clock.now()).is_some())
    }

    async fn replace_after_opening(
        self: &Arc<Self>,
        id: InstanceId,
        old: &Token,
        opened_at: Time,
    ) -> Option<Token> {
        let now = self.clock.now();
        let sign = RevocationSign::AppOpened;
        // No new token can be later than a time in the future, so asking for one would never end.
        let is_in_future = now + sign.min_interval() < opened_at;
        let is_wix_failing = !old.is_fresh(now)
            || self.cache.peek(&id).is_some_and(|entry| entry.is_cooling_down(now, self.configured_at()));
        if is_in_future || is_wix_failing {
            return None;
        }
        tokio::time::timeout(MAX_WAIT, self.replace_because(id, old, sign)).await.ok()?
    }

    /// For a request that needs no token: fails as [`Self::get`] would if the installation was removed.
    /// Wix is not asked about any other installation, and a store that is down refuses nobody.
    pub(crate) async fn refuse_if_removed(self: &Arc<Self>, id: InstanceId) -> Result<(), TokenError> {
        let key = id.as_bytes();
        let version = self.versions.of(key);
        let now = self.clock.now();
        let copies = self.not_removed.get_or(|| Copies::new(self.settings.cache_entries));
        if copies.get(key, version, now).is_some() {
            return Ok(());
        }
        if self.removed.get(&id) == Some(false) {
            copies.insert(key, version, now, now + self.settings.lifetime, ());
            return Ok(());
        }
        Box::pin(async {
            let read = self.removed.get_or_insert_async(&id, async {
                let install = self.store.get(INSTALLS, id.as_bytes()).await?;
                Ok::<_, StoreError>(install.readable().is_some_and(Install::is_removed))
            });
            if self.store.is_up() && matches!(tokio::time::timeout(MAX_WAIT, read).await, Ok(Ok(true))) {
                self.get(id).await?;
            }
            Ok(())
        })
        .await
    }

    /// Returns a fresh token from memory, with no I/O and no waiting. A token that is used late in its
    /// life is renewed in the background, so a token in use never runs out, and an idle one is left to expire.
    fn cached(self: &Arc<Self>, id: InstanceId, goal: RefreshGoal) -> Option<Token> {
        let now = self.clock.now();
        let key = id.as_bytes();
        let version = self.versions.of(key);
        let copies = self.copies.get_or(|| Copies::new(self.settings.cache_entries));
        if let Some(token) = copies.get(key, version, now) {
            self.hits.inc();
            return Some(token);
        }
        let entry = self.cache.get(&id)?;
        let token = entry.fresh_token(now)?;
        if !token.is_due_for_renewal(now) {
            copies.insert(key, version, now, token.renew_at(), token.unshared()?);
        } else if !entry.is_cooling_down(now, self.configured_at()) {
            self.start_refresh(id, goal);
        }
        self.hits.inc();
        Some(token.clone())
    }

    /// Asks Wix now, whatever is cached, to learn whether it still gives tokens.
    pub(crate) async fn ask_wix(self: &Arc<Self>, id: InstanceId) -> Result<Token, TokenError> {
        if let Some(earlier) = self.refreshes.get(&id) {
            earlier.wait().await;
        }
        let entry = self.refreshed(id, RefreshGoal::FromWix).await?;
        match &entry.failure {
            Some(failure) => Err(TokenError::new(failure, self.clock.now())),
            None => entry.serve(self.clock.now()),
        }
    }

    /// Returns another token in place of one that Wix answered 401 to.
    pub(crate) async fn replace(self: &Arc<Self>, id: InstanceId, rejected: &Token) -> Option<Token> {
        self.replace_because(id, rejected, RevocationSign::Rejected).await
    }

    /// As [`Self::replace`], for a job.
    pub(crate) async fn replace_in_background(
        self: &Arc<Self>,
        id: InstanceId,
        rejected: &Token,
    ) -> Option<Token> {
        if self.background.admit(self.clock.now()) { self.replace(id, rejected).await } else { None }
    }

    /// Returns a fresh token other than `old`. `None` if Wix gives none, or was asked too recently.
    async fn replace_because(
        self: &Arc<Self>,
        id: InstanceId,
        old: &Token,
        sign: RevocationSign,
    ) -> Option<Token> {
        let now = self.clock.now();
        let other = |entry: Arc<Entry>| {
            entry
                .fresh_token(self.clock.now())
                .filter(|token| token.access_token() != old.access_token())
                .cloned()
        };
        if let Some(token) = self.cache.get(&id).and_then(other) {
            return Some(token);
        }
        let refresh = {
            // The lock makes sure that a caller who may not start a refresh finds the one that was started.
            let _one_at_a_time = self.outdated.lock();
            if self.replaced_at.get(&(id, sign)).is_some_and(|at| now < at + sign.min_interval()) {
                self.refreshes.get(&id)
            } else {
                self.replaced_at.insert((id, sign), now);
                Some(self.start_refresh(id, RefreshGoal::FromWix))
            }
        };
        if let Some(refresh) = refresh {
            refresh.wait().await;
        }
        self.cache.get(&id).and_then(other)
    }

    /// Whether `value` is the refresh token that is stored for this installation.
    pub(crate) async fn is_refresh_token(&self, id: InstanceId, value: &str) -> Result<bool, StoreError> {
        let install = match self.cache.peek(&id).and_then(|entry| entry.record.clone()) {
            Some(record) => record.install,
            None => self
                .store
                .get(INSTALLS, id.as_bytes())
                .await?
                .record
                .map_err(|_| StoreError::Unreadable(id))?,
        };
        let stored = install.and_then(|install| install.refresh_token);
        Ok(stored.is_some_and(|stored| same(stored.expose().as_bytes(), value.as_bytes())))
    }

    /// Drops what memory knows of an installation. Call it after changing its record: a refresh that
    /// began earlier then starts over, and cannot bring the old token back.
    pub(crate) fn forget(&self, id: InstanceId) {
        let mut outdated = self.outdated.lock();
        outdated.entry(id).and_modify(|outdated| *outdated = true);
        self.cache.remove(&id);
        self.removed.remove(&id);
        self.versions.advance(id.as_bytes());
    }

    /// Lets failed installations be tried again at once, because a new config may have fixed the cause.
    /// A pause that Wix asked for with a 429 still holds.
    pub(crate) fn reconfigured(&self) {
        self.configured_at.store(self.clock.now().as_millis(), Ordering::Relaxed);
    }

    /// Waits for the refreshes under way, so that their tokens reach the store.
    pub(crate) async fn wait_for_refreshes(&self) {
        self.refreshes.wait_for_all().await;
        drop(self.rotations.lock().await);
    }

    /// Forgets each installation that the store reports as changed: by another replica, or by a write of
    /// this process that timed out and then took effect.
    pub(crate) fn follow_replicas(self: Arc<Self>) -> impl Future<Output = ()> {
        let mut invalidations = self.store.invalidations();
        async move {
            loop {
                match invalidations.recv().await {
                    Ok(Invalidation::Changed(ids)) => ids.into_iter().for_each(|id| self.forget(id)),
                    Ok(Invalidation::Missed) | Err(RecvError::Lagged(_)) => {
                        while self.revalidate().await.is_err() {
                            tokio::time::sleep(Duration::from_secs(1)).await;
                        }
                    }
                    Err(RecvError::Closed) => return,
                }
            }
        }
    }

    /// After missed notifications, forgets the installations whose records have changed. Emptying the
    /// whole cache would be simpler, but would leave nothing to serve if the database went down again.
    async fn revalidate(&self) -> Result<(), StoreError> {
        self.removed.clear();
        // A thread may have a copy of an entry that the cache has since evicted.
        self.versions.advance_all();
        self.refreshes.wait_for_all().await;
        let cached: Vec<_> = self
            .cache
            .iter()
            .map(|(id, entry)| (id, entry.record.as_ref().map(|record| record.version.clone())))
            .collect();
        for cached in cached.chunks(PAGE) {
            let ids: Vec<_> = cached.iter().map(|(id, _)| *id).collect();
            for ((id, version), stored) in cached.iter().zip(self.store.installs(&ids).await?) {
                if version.as_ref() != Some(&stored.version) {
                    self.forget(*id);
                }
            }
        }
        Ok(())
    }

    /// Gets a token when memory has no fresh one.
    async fn fetch(self: &Arc<Self>, id: InstanceId, goal: RefreshGoal) -> Result<Token, TokenError> {
        self.misses.inc();
        if let Some(entry) = self.cache.get(&id) {
            let now = self.clock.now();
            if entry.is_cooling_down(now, self.configured_at()) {
                return entry.serve(now);
            }
            if entry.fallback_token(now + MAX_WAIT).is_some() {
                // The old token will do, so the wait is short, and shorter once Wix is known to be failing.
                let max_wait = if entry.failure.is_some() { MAX_WAIT / 8 } else { MAX_WAIT };
                if let Ok(Ok(refreshed)) = tokio::time::timeout(max_wait, self.refreshed(id, goal)).await {
                    return self.serve(&refreshed);
                }
                if let Some(token) =
                    self.cache.get(&id).and_then(|entry| entry.fallback_token(self.clock.now()).cloned())
                {
                    return Ok(token);
                }
            }
        }
        let refreshed = self.refreshed(id, goal).await?;
        self.serve(&refreshed)
    }

    fn serve(&self, entry: &Entry) -> Result<Token, TokenError> {
        let now = self.clock.now();
        match entry.gave_way {
            true => entry
                .fallback_token(now)
                .cloned()
                .ok_or_else(|| TokenError::gave_way(self.background.wait(now))),
            false => entry.serve(now),
        }
    }

    /// Waits for a refresh. Only a job makes do with one that gave way.
    async fn refreshed(
        self: &Arc<Self>,
        id: InstanceId,
        goal: RefreshGoal,
    ) -> Result<Arc<Entry>, TokenError> {
        loop {
            let entry = self.start_refresh(id, goal).wait().await.ok_or_else(TokenError::shutting_down)?;
            if !entry.gave_way || goal == RefreshGoal::FreshInBackground {
                return Ok(entry);
            }
        }
    }

    /// Starts a refresh, or joins the one that is under way.
    fn start_refresh(self: &Arc<Self>, id: InstanceId, goal: RefreshGoal) -> PendingResult<Arc<Entry>> {
        self.refreshes.join(id, || self.clone().refresh(id, goal))
    }

    fn configured_at(&self) -> Time {
        Time::from_millis(self.configured_at.load(Ordering::Relaxed))
    }
}
