//! Access tokens that are in use while their writes are still queued, so that a request need not wait
//! for a slow disk.
//!
//! To the rest of the process such a write is as good as done: reads see it, and later commits come
//! after it. If a crash loses it, the cost is one call to Wix after the restart.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Durability, INSTALLS, Store, TOKENS, TokenState, Version};
use crate::types::id::InstanceId;

/// Each takes about 4 KiB. Beyond this many, new tokens wait for the disk.
const MAX_QUEUED_WRITES: usize = 20_000;

pub(super) struct Backlog {
    permits: Arc<Semaphore>,
    latest: Mutex<HashMap<InstanceId, Arc<UnwrittenToken>>>,
}

pub(super) struct UnwrittenToken {
    /// The version of the installation's record that the token belongs to.
    pub install: Version,
    pub state: TokenState,
}

impl Backlog {
    pub(super) fn new() -> Self {
        Self { permits: Arc::new(Semaphore::new(MAX_QUEUED_WRITES)), latest: Mutex::default() }
    }

    /// Call this before reading from the engine. In the other order, both would miss a write that
    /// ends in between.
    pub(super) fn get(&self, id: InstanceId) -> Option<Arc<UnwrittenToken>> {
        self.latest.lock().get(&id).cloned()
    }

    /// Forgets a token whose write has ended, unless a newer one has replaced it.
    fn remove(&self, id: InstanceId, ended: &Arc<UnwrittenToken>) {
        let mut latest = self.latest.lock();
        if latest.get(&id).is_some_and(|latest| Arc::ptr_eq(latest, ended)) {
            latest.remove(&id);
        }
    }
}

impl Store {
    /// Queues a write of `state`, and returns at once. If the installation's record no longer has
    /// the version `install` when the write's turn comes, nothing is written and `stale` is called.
    ///
    /// Returns false if nothing was queued, so that the caller must commit the token itself. That
    /// is always so under PostgreSQL, where a commit is how a replica learns of another's changes.
    pub(crate) fn write_behind(
        self: &Arc<Self>,
        id: InstanceId,
        install: &Version,
        state: &TokenState,
        stale: impl FnOnce() + Send + 'static,
    ) -> bool {
        if !self.is_up() || self.is_shared() {
            return false;
        }
        let Ok(permit) = self.backlog.permits.clone().try_acquire_owned() else { return false };
        let mut change = self.change();
        change.expect(INSTALLS, id.as_bytes(), install).put(TOKENS, id.as_bytes(), state);
        let batch = change.take_batch(Durability::Lazy);
        let Some(result) = batch.ok().and_then(|batch| self.engine.enqueue(batch)) else { return false };

        let unwritten = Arc::new(UnwrittenToken { install: install.clone(), state: state.clone() });
        self.backlog.latest.lock().insert(id, unwritten.clone());
        let store = self.clone();
        tokio::spawn(async move {
            let committed = result.await.map(|result| store.mark_down_on_error(result));
            store.backlog.remove(id, &unwritten);
            drop(permit);
            if let Ok(Ok(false)) = committed {
                stale();
            }
        });
        true
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;
    use crate::config::Config;
    use crate::store::{Install, Issued, Source};
    use crate::telemetry::Metrics;
    use crate::types::clock::{Clock, Time};

    const CONFIG: &str = "[app]\nid = '0c2f5b1e-7d43-4a86-9b10-3e5f6a7c8d90'\nsecret = 'secret'\n\
        [server]\npublic_url = 'https://app.example'\n[backend]\nurl = 'http://127.0.0.1:1'";

    /// Look-ups of Wix's address run on the runtime's blocking threads, and can hang there.
    #[test]
    fn the_store_works_while_every_blocking_thread_is_busy() {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(1).build();
        runtime.unwrap().block_on(async {
            let (_release, stuck) = std::sync::mpsc::channel::<()>();
            tokio::task::spawn_blocking(move || stuck.recv());
            let directory = tempfile::tempdir().unwrap();
            let config = Config::draft(&directory.path().join("wixgate.toml"), CONFIG).unwrap();
            let work = async {
                let store = Store::open(&config, Clock::default(), Metrics::new().into()).await?;
                store.probe().await?;
                store.installation(InstanceId::from_slice(&[1; 16]).unwrap()).await?;
                store.close().await
            };
            tokio::time::timeout(std::time::Duration::from_secs(120), work).await.unwrap().unwrap();
        });
    }

    #[tokio::test]
    async fn a_later_commit_comes_after_a_token_and_an_earlier_one_makes_it_stale() {
        let directory = tempfile::tempdir().unwrap();
        let config = Config::draft(&directory.path().join("wixgate.toml"), CONFIG).unwrap();
        let store = Arc::new(Store::open(&config, Clock::default(), Metrics::new().into()).await.unwrap());
        let id = InstanceId::from_slice(&[1; 16]).unwrap();
        let rewrite = async || {
            let mut change = store.change();
            change.put(INSTALLS, id.as_bytes(), &Install::new(Source::Request, Time::default()));
            let version = change.version(INSTALLS, id.as_bytes()).unwrap();
            assert!(change.commit(Durability::Lazy).await.unwrap());
            version
        };
        let write = |version: &Version, token: &str| {
            let token = token.to_owned().try_into().unwrap();
            let now = Time::default();
            let state = TokenState { token: Some(Issued::new(token, now, now)), failure: None };
            let (stale, told) = oneshot::channel();
            assert!(store.write_behind(id, version, &state, move || stale.send(()).unwrap()));
            told
        };
        let read = async || {
            let (_, state) = store.installation(id).await.unwrap();
            state.readable().unwrap().token.as_ref().unwrap().token.expose().to_owned()
        };

        let version = rewrite().await;
        let stale = write(&version, "first");
        rewrite().await;
        assert!(stale.await.is_err());
        assert_eq!(read().await, "first");

        let stale = write(&version, "second");
        assert_eq!(read().await, "first");
        assert!(stale.await.is_ok());
        assert!(
            store.backlog.get(id).is_none() && store.backlog.permits.available_permits() == MAX_QUEUED_WRITES
        );
        store.close().await.unwrap();
    }
}
