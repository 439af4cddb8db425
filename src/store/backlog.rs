//! Tokens that are in use while their writes are under way, so that a request need not wait for a slow disk.
//!
//! To the rest of the process such a write is as good as done: reads see it, and later commits come
//! after it. One that is lost costs a call to Wix after a restart.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Waker};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Durability, INSTALLS, Store, TOKENS, TokenState, Version};
use crate::types::id::InstanceId;

/// About 4 KiB each. Beyond it, new tokens wait for the disk.
const LONGEST: usize = 20_000;

pub(super) struct Backlog {
    room: Arc<Semaphore>,
    latest: Mutex<HashMap<InstanceId, Arc<Unwritten>>>,
}

pub(super) struct Unwritten {
    /// The installation's record that the token belongs to.
    pub install: Version,
    pub state: TokenState,
}

impl Backlog {
    pub(super) fn new() -> Self {
        Self { room: Arc::new(Semaphore::new(LONGEST)), latest: Mutex::default() }
    }

    /// Ask this before the engine: a write that ends in between would be missed by both.
    pub(super) fn get(&self, id: InstanceId) -> Option<Arc<Unwritten>> {
        self.latest.lock().get(&id).cloned()
    }

    fn remove(&self, id: InstanceId, ended: &Arc<Unwritten>) {
        let mut latest = self.latest.lock();
        if latest.get(&id).is_some_and(|latest| Arc::ptr_eq(latest, ended)) {
            latest.remove(&id);
        }
    }
}

impl Store {
    /// Has `state` written if the installation's record is still at `install`, and calls `stale` if it is not.
    /// False if the caller must write it and wait: replicas learn of each other's changes by that.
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
        let Ok(place) = self.backlog.room.clone().try_acquire_owned() else { return false };
        let unwritten = Arc::new(Unwritten { install: install.clone(), state: state.clone() });
        self.backlog.latest.lock().insert(id, unwritten.clone());

        let store = self.clone();
        let mut write = Box::pin(async move {
            let (mut change, name) = (store.change(), id.as_bytes());
            change.expect(INSTALLS, name, &unwritten.install).put(TOKENS, name, &unwritten.state);
            let committed = change.commit(Durability::Lazy).await;
            store.backlog.remove(id, &unwritten);
            drop(place);
            // A store that fails has logged why.
            if let Ok(false) = committed {
                stale();
            }
        });
        // The first poll puts the commit in sled's queue. A new task might do so only after others had.
        if write.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(write);
        }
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
            let (token, now) = (token.to_owned().try_into().unwrap(), Time::default());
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
        assert!(store.backlog.get(id).is_none() && store.backlog.room.available_permits() == LONGEST);
        store.close().await.unwrap();
    }
}
