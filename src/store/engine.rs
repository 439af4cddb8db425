//! What each engine (sled, PostgreSQL or memory) provides: bytes in the order of their keys, and an atomic
//! conditional batch.

use std::collections::BTreeMap;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, oneshot};

use super::error::StoreError;
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{HEADER_LEN, KeyId};
use super::tables::INSTALLS;
use crate::types::id::InstanceId;

/// `get`, `scan`, `count` and `commit` fail with [`StoreError::Unavailable`] after a few seconds.
#[async_trait]
pub(super) trait Engine: Send + Sync {
    /// The values, in the order of the keys. An access token that is slow to read may be reported
    /// as absent, because Wix gives another.
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError>;

    /// Up to `limit` rows of one table that are strictly between two keys, in order.
    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError>;

    async fn count(&self, table: u8) -> Result<u64, StoreError>;

    /// Writes all of the batch, or, if an expectation fails, writes none of it and returns false.
    /// After an error the batch may still be written, whole.
    async fn commit(&self, batch: Batch) -> Result<bool, StoreError>;

    /// Queues the batch ahead of every later commit, and returns without waiting. The receiver gets
    /// the result of the commit. An engine that has no such queue returns `None` and writes nothing.
    fn enqueue(&self, batch: Batch) -> Option<oneshot::Receiver<Result<bool, StoreError>>>;

    async fn manifest(&self) -> Result<Manifest, StoreError>;

    /// Drops every key but this one from the manifest.
    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError>;

    /// Drops the list of losses from the manifest.
    async fn forget_losses(&self) -> Result<(), StoreError>;

    /// Writes the engine's own files again from the live records, and returns once the old ones are
    /// deleted. Returns false if it has no files of its own.
    async fn compact(&self) -> Result<bool, StoreError> {
        Ok(false)
    }

    /// Checks the engine's own files, and changes nothing.
    async fn verify(&self) -> Result<Vec<Damage>, StoreError>;

    /// The damage that was repaired when the engine was opened.
    fn repaired(&self) -> Vec<Damage>;

    /// Whether other processes can use the store at the same time.
    fn is_shared(&self) -> bool;

    fn writer_state(&self) -> WriterState;

    fn invalidations(&self) -> broadcast::Receiver<Invalidation>;

    async fn close(&self) -> Result<(), StoreError>;
}

/// The state of the thread that makes the embedded store's writes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WriterState {
    /// It is responsive, though its writes may fail. An engine that has no such thread always says this.
    Working,
    /// It has been at one task for a long time. It goes on if the disk answers.
    Stalled,
    /// The store was closed, or the thread has panicked.
    Ended,
}

/// Tells one write of a record from every other: the start of a sealed value holds a random nonce.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Version(pub(super) Option<Box<[u8]>>);

impl Version {
    pub(crate) const ABSENT: Self = Self(None);

    pub(super) fn of(value: Option<&[u8]>) -> Self {
        Self(value.map(|value| value.get(..HEADER_LEN).unwrap_or(value).into()))
    }
}

pub(super) struct Batch {
    /// The batch is written only if each of these records still has this version.
    pub expected: Vec<(Key, Version)>,
    /// A value of `None` deletes the record.
    pub writes: BTreeMap<Key, Option<Vec<u8>>>,
    /// The engine adds this key to the manifest before it stores anything that is sealed with it.
    pub sealed_with: KeyId,
    pub durability: Durability,
    pub priority: Priority,
    /// Whether the caller is an operator's command, which waits for a slow disk without a time limit.
    pub is_bulk: bool,
}

impl Batch {
    pub(super) fn changed_installations(&self) -> Vec<InstanceId> {
        let installs = self.writes.keys().filter(|key| key.table() == INSTALLS.tag);
        installs.filter_map(|key| InstanceId::from_slice(key.name())).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    /// The write is on disk before the commit returns.
    Synced,
    /// The write is on disk shortly after. For what can be had again: access tokens, leases, retry counts.
    Lazy,
}

/// As its disk fills, the embedded store refuses `Queue` writes first, then `Install`, and `Finishing` last.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// The result of something that has happened already, or a deletion.
    Finishing,
    /// The start of an install or an import.
    Install,
    /// One more webhook for the queue. Wix sends it again if it is refused.
    Queue,
}

/// A change to installations that no caller in this process was told of: another replica made it, or
/// a commit was written after its caller had stopped waiting. What memory holds of them is out of date.
#[derive(Clone, Debug)]
pub(crate) enum Invalidation {
    Changed(Vec<InstanceId>),
    /// The store was out of reach for a while, so any installation may have changed.
    Missed,
}

/// What is wrong with one of the store's files.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Damage {
    pub file: String,
    pub problem: String,
}

impl Damage {
    pub(super) fn new(file: &str, problem: impl ToString) -> Self {
        Self { file: file.into(), problem: problem.to_string() }
    }
}
