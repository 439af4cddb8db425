//! The default engine: sled, in a directory that one process owns.
//!
//! Reads run on tokio's blocking threads. All writes go through one thread (`writer`), which makes
//! conditional batches trivial and lets concurrent commits share an fsync.

mod directory;
mod group;
mod writer;

use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, mpsc};

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{broadcast, oneshot};

use self::directory::Directory;
pub(crate) use self::directory::owner;
use self::writer::Order;
use super::engine::{Batch, Engine};
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{KeyId, Keyring};
use super::{News, StoreError};
use crate::config::StoreKey;

pub(super) struct Sled {
    shared: Arc<Shared>,
    orders: mpsc::Sender<Order>,
}

struct Shared {
    /// `None` after a write error, from which sled recovers only by being opened again.
    db: RwLock<Option<sled::Db>>,
    manifest: Mutex<Manifest>,
}

impl Sled {
    pub(super) fn open(
        path: &Path,
        cache_size: usize,
        app_id: &str,
        keys: &[StoreKey],
    ) -> Result<(Self, Keyring), StoreError> {
        let directory = Directory::lock(path, cache_size)?;
        let (manifest, keys) = directory.admit(app_id, keys)?;
        let shared = Arc::new(Shared { db: Some(directory.open_db()?).into(), manifest: manifest.into() });
        let orders = writer::start(directory, shared.clone()).map_err(StoreError::unavailable)?;
        Ok((Self { shared, orders }, keys))
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let shared = self.shared.clone();
        let task =
            move || read(shared.db.read().as_ref().ok_or_else(closed)?).map_err(StoreError::unavailable);
        tokio::task::spawn_blocking(task).await.map_err(StoreError::unavailable)?
    }

    /// The order takes its place in the queue at the first poll. [`super::backlog`] depends on that.
    async fn order<T>(
        &self,
        order: impl FnOnce(oneshot::Sender<Result<T, StoreError>>) -> Order,
    ) -> Result<T, StoreError> {
        let (reply, answer) = oneshot::channel();
        self.orders.send(order(reply)).map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }
}

#[async_trait]
impl Engine for Sled {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.read(move |db| keys.iter().map(|key| Ok(db.get(&key.0)?.map(|value| value.to_vec()))).collect())
            .await
    }

    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        self.read(move |db| {
            let rows = db.range((Bound::Excluded(after.0), Bound::Excluded(before.0))).take(limit);
            rows.map(|row| row.map(|(key, value)| (Key(key.to_vec()), value.to_vec()))).collect()
        })
        .await
    }

    async fn count(&self, table: u8) -> Result<u64, StoreError> {
        self.read(move |db| group::count(db, table)).await
    }

    async fn commit(&self, batch: Batch) -> Result<bool, StoreError> {
        self.order(|reply| Order::Commit(batch, reply)).await
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        Ok(self.shared.manifest.lock().clone())
    }

    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError> {
        self.order(|reply| Order::KeepOnlyKey(key, reply)).await
    }

    fn news(&self) -> Option<broadcast::Receiver<News>> {
        None
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.order(Order::Close).await
    }
}

fn closed() -> StoreError {
    StoreError::Unavailable("sled is closed".into())
}
