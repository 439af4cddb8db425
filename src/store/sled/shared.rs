//! What the thread that writes shares with those that read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::broadcast;

use super::database;
use crate::store::engine::Invalidation;
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::threads::TaskTimer;
use crate::telemetry::Metrics;

pub(super) struct Shared {
    pub records: SharedDb,
    pub tokens: SharedDb,
    pub manifest: Mutex<Manifest>,
    /// How long the writer has been at its current group of commits.
    pub writer: TaskTimer,
    pub metrics: Arc<Metrics>,
    pub invalidations: broadcast::Sender<Invalidation>,
}

impl Shared {
    pub(super) fn set_manifest(&self, manifest: Manifest) {
        self.metrics.store_losses.set(manifest.losses.len().try_into().unwrap_or(i64::MAX));
        *self.manifest.lock() = manifest;
    }
}

/// A sled database that the writer may close and open again.
#[derive(Default)]
pub(super) struct SharedDb {
    db: RwLock<Option<sled::Db>>,
    /// Set after any error. sled is not trusted again until the writer has reopened it.
    failed: AtomicBool,
}

impl SharedDb {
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
