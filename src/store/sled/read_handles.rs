//! The handles through which other threads read the store. The writer replaces what is in them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::broadcast;

use crate::store::engine::Invalidation;
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::sled::working_copy::database::{self, Database};
use crate::store::threads::TaskTimer;
use crate::telemetry::Metrics;

pub(super) struct ReadHandles {
    pub records: DbHandle,
    pub tokens: DbHandle,
    pub manifest: Mutex<Manifest>,
    /// How long the writer has been at its current group of commits.
    pub writer_timer: TaskTimer,
    pub metrics: Arc<Metrics>,
    pub invalidations: broadcast::Sender<Invalidation>,
}

impl ReadHandles {
    pub(super) fn set_manifest(&self, manifest: Manifest) {
        self.metrics.store_losses.set(manifest.losses.len().try_into().unwrap_or(i64::MAX));
        *self.manifest.lock() = manifest;
    }
}

/// A sled database that the writer may close and open again.
#[derive(Default)]
pub(super) struct DbHandle {
    db: RwLock<Option<sled::Db>>,
    /// Set after any error. sled is not trusted again until the writer has reopened it.
    failed: AtomicBool,
}

impl DbHandle {
    pub(super) fn read<T>(&self, read: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T, StoreError> {
        let db = self.handle().ok_or_else(closed)?;
        database::catching_panics(|| read(&db)).map_err(|error| self.fail(&error))
    }

    /// `None` while the database is closed.
    pub(super) fn handle(&self) -> Option<sled::Db> {
        self.db.read().clone()
    }

    pub(super) fn open(&self, db: &sled::Db) {
        *self.db.write() = Some(db.clone());
        self.failed.store(false, Relaxed);
    }

    /// Lets go of the database, and takes the one that `reopen` gives. Readers wait meanwhile.
    pub(super) fn replace(&self, reopen: impl FnOnce() -> sled::Result<Database>) -> sled::Result<Database> {
        let mut db = self.db.write();
        *db = None;
        reopen().inspect(|reopened| *db = Some(reopened.db.clone()))
    }

    pub(super) fn close(&self) {
        let db = self.db.write().take();
        drop(db);
    }

    pub(super) fn fail(&self, error: &sled::Error) -> StoreError {
        self.failed.store(true, Relaxed);
        StoreError::Unavailable(database::describe(error))
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }
}

pub(super) fn closed() -> StoreError {
    StoreError::Unavailable("sled is closed".into())
}
