//! What Wix says of each site in use, above all its paid plan. It finds the answer in memory, or else in
//! the store, or else asks Wix. Uses tokens, wix, store and what is below them. docs/plans.md is the manual.
//!
//! `worker` is one worker's copy of the answers, which is all that a warm request reads. This file is the
//! memory that workers share. `entry` says when to ask and when to wait, and `lookup` does the asking.

mod entry;
mod lookup;
mod worker;

use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, timeout, timeout_at};

use self::entry::{Entry, MAX_WAIT, Step};
pub(crate) use self::entry::{Query, SignedPlan, Waiter};
use self::lookup::Goal;
pub(crate) use self::worker::{KnownSite, WorkerSites};
use crate::config;
use crate::limits::copies::Versions;
use crate::limits::single_flight::{PendingResult, SingleFlight};
use crate::store::{Invalidation, SITES, Store};
use crate::tokens::Tokens;
use crate::types::clock::Clock;
use crate::types::id::InstanceId;
use crate::wix;

pub(crate) struct Sites {
    cache: Cache<InstanceId, Arc<Entry>>,
    versions: Versions,
    /// Held while an entry is changed.
    changing: Mutex<()>,
    lookups: SingleFlight<InstanceId, ()>,
    config: config::Live,
    store: Arc<Store>,
    tokens: Arc<Tokens>,
    wix: Arc<wix::Client>,
    clock: Clock,
}

impl Sites {
    /// Lookups will run on the runtime that makes this call.
    pub(crate) fn new(
        config: config::Live,
        store: Arc<Store>,
        tokens: Arc<Tokens>,
        wix: Arc<wix::Client>,
        clock: Clock,
    ) -> Arc<Self> {
        let cache = Cache::new(config.borrow().tokens.cache_entries);
        Arc::new(Self {
            cache,
            versions: Versions::new(),
            changing: Mutex::default(),
            lookups: SingleFlight::new(),
            config,
            store,
            tokens,
            wix,
            clock,
        })
    }

    /// Asks Wix again in the background, because of an install or an event. Requests that come meanwhile
    /// wait for the answer.
    pub(crate) fn doubt(self: &Arc<Self>, id: InstanceId) {
        if self.config.borrow().sites.lookup {
            let now = self.clock.now();
            self.update(id, |entry| entry.doubt(now));
            self.start_lookup(id, Goal::in_background(now));
        }
    }

    /// Drops what memory knows of a site. Call it after deleting its record.
    pub(crate) fn forget(&self, id: InstanceId) {
        let _changing = self.changing.lock();
        self.cache.remove(&id);
        self.versions.advance(id.as_bytes());
    }

    /// Forgets each site that another replica reports as changed, so that it is read from the store.
    pub(crate) fn follow_replicas(self: Arc<Self>) -> impl Future<Output = ()> {
        let mut invalidations = self.store.invalidations();
        async move {
            loop {
                match invalidations.recv().await {
                    Ok(Invalidation::Changed(ids)) => ids.into_iter().for_each(|id| self.forget(id)),
                    // A change that was missed is found at the next renewal, like one that no event reports.
                    Ok(Invalidation::Missed) | Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return,
                }
            }
        }
    }

    /// The best that can be known for a request, in the time that it may wait.
    async fn find(self: &Arc<Self>, query: &Query<'_>, settings: &config::Sites) -> Arc<Entry> {
        let id = query.id;
        let started = Instant::now();
        let mut entry = self.for_waiter(id, self.load(id).await, query.is_background);
        let now = self.clock.now();
        if entry.is_disputed_by(query, now) {
            entry = self.update(id, |entry| (entry.doubted_at, entry.disputed_at) = (now, now));
        }
        match entry.step(query, settings, self.tokens.has_fresh(id), now) {
            Step::Nothing => entry,
            Step::Renew => {
                self.start_lookup(id, Goal::in_background(now - settings.max_age));
                entry
            }
            Step::Wait { since, at_most } => {
                let goal =
                    Goal { since: since.max(now - settings.max_age), is_background: query.is_background };
                // If an admin's token is to be replaced, that begins now, and the request joins it afterwards.
                let replace_token = async {
                    if let Some(opened_at) = query.opened_at {
                        let _ = self.tokens.get_for_admin(id, opened_at).await;
                    }
                    std::future::pending().await
                };
                tokio::select! {
                    _ = timeout_at(started + at_most, self.wait_for_answer(id, goal)) => {}
                    () = replace_token => {}
                }
                self.cache.peek(&id).unwrap_or(entry)
            }
        }
    }

    /// Returns once there is an answer that meets the goal, or a lookup has failed. A lookup that is
    /// under way may have begun too early, so it can take two.
    async fn wait_for_answer(self: &Arc<Self>, id: InstanceId, goal: Goal) {
        for _ in 0..2 {
            self.start_lookup(id, goal).wait().await;
            let is_over = |entry: Arc<Entry>| entry.has_answer_since(goal.since) || entry.failure.is_some();
            if self
                .cache
                .peek(&id)
                .map(|entry| self.for_waiter(id, entry, goal.is_background))
                .is_some_and(is_over)
            {
                return;
            }
        }
    }

    /// A lookup that gave way must not keep Wix from being asked for a person, so its failure is then dropped.
    fn for_waiter(&self, id: InstanceId, entry: Arc<Entry>, is_background: bool) -> Arc<Entry> {
        let gave_way = entry.failure.as_ref().is_some_and(|failure| failure.gave_way);
        if gave_way && !is_background { self.update(id, |entry| entry.failure = None) } else { entry }
    }

    /// The entry in memory, or else one with the stored answer. Wix is not asked.
    async fn load(&self, id: InstanceId) -> Arc<Entry> {
        let read = self.cache.get_or_insert_async(&id, async {
            if !self.store.is_up() {
                return Err(());
            }
            let stored = self.store.get(SITES, id.as_bytes()).await.map_err(drop)?;
            Ok(Arc::new(Entry { site: stored.readable().cloned(), ..Entry::default() }))
        });
        timeout(MAX_WAIT / 4, read).await.ok().and_then(Result::ok).unwrap_or_default()
    }

    /// Starts a lookup, or joins the one that is under way.
    fn start_lookup(self: &Arc<Self>, id: InstanceId, goal: Goal) -> PendingResult<()> {
        self.lookups.join(id, || self.clone().look_up(id, goal))
    }

    /// Changes a site's entry, which is made if there is none, and returns it.
    fn update(&self, id: InstanceId, change: impl FnOnce(&mut Entry)) -> Arc<Entry> {
        let _changing = self.changing.lock();
        let mut entry = self.cache.peek(&id).as_deref().cloned().unwrap_or_default();
        change(&mut entry);
        let entry = Arc::new(entry);
        self.cache.insert(id, entry.clone());
        self.versions.advance(id.as_bytes());
        entry
    }
}
