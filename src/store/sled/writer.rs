//! The one thread that writes to sled. Commits that arrive together share a write, a flush and an fsync.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Shared;
use super::directory::Directory;
use super::group::{self, Group};
use crate::store::engine::Batch;
use crate::store::manifest::Manifest;
use crate::store::seal::KeyId;
use crate::store::{Durability, StoreError};

/// Lazy writes gather for this long, and then reach the kernel together.
const LINGER: Duration = Duration::from_millis(50);
/// Bounds how long the first commit of a group waits for the last.
const LARGEST_GROUP: usize = 512;

type Reply<T> = oneshot::Sender<Result<T, StoreError>>;

pub(super) enum Order {
    Commit(Batch, Reply<bool>),
    KeepOnlyKey(KeyId, Reply<()>),
    Close(Reply<()>),
}

pub(super) fn start(directory: Directory, shared: Arc<Shared>) -> std::io::Result<mpsc::Sender<Order>> {
    let (orders, inbox) = mpsc::channel();
    let writer = Writer {
        directory,
        shared,
        group: Group::default(),
        waiting: Vec::new(),
        unflushed_since: None,
        synced_blobs: -1,
    };
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&inbox))?;
    Ok(orders)
}

struct Writer {
    directory: Directory,
    shared: Arc<Shared>,
    group: Group,
    /// For each commit of the group, whether its expectations held.
    waiting: Vec<(bool, Durability, Reply<bool>)>,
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
            for order in first.into_iter().chain(inbox.try_iter()).take(LARGEST_GROUP) {
                match order {
                    Order::Commit(batch, reply) => match (batch.durability, self.commit(batch)) {
                        // A failed expectation waits too: what it saw may not be on disk yet.
                        (durability, Ok(committed)) => self.waiting.push((committed, durability, reply)),
                        (_, Err(error)) => {
                            // The earlier commits of this group may have gone down with sled.
                            self.settle();
                            drop(reply.send(Err(error)));
                        }
                    },
                    Order::KeepOnlyKey(key, reply) => {
                        self.settle();
                        drop(reply.send(self.keep_only_key(key)));
                    }
                    Order::Close(reply) => closer = Some(reply),
                }
            }
            self.settle();
        }
        let flushed = self.flush(Durability::Synced);
        self.shared.db.write().take();
        drop(self);
        closer.map(|reply| reply.send(flushed));
    }

    /// Writes the group, and answers each of its commits once that is as durable as it asked.
    fn settle(&mut self) {
        let group = std::mem::take(&mut self.group);
        let applied = self.with_db(|db, _| group.apply(db));
        let (lazy, synced): (Vec<_>, Vec<_>) =
            self.waiting.drain(..).partition(|(_, durability, _)| *durability == Durability::Lazy);
        answer(lazy, &applied);
        if !synced.is_empty() {
            answer(synced, &applied.and_then(|()| self.flush(Durability::Synced)));
        } else if self.unflushed_since.is_some_and(|since| since.elapsed() >= LINGER) {
            // A failure closes sled, so the next caller hears of it.
            let _ = self.flush(Durability::Lazy);
        }
    }

    fn commit(&mut self, batch: Batch) -> Result<bool, StoreError> {
        self.directory.check_space(self.group.size + group::size(&batch))?;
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
        self.with_db(|db, writer| writer.group.add(db, batch))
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

fn answer(commits: Vec<(bool, Durability, Reply<bool>)>, outcome: &Result<(), StoreError>) {
    for (committed, _, reply) in commits {
        drop(reply.send(outcome.as_ref().map(|()| committed).map_err(same_cause)));
    }
}

fn same_cause(error: &StoreError) -> StoreError {
    match error {
        StoreError::Unavailable(cause) => StoreError::Unavailable(cause.clone()),
        other => StoreError::Unavailable(other.to_string()),
    }
}
