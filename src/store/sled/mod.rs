//! The embedded engine: a directory that one process owns. src/store/FORMAT.md lists its files.
//!
//! *Durable* records, which Wix cannot give again, are kept twice: in the `working_copy`, which is sled and
//! serves the reads, and in the `second_copy`, which is a journal. At every start `recovery` compares the
//! two, and repairs either from the other. `directory` has the lock, the manifest and the key. All writes go
//! through one thread, the `writer`. Reads run on two pools of threads, through the `read_handles`.

mod directory;
mod read_handles;
mod recovery;
mod second_copy;
mod working_copy;
mod writer;

use std::fs::File;
use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::{broadcast, oneshot};

pub(super) use self::directory::key_files::own_keys;
use self::directory::manifest_files::ManifestFiles;
use self::directory::{Directory, JOURNAL, MANIFEST, identity};
pub(crate) use self::directory::{copy_store, owner};
use self::read_handles::{ReadHandles, closed};
use self::recovery::repairs::Repairs;
use self::second_copy::checkpoint::Checkpoint;
pub(super) use self::second_copy::journal::LiveRecords;
#[cfg(feature = "demo")]
pub(crate) use self::second_copy::journal::fuzz as fuzz_journal;
use self::writer::files::StoreFiles;
use self::writer::{Reply, WriterRequest};
use super::engine::{Batch, Damage, Engine, Invalidation, WriterState};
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
/// A shorter stall is waited out, because a restart would lose the tokens that are served from memory.
const STALLED_AFTER: Duration = Duration::from_secs(30);
/// About as long as Wix takes to give a new token.
const TOKEN_READ_TIMEOUT: Duration = Duration::from_millis(300);

pub(super) struct Sled {
    handles: Arc<ReadHandles>,
    requests: mpsc::Sender<WriterRequest>,
    writer: JoinHandle<()>,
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
        let handles = Arc::new(ReadHandles {
            records: Default::default(),
            tokens: Default::default(),
            manifest: manifest.into(),
            writer_timer: Default::default(),
            metrics,
            invalidations: broadcast::channel(1024).0,
        });
        // The two sled databases share `store.cache_size` equally.
        let mut files =
            StoreFiles::new(directory, lock, handles.clone(), cache_size as u64 / 2, keys.is_empty());
        files.open(&mut repairs)?;
        let (requests, writer) = writer::start(files).map_err(StoreError::unavailable)?;
        let engine = Self {
            handles,
            requests,
            writer,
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
        let handles = self.handles.clone();
        self.record_readers
            .run(READ_TIMEOUT, move || handles.records.read(read))
            .await
            .ok_or_else(too_slow)?
    }

    async fn read_tokens<T: Send + 'static>(
        &self,
        limit: Duration,
        read: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let handles = self.handles.clone();
        self.token_readers.run(limit, move || handles.tokens.read(read)).await.ok_or_else(too_slow)?
    }

    /// Puts a request in the writer's queue. If the writer has ended, the receiver gets an error.
    fn send<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> WriterRequest,
    ) -> oneshot::Receiver<Result<T, StoreError>> {
        let (reply, result) = oneshot::channel();
        let _ = self.requests.send(request(reply));
        result
    }

    /// Sends a request to the writer, and waits for the result with no time limit.
    async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> WriterRequest) -> Result<T, StoreError> {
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
            return self.ask(|reply| WriterRequest::Commit(batch, reply)).await;
        }
        // Otherwise the queue would grow for as long as the disk stalls.
        if self.handles.writer_timer.exceeds(COMMIT_TIMEOUT) {
            return Err(too_slow());
        }
        let commit = self.ask(|reply| WriterRequest::Commit(batch, reply));
        tokio::time::timeout(COMMIT_TIMEOUT, commit).await.map_err(|_| too_slow())?
    }

    fn enqueue(&self, batch: Batch) -> Option<oneshot::Receiver<Result<bool, StoreError>>> {
        Some(self.send(|reply| WriterRequest::Commit(batch, reply)))
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        Ok(self.handles.manifest.lock().clone())
    }

    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError> {
        let edit = Box::new(move |manifest: &mut Manifest| manifest.keys = vec![key.to_hex()]);
        self.ask(|reply| WriterRequest::EditManifest(edit, reply)).await
    }

    async fn forget_losses(&self) -> Result<(), StoreError> {
        self.ask(|reply| WriterRequest::EditManifest(Box::new(|manifest| manifest.losses.clear()), reply))
            .await
    }

    async fn compact(&self) -> Result<bool, StoreError> {
        self.ask(WriterRequest::Compact).await.map(|()| true)
    }

    async fn verify(&self) -> Result<Vec<Damage>, StoreError> {
        let verification = self.ask(WriterRequest::BeginVerification).await?;
        let handles = self.handles.clone();
        threads::on_new_thread(move || verification.finish(&handles)).await
    }

    fn repaired(&self) -> Vec<Damage> {
        self.repaired.clone()
    }

    fn writer_state(&self) -> WriterState {
        if self.writer.is_finished() {
            WriterState::Ended
        } else if self.handles.writer_timer.exceeds(STALLED_AFTER) {
            WriterState::Stalled
        } else {
            WriterState::Working
        }
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn invalidations(&self) -> broadcast::Receiver<Invalidation> {
        self.handles.invalidations.subscribe()
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.ask(WriterRequest::Close).await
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
    let unusable = |error| directory.error(JOURNAL, format!("{error}; restart the server, which repairs it"));
    let records = File::open(directory.path(JOURNAL)).and_then(|file| {
        let length = file.metadata()?.len();
        LiveRecords::read(file, length, checkpoint)
    });
    let records = records.map_err(unusable)?;
    // This is read after the records, so that it lists every key that they are sealed with.
    let manifest = ManifestFiles::read(&directory)?.manifest(&directory)?;
    let manifest = manifest.ok_or_else(|| directory.error(MANIFEST, "it is missing"))?;
    let keys =
        if configured.is_empty() { Keyring::new(&own_keys(path)?)? } else { Keyring::new(configured)? };
    manifest.check(app_id, &keys)?;
    let records = records.unless_foreign(&manifest).map_err(unusable)?;
    Ok((manifest, keys, records))
}

/// Whether the disk may have too little room to open the store in `path`, which writes to it.
pub(super) fn is_short_of_space(path: &Path) -> bool {
    let journal = Directory::new(path).path(JOURNAL);
    let is_short =
        |file: File| Ok(directory::free_space(&file)? < file.metadata()?.len() + writer::space::RESERVE);
    File::open(journal).and_then(is_short).unwrap_or(false)
}

fn get_all(db: &sled::Db, keys: &[Key]) -> sled::Result<Vec<Option<Vec<u8>>>> {
    keys.iter().map(|key| Ok(db.get(&key.0)?.map(|value| value.to_vec()))).collect()
}

fn too_slow() -> StoreError {
    StoreError::Unavailable("the disk did not answer in time".into())
}
