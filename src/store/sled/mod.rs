//! The embedded engine: a directory that one process owns. docs/store-format.md lists its files.
//!
//! What cannot be had again is kept twice: in sled (`working_copy`), which serves the reads, and in
//! the `journal`. At every start `recovery` compares the two. Access tokens are in the `token_cache`.
//! All writes go through one thread (`writer`), and reads run on two pools of threads.

mod checkpoint;
mod compaction;
mod database;
mod directory;
mod group;
mod identity;
mod journal;
mod key_files;
mod manifest_files;
mod migration;
mod recovery;
mod repairs;
mod salvage;
mod shared;
mod storage;
mod token_cache;
mod verification;
mod working_copy;
mod writer;

use std::fs::File;
use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::{broadcast, oneshot};

use self::checkpoint::Checkpoint;
use self::directory::{Directory, JOURNAL, MANIFEST};
pub(crate) use self::directory::{copy_store, owner};
use self::journal::LiveRecords;
#[cfg(feature = "demo")]
pub(crate) use self::journal::fuzz as fuzz_journal;
pub(super) use self::key_files::own_keys;
use self::manifest_files::ManifestFiles;
use self::repairs::Repairs;
use self::shared::{Shared, closed};
use self::storage::Storage;
use self::writer::{Reply, Request};
use super::engine::{Batch, Damage, Engine, Invalidation};
use super::error::StoreError;
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{KeyId, Keyring};
use super::tables::is_durable;
use super::threads::{self, ThreadPool};
use crate::config::StoreKey;
use crate::telemetry::Metrics;

const READ_TIMEOUT: Duration = Duration::from_secs(3);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// About as long as Wix takes to give a new token.
const TOKEN_READ_TIMEOUT: Duration = Duration::from_millis(300);

pub(super) struct Sled {
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
    record_readers: ThreadPool,
    token_readers: ThreadPool,
    repaired: Vec<Damage>,
}

impl Sled {
    pub(super) fn open(
        path: &Path,
        cache_size: usize,
        app_id: &str,
        keys: Vec<StoreKey>,
        metrics: Arc<Metrics>,
    ) -> Result<(Self, Keyring), StoreError> {
        let directory = Directory::new(path);
        let mut repairs = Repairs::default();
        let lock = directory.lock()?;
        let (manifest, keyring) = identity::check_or_create(&directory, app_id, &keys, &mut repairs)?;
        let shared = Arc::new(Shared {
            records: Default::default(),
            tokens: Default::default(),
            manifest: manifest.into(),
            writer: Default::default(),
            metrics,
            invalidations: broadcast::channel(1024).0,
        });
        // The two sled databases share `store.cache_size` equally.
        let mut storage =
            Storage::new(directory, lock, shared.clone(), cache_size as u64 / 2, keys.is_empty());
        storage.open(&mut repairs)?;
        let engine = Self {
            shared,
            requests: writer::start(storage).map_err(StoreError::unavailable)?,
            record_readers: ThreadPool::new("store-read", 4).map_err(StoreError::unavailable)?,
            token_readers: ThreadPool::new("store-tokens", 2).map_err(StoreError::unavailable)?,
            repaired: repairs.0,
        };
        Ok((engine, keyring))
    }

    async fn read_records<T: Send + 'static>(
        &self,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let shared = self.shared.clone();
        self.record_readers.run(READ_TIMEOUT, move || shared.records.read(read)).await.ok_or_else(too_slow)?
    }

    async fn read_tokens<T: Send + 'static>(
        &self,
        limit: Duration,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let shared = self.shared.clone();
        self.token_readers.run(limit, move || shared.tokens.read(read)).await.ok_or_else(too_slow)?
    }

    /// Puts a request in the writer's queue. If the writer has ended, the receiver gets an error.
    fn send<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> oneshot::Receiver<Result<T, StoreError>> {
        let (reply, result) = oneshot::channel();
        let _ = self.requests.send(request(reply));
        result
    }

    /// Sends a request to the writer, and waits for the result with no time limit.
    async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, StoreError> {
        self.send(request).await.map_err(|_| closed())?
    }
}

#[async_trait]
impl Engine for Sled {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let (durable, cached): (Vec<_>, Vec<_>) =
            keys.iter().cloned().partition(|key| is_durable(key.table()));
        let mut records = Vec::new().into_iter();
        let mut tokens = Vec::new().into_iter();
        if !durable.is_empty() {
            records = self.read_records(move |db| get_all(db, &durable)).await?.into_iter();
        }
        if !cached.is_empty() {
            let read = self.read_tokens(TOKEN_READ_TIMEOUT, move |db| get_all(db, &cached));
            tokens = read.await.unwrap_or_default().into_iter();
        }
        Ok(keys
            .iter()
            .map(|key| if is_durable(key.table()) { records.next() } else { tokens.next() }.flatten())
            .collect())
    }

    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        let table = after.table();
        let scan = move |db: &sled::Db| {
            let rows = db.range((Bound::Excluded(after.0), Bound::Excluded(before.0))).take(limit);
            rows.map(|row| row.map(|(key, value)| (Key(key.to_vec()), value.to_vec()))).collect()
        };
        if is_durable(table) {
            self.read_records(scan).await
        } else {
            self.read_tokens(READ_TIMEOUT, scan).await
        }
    }

    async fn count(&self, table: u8) -> Result<u64, StoreError> {
        let summary = self.read_records(working_copy::summary).await?;
        Ok(summary.and_then(|summary| summary.totals.count(table)).unwrap_or_default())
    }

    async fn commit(&self, batch: Batch) -> Result<bool, StoreError> {
        if batch.is_bulk {
            return self.ask(|reply| Request::Commit(batch, reply)).await;
        }
        // Otherwise the queue would grow for as long as the disk stalls.
        if self.shared.writer.exceeds(COMMIT_TIMEOUT) {
            return Err(too_slow());
        }
        let commit = self.ask(|reply| Request::Commit(batch, reply));
        tokio::time::timeout(COMMIT_TIMEOUT, commit).await.map_err(|_| too_slow())?
    }

    fn enqueue(&self, batch: Batch) -> Option<oneshot::Receiver<Result<bool, StoreError>>> {
        Some(self.send(|reply| Request::Commit(batch, reply)))
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        Ok(self.shared.manifest.lock().clone())
    }

    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError> {
        let edit = Box::new(move |manifest: &mut Manifest| manifest.keys = vec![key.to_hex()]);
        self.ask(|reply| Request::EditManifest(edit, reply)).await
    }

    async fn forget_losses(&self) -> Result<(), StoreError> {
        self.ask(|reply| Request::EditManifest(Box::new(|manifest| manifest.losses.clear()), reply)).await
    }

    async fn verify(&self) -> Result<Vec<Damage>, StoreError> {
        let verification = self.ask(Request::BeginVerification).await?;
        let shared = self.shared.clone();
        threads::on_new_thread(move || verification.finish(&shared)).await
    }

    fn repaired(&self) -> Vec<Damage> {
        self.repaired.clone()
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn invalidations(&self) -> broadcast::Receiver<Invalidation> {
        self.shared.invalidations.subscribe()
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.ask(Request::Close).await
    }
}

/// The store's records as of its last write. They are read from the journal, whose entries never
/// change, so another process may have the store open.
pub(super) fn read_for_backup(
    path: &Path,
    app_id: &str,
    configured: &[StoreKey],
) -> Result<(Manifest, Keyring, LiveRecords), StoreError> {
    let directory = Directory::new(path);
    let checkpoint = Checkpoint::read(&directory)?;
    let records = File::open(directory.path(JOURNAL)).and_then(|file| {
        let length = file.metadata()?.len();
        LiveRecords::read(file, length, checkpoint)
    });
    let records = records.map_err(|error| {
        directory.error(JOURNAL, format!("{error}; restart the server, which repairs it"))
    })?;
    // This is read after the records, so that it lists every key that they are sealed with.
    let manifest = ManifestFiles::read(&directory)?.manifest(&directory)?;
    let manifest = manifest.ok_or_else(|| directory.error(MANIFEST, "it is missing"))?;
    let keys =
        if configured.is_empty() { Keyring::new(&own_keys(path)?)? } else { Keyring::new(configured)? };
    manifest.check(app_id, &keys)?;
    Ok((manifest, keys, records))
}

fn get_all(db: &sled::Db, keys: &[Key]) -> sled::Result<Vec<Option<Vec<u8>>>> {
    keys.iter().map(|key| Ok(db.get(&key.0)?.map(|value| value.to_vec()))).collect()
}

fn too_slow() -> StoreError {
    StoreError::Unavailable("the disk did not answer in time".into())
}
