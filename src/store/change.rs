//! Writes that happen together or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::engine::Batch;
use super::key::Key;
use super::seal::Keyring;
use super::{DUE, Due, Durability, INSTALLS, Install, Job, JobId, Store, StoreError, TOKENS, Table, Version};
use crate::types::id::InstanceId;

pub(crate) struct Change<'s> {
    store: &'s Store,
    keys: Arc<Keyring>,
    expected: Vec<(Key, Version)>,
    writes: BTreeMap<Key, Option<Vec<u8>>>,
    scheduled: Vec<Due>,
    /// A record could not be sealed, so none of this may be committed.
    spoiled: bool,
}

impl<'s> Change<'s> {
    pub(super) fn new(store: &'s Store) -> Self {
        let keys = store.keys.load_full();
        Self {
            store,
            keys,
            expected: Vec::new(),
            writes: BTreeMap::new(),
            scheduled: Vec::new(),
            spoiled: false,
        }
    }

    /// Makes the change depend on a record being as it was read.
    pub(crate) fn expect<R>(&mut self, table: Table<R>, name: &[u8], version: &Version) -> &mut Self {
        self.expected.push((table.key(name), version.clone()));
        self
    }

    pub(crate) fn put<R: Serialize>(&mut self, table: Table<R>, name: &[u8], record: &R) -> &mut Self {
        self.seal(table.key(name), serde_json::to_vec(record).ok());
        self
    }

    pub(crate) fn delete<R>(&mut self, table: Table<R>, name: &[u8]) -> &mut Self {
        self.writes.insert(table.key(name), None);
        self
    }

    /// Drops an installation's access token and cooldown. Its record is written again, changed or
    /// not, so that a refresh under way on any replica starts over.
    pub(crate) fn start_over(&mut self, id: InstanceId, install: &Install) -> &mut Self {
        self.put(INSTALLS, id.as_bytes(), install).delete(TOKENS, id.as_bytes())
    }

    /// Stores a job, in place of any other with its id.
    pub(crate) fn schedule(&mut self, id: JobId, job: &Job) -> &mut Self {
        let due = Due::of(id, job);
        self.index(due);
        self.put(due.table(), id.as_bytes(), job)
    }

    /// Deletes a job. It may be scheduled anew in the same change.
    pub(crate) fn unschedule(&mut self, due: &Due) -> &mut Self {
        self.delete(DUE, &due.to_bytes()).delete(due.table(), due.id.as_bytes())
    }

    /// The version that a record put by this change will have.
    pub(crate) fn version<R>(&self, table: Table<R>, name: &[u8]) -> Option<Version> {
        self.writes.get(&table.key(name)).map(|value| Version::of(value.as_deref()))
    }

    /// False if an expectation failed, and so nothing was written.
    pub(crate) async fn commit(&mut self, durability: Durability) -> Result<bool, StoreError> {
        if self.spoiled {
            return Err(StoreError::Unavailable("a record could not be sealed".into()));
        }
        let (expected, writes) = (std::mem::take(&mut self.expected), std::mem::take(&mut self.writes));
        let wrote = !writes.is_empty();
        let batch = Batch { expected, writes, sealed_with: self.keys.sealing(), durability };
        let committed = self.store.watch(self.store.engine.commit(batch).await)?;
        if committed && wrote {
            self.store.took_a_write();
            for due in self.scheduled.drain(..) {
                // Without a runner in this process, another finds the job in the store.
                let _ = self.store.scheduled.send(due);
            }
        }
        Ok(committed)
    }

    pub(super) fn index(&mut self, due: Due) {
        self.writes.insert(DUE.key(&due.to_bytes()), Some(Vec::new()));
        self.scheduled.push(due);
    }

    /// Seals a stored value again with the first key. False if it cannot be opened.
    pub(super) fn reseal(&mut self, key: Key, sealed: Vec<u8>) -> bool {
        let version = Version::of(Some(&sealed));
        let Some(plain) = self.keys.open(&key, sealed) else { return false };
        self.expected.push((key.clone(), version));
        self.seal(key, Some(plain));
        true
    }

    fn seal(&mut self, key: Key, plain: Option<Vec<u8>>) {
        let sealed = plain.and_then(|plain| self.keys.seal(&key, plain));
        self.spoiled |= sealed.is_none();
        self.writes.insert(key, sealed);
    }
}
