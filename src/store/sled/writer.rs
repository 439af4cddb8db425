//! The one thread that writes to sled. Commits that arrive together share a flush and an fsync.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Shared;
use super::directory::Directory;
use crate::store::engine::Batch;
use crate::store::manifest::Manifest;
use crate::store::seal::KeyId;
use crate::store::{Durability, EVENTS, FAILED, INSTALLS, StoreError, Version};

/// Lazy writes gather for this long, and then reach the kernel together.
const LINGER: Duration = Duration::from_millis(50);
/// Bounds how long the first commit of a group waits for the last.
const LARGEST_GROUP: usize = 512;
/// sled counts by reading every row, so these tables' sizes are kept as rows of their own.
const COUNTED: [u8; 3] = [INSTALLS.tag, EVENTS.tag, FAILED.tag];
const COUNTS: u8 = 0xff;

type Reply<T> = oneshot::Sender<Result<T, StoreError>>;

pub(super) enum Order {
    Commit(Batch, Reply<bool>),
    KeepOnlyKey(KeyId, Reply<()>),
    Close(Reply<()>),
}

pub(super) fn start(directory: Directory, shared: Arc<Shared>) -> std::io::Result<mpsc::Sender<Order>> {
    let (orders, inbox) = mpsc::channel();
    let writer = Writer { directory, shared, unflushed_since: None, synced_blobs: -1 };
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&inbox))?;
    Ok(orders)
}

pub(super) fn count(db: &sled::Db, table: u8) -> sled::Result<u64> {
    Ok(db
        .get([COUNTS, table])?
        .and_then(|count| count.as_ref().try_into().ok())
        .map_or(0, u64::from_be_bytes))
}

struct Writer {
    directory: Directory,
    shared: Arc<Shared>,
    unflushed_since: Option<Instant>,
    synced_blobs: i64,
}

// A caller who has stopped waiting needs no reply, so failed sends are ignored.
impl Writer {
    fn run(mut self, inbox: &mpsc::Receiver<Order>) {
        let mut closer = None;
        while closer.is_none() {
            let patience =
                self.unflushed_since.map_or(Duration::MAX, |since| LINGER.saturating_sub(since.elapsed()));
            let first = match inbox.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let mut awaiting_sync = Vec::new();
            for order in first.into_iter().chain(inbox.try_iter()).take(LARGEST_GROUP) {
                match order {
                    Order::Commit(batch, reply) => match (batch.durability, self.commit(batch)) {
                        // A failed expectation waits too: what it saw may not be on disk yet.
                        (Durability::Synced, Ok(committed)) => awaiting_sync.push((committed, reply)),
                        (_, Err(error)) => {
                            // The earlier commits of this group may have gone down with sled.
                            self.settle(std::mem::take(&mut awaiting_sync));
                            drop(reply.send(Err(error)));
                        }
                        (_, result) => drop(reply.send(result)),
                    },
                    Order::KeepOnlyKey(key, reply) => drop(reply.send(self.keep_only_key(key))),
                    Order::Close(reply) => closer = Some(reply),
                }
            }
            self.settle(awaiting_sync);
        }
        let flushed = self.flush(Durability::Synced);
        self.shared.db.write().take();
        drop(self);
        closer.map(|reply| reply.send(flushed));
    }

    fn settle(&mut self, awaiting_sync: Vec<(bool, Reply<bool>)>) {
        if !awaiting_sync.is_empty() {
            let synced = self.flush(Durability::Synced);
            for (committed, reply) in awaiting_sync {
                drop(reply.send(synced.as_ref().map(|()| committed).map_err(same_cause)));
            }
        } else if self.unflushed_since.is_some_and(|since| since.elapsed() >= LINGER) {
            // A failure closes sled, so the next caller hears of it.
            let _ = self.flush(Durability::Lazy);
        }
    }

    fn commit(&mut self, batch: Batch) -> Result<bool, StoreError> {
        self.directory.check_space(batch.writes.values().flatten().map(Vec::len).sum())?;
        if self.shared.db.read().is_none() {
            let db = self.directory.open_db()?;
            *self.shared.db.write() = Some(db);
            self.synced_blobs = -1;
        }
        let key = batch.sealed_with.to_hex();
        if !self.shared.manifest.lock().keys.contains(&key) {
            self.edit_manifest(|manifest| manifest.keys.push(key))?;
        }
        self.unflushed_since.get_or_insert_with(Instant::now);
        self.with_db(|db, _| apply(db, batch))
    }

    fn keep_only_key(&mut self, key: KeyId) -> Result<(), StoreError> {
        self.flush(Durability::Synced)?;
        self.edit_manifest(|manifest| manifest.keys = vec![key.to_hex()])
    }

    fn edit_manifest(&self, edit: impl FnOnce(&mut Manifest)) -> Result<(), StoreError> {
        let mut manifest = self.shared.manifest.lock().clone();
        edit(&mut manifest);
        self.directory.save(&manifest)?;
        *self.shared.manifest.lock() = manifest;
        Ok(())
    }

    fn flush(&mut self, durability: Durability) -> Result<(), StoreError> {
        self.unflushed_since = None;
        self.with_db(|db, writer| {
            db.flush()?;
            // Even a lazy write may move its page's durable records to a new blob, and delete the old.
            writer.directory.sync_blobs(&mut writer.synced_blobs)?;
            if durability == Durability::Synced {
                writer.directory.sync_log()?;
            }
            Ok(())
        })
    }

    /// After an error sled refuses everything, and after a failed fsync it cannot be believed. It
    /// is closed, and the next commit opens it again from what is on disk.
    fn with_db<T>(
        &mut self,
        write: impl FnOnce(&sled::Db, &mut Self) -> sled::Result<T>,
    ) -> Result<T, StoreError> {
        let db = self.shared.db.read().clone().ok_or_else(super::closed)?;
        write(&db, self).map_err(|error| {
            self.shared.db.write().take();
            StoreError::unavailable(error)
        })
    }
}

fn apply(db: &sled::Db, batch: Batch) -> sled::Result<bool> {
    for (key, version) in &batch.expected {
        if Version::of(db.get(&key.0)?.as_deref()) != *version {
            return Ok(false);
        }
    }
    let (mut rows, mut growth) = (sled::Batch::default(), BTreeMap::new());
    for (key, value) in batch.writes {
        if COUNTED.contains(&key.table()) {
            *growth.entry(key.table()).or_insert(0) +=
                i64::from(value.is_some()) - i64::from(db.contains_key(&key.0)?);
        }
        match value {
            Some(value) => rows.insert(key.0, value),
            None => rows.remove(key.0),
        }
    }
    for (table, growth) in growth.into_iter().filter(|(_, growth)| *growth != 0) {
        rows.insert(&[COUNTS, table], &count(db, table)?.saturating_add_signed(growth).to_be_bytes());
    }
    db.apply_batch(rows).map(|()| true)
}

fn same_cause(error: &StoreError) -> StoreError {
    match error {
        StoreError::Unavailable(cause) => StoreError::Unavailable(cause.clone()),
        other => StoreError::Unavailable(other.to_string()),
    }
}
