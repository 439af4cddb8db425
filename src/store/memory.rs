//! An engine that starts empty and keeps its records in memory, for `wixgate explain`.

use std::collections::BTreeMap;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{broadcast, oneshot};

use super::engine::{Batch, Damage, Engine, Invalidation, Version, WriterState};
use super::error::StoreError;
use super::key::Key;
use super::manifest::Manifest;
use super::seal::KeyId;

#[derive(Default)]
pub(super) struct Memory(Mutex<BTreeMap<Key, Vec<u8>>>);

#[async_trait]
impl Engine for Memory {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let rows = self.0.lock();
        Ok(keys.iter().map(|key| rows.get(key).cloned()).collect())
    }

    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        Ok(self
            .0
            .lock()
            .clone()
            .into_iter()
            .filter(|(key, _)| after < *key && *key < before)
            .take(limit)
            .collect())
    }

    async fn count(&self, table: u8) -> Result<u64, StoreError> {
        Ok(self.0.lock().keys().filter(|key| key.table() == table).count() as u64)
    }

    async fn commit(&self, batch: Batch) -> Result<bool, StoreError> {
        let mut rows = self.0.lock();
        if batch
            .expected
            .iter()
            .any(|(key, version)| Version::of(rows.get(key).map(Vec::as_slice)) != *version)
        {
            return Ok(false);
        }
        for (key, value) in batch.writes {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(true)
    }

    fn enqueue(&self, _: Batch) -> Option<oneshot::Receiver<Result<bool, StoreError>>> {
        None
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        Err(StoreError::Invalid("a store in memory has no manifest".into()))
    }

    async fn keep_only_key(&self, _: KeyId) -> Result<(), StoreError> {
        Ok(())
    }

    async fn forget_losses(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn verify(&self) -> Result<Vec<Damage>, StoreError> {
        Ok(Vec::new())
    }

    fn repaired(&self) -> Vec<Damage> {
        Vec::new()
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn writer_state(&self) -> WriterState {
        WriterState::Working
    }

    fn invalidations(&self) -> broadcast::Receiver<Invalidation> {
        broadcast::channel(1).1
    }

    async fn close(&self) -> Result<(), StoreError> {
        Ok(())
    }
}
