//! A set of writes that happen together or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::engine::Batch;
use super::key::Key;
use super::seal::Keyring;
use super::{
    DUE, Due, Durability, INSTALLS, Install, Job, JobId, Priority, RETRIES, Retry, Store, StoreError, TOKENS,
    Table, Version, Work,
};
use crate::types::clock::Time;
use crate::types::id::InstanceId;

pub(crate) struct Change<'s> {
    store: &'s Store,
    keys: Arc<Keyring>,
    expected: Vec<(Key, Version)>,
    writes: BTreeMap<Key, Option<Vec<u8>>>,
    scheduled: Vec<Due>,
    priority: Priority,
    /// Set if a record could not be sealed. Then none of the change may be committed.
    sealing_failed: bool,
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
            priority: Priority::Finishing,
            sealing_failed: false,
        }
    }

    /// Makes the change conditional: it is written only if this record still has this version.
    pub(crate) fn expect<R>(&mut self, table: Table<R>, name: &[u8], version: &Version) -> &mut Self {
        self.expected.push((table.key(name), version.clone()));
        self
    }

    /// Has the change refused sooner than others when the disk fills.
    pub(crate) fn priority(&mut self, priority: Priority) -> &mut Self {
        self.priority = priority;
        self
    }

    pub(crate) fn put<R: Serialize>(&mut self, table: Table<R>, name: &[u8], record: &R) -> &mut Self {
        self.seal(table.key(name), serde_json::to_vec(record).ok());
        self.index_expiry(table, name, record);
        self
    }

    pub(crate) fn delete<R>(&mut self, table: Table<R>, name: &[u8]) -> &mut Self {
        self.writes.insert(table.key(name), None);
        self
    }

    /// Drops an installation's access token and cooldown. Its record is written again, changed or
    /// not, so that a refresh under way on any replica starts over.
    pub(crate) fn discard_token(&mut self, id: InstanceId, install: &Install) -> &mut Self {
        self.put(INSTALLS, id.as_bytes(), install).delete(TOKENS, id.as_bytes())
    }

    /// Stores a job, in place of any other with its id.
    pub(crate) fn schedule(&mut self, id: JobId, job: &Job) -> &mut Self {
        let due = Due::of(id, job);
        self.index_job(due);
        self.put(due.table(), id.as_bytes(), job)
    }

    /// Schedules the next attempt at a job that is stored under `due`. A webhook's record holds its body,
    /// so it is left as it is, and what changes is stored beside it.
    pub(crate) fn reschedule(&mut self, due: &Due, job: &Job) -> &mut Self {
        self.delete(DUE, &due.to_bytes());
        if !due.is_event {
            return self.schedule(due.id, job);
        }
        self.index_job(Due::of(due.id, job));
        self.put(RETRIES, due.id.as_bytes(), &Retry::of(job))
    }

    /// Schedules work on an installation, in place of any such work that is waiting.
    pub(crate) fn schedule_work(&mut self, work: Work, now: Time, due: Time) -> &mut Self {
        let instance = work.instance().map(|id| *id.as_bytes()).unwrap_or_default();
        self.schedule(JobId::named(&[work.name().as_bytes(), &instance]), &Job { due, ..Job::new(work, now) })
    }

    /// Deletes a job. It may be scheduled anew in the same change.
    pub(crate) fn unschedule(&mut self, due: &Due) -> &mut Self {
        if due.is_event {
            self.delete(RETRIES, due.id.as_bytes());
        }
        self.delete(DUE, &due.to_bytes()).delete(due.table(), due.id.as_bytes())
    }

    /// The version that a record put by this change will have.
    pub(crate) fn version<R>(&self, table: Table<R>, name: &[u8]) -> Option<Version> {
        self.writes.get(&table.key(name)).map(|value| Version::of(value.as_deref()))
    }

    /// Returns false if an expectation failed, and so nothing was written. After an error, such as a
    /// timeout, the change may still be written.
    pub(crate) async fn commit(&mut self, durability: Durability) -> Result<bool, StoreError> {
        let batch = self.take_batch(durability)?;
        self.commit_batch(batch).await
    }

    /// A synced commit for an operator's command, which may be large and may wait for a slow disk.
    pub(crate) async fn commit_bulk(&mut self) -> Result<bool, StoreError> {
        let batch = self.take_batch(Durability::Synced)?;
        self.commit_batch(Batch { is_bulk: true, priority: Priority::Install, ..batch }).await
    }

    /// A synced commit of a change that has no expectations. It costs nothing if there are no writes.
    pub(super) async fn commit_unless_empty(&mut self) -> Result<(), StoreError> {
        if self.writes.is_empty() { Ok(()) } else { self.commit(Durability::Synced).await.map(drop) }
    }

    pub(super) fn take_batch(&mut self, durability: Durability) -> Result<Batch, StoreError> {
        if self.sealing_failed {
            return Err(StoreError::Unavailable("a record could not be sealed".into()));
        }
        let expected = std::mem::take(&mut self.expected);
        let writes = std::mem::take(&mut self.writes);
        Ok(Batch {
            expected,
            writes,
            sealed_with: self.keys.sealing(),
            durability,
            priority: self.priority,
            is_bulk: false,
        })
    }

    async fn commit_batch(&mut self, batch: Batch) -> Result<bool, StoreError> {
        let committed = self.store.mark_down_on_error(self.store.engine.commit(batch).await)?;
        if committed {
            for due in self.scheduled.drain(..) {
                // If this process runs no jobs, another one finds the job in the store.
                let _ = self.store.scheduled.send(due);
            }
        }
        Ok(committed)
    }

    /// Lists a record by its expiry, if its table has such an index.
    pub(super) fn index_expiry<R>(&mut self, table: Table<R>, name: &[u8], record: &R) {
        self.writes.extend(table.expiry_key(name, record).map(|key| (key, Some(Vec::new()))));
    }

    /// Lists a job by when it falls due.
    pub(super) fn index_job(&mut self, due: Due) {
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
        self.sealing_failed |= sealed.is_none();
        self.writes.insert(key, sealed);
    }
}
