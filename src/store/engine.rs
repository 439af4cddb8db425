//! What sled and PostgreSQL each provide: ordered bytes, and an atomic conditional batch.

use std::collections::BTreeMap;

use async_trait::async_trait;
use tokio::sync::broadcast;

use super::StoreError;
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{HEADER_LEN, KeyId};
use crate::types::id::InstanceId;

#[async_trait]
pub(super) trait Engine: Send + Sync {
    /// The values, in the order of the keys.
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError>;

    /// Up to `limit` rows strictly between two keys, in order.
    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError>;

    async fn count(&self, table: u8) -> Result<u64, StoreError>;

    /// Writes all of the batch, or, if an expectation fails, none of it and returns false. The
    /// manifest lists the batch's key before anything sealed with it is stored.
    async fn commit(&self, batch: Batch) -> Result<bool, StoreError>;

    async fn manifest(&self) -> Result<Manifest, StoreError>;

    /// Drops every key but this one from the manifest.
    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError>;

    /// `None` if no other process can use the store.
    fn news(&self) -> Option<broadcast::Receiver<News>>;

    async fn close(&self) -> Result<(), StoreError>;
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
    pub expected: Vec<(Key, Version)>,
    /// `None` deletes.
    pub writes: BTreeMap<Key, Option<Vec<u8>>>,
    pub sealed_with: KeyId,
    pub durability: Durability,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    /// On disk before the commit returns.
    Synced,
    /// On disk shortly. For what can be had again: access tokens, leases, retry counts.
    Lazy,
}

/// Word from the other processes that use the store.
#[derive(Clone, Debug)]
pub(crate) enum News {
    Changed(Vec<InstanceId>),
    /// The connection was lost for a while, so anything may have changed.
    Missed,
}
