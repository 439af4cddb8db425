//! Sealed records in sled or PostgreSQL. Uses `config`, `telemetry`, `web` and `types`.
//!
//! An [`Engine`] only keeps bytes in the order of their keys, and commits a conditional batch. Records,
//! sealing, jobs and leases are built on that, and are the same for every engine. FORMAT.md, in this
//! folder, has the format.

mod backlog;
pub(crate) mod backup;
mod change;
mod engine;
mod entries;
mod erase;
mod error;
mod key;
mod lease;
mod manifest;
mod memory;
mod postgres;
mod records;
mod rekey;
mod schedule;
mod seal;
mod sled;
mod summary;
mod sweep;
mod tables;
mod threads;
mod verify;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use serde::de::DeserializeOwned;
use tokio::sync::broadcast;

use self::backlog::Backlog;
pub(crate) use self::change::Change;
use self::engine::Engine;
pub(crate) use self::engine::{Durability, Invalidation, Priority, Version, WriterState};
pub(crate) use self::erase::JOBS_AT_ONCE;
pub(crate) use self::error::{StoreError, Unreadable};
use self::key::Key;
pub(crate) use self::lease::Lease;
pub(crate) use self::manifest::Loss;
pub(crate) use self::manifest::same_app;
pub(crate) use self::postgres::check_url;
pub(crate) use self::postgres::has_store as postgres_has_store;
pub(crate) use self::records::*;
pub(crate) use self::schedule::{Due, JobId};
use self::seal::Keyring;
pub(crate) use self::sled::{copy_store as copy_sled_store, owner as sled_owner};
pub(crate) use self::tables::*;
pub(crate) use self::verify::Verified;
#[cfg(feature = "demo")]
pub(crate) use self::{postgres::fuzz_url, sled::fuzz_journal};
use crate::config::{Config, Place, StoreKey};
use crate::telemetry::Metrics;
use crate::types::clock::Clock;
use crate::types::id::InstanceId;

/// How many records to read at a time when going through a table.
pub(crate) const PAGE: usize = 500;

pub(crate) struct Store {
    engine: Box<dyn Engine>,
    keys: ArcSwap<Keyring>,
    up: AtomicBool,
    jobs_can_run: AtomicBool,
    backlog: Backlog,
    clock: Clock,
    metrics: Arc<Metrics>,
    /// Announces each job as it is committed, so that the runner need not wait for its next search.
    scheduled: broadcast::Sender<Due>,
}

/// A record as it was read. Its version makes a later [`Change`] conditional.
pub(crate) struct Read<R> {
    pub record: Result<Option<R>, Unreadable>,
    pub version: Version,
}

impl<R> Read<R> {
    /// The record, or `None` if it is absent or unreadable. For records that can be made again.
    pub(crate) fn readable(&self) -> Option<&R> {
        self.record.as_ref().ok()?.as_ref()
    }
}

impl Store {
    /// Opens the store, or makes a new one. A refusal changes nothing.
    pub(crate) async fn open(
        config: &Config,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, StoreError> {
        let app_id = config.app.id.clone();
        let keys = config.store.keys.clone();
        let (engine, keys): (Box<dyn Engine>, _) = match config.store.place.clone() {
            Place::Sled { path, cache_size } => {
                let metrics = metrics.clone();
                let open = move || sled::Sled::open(&path, cache_size, &app_id, keys, metrics);
                let (engine, keys) = threads::on_new_thread(open).await?;
                (Box::new(engine), keys)
            }
            Place::Postgres { url } => {
                let keys = Keyring::new(&keys)?;
                (Box::new(postgres::Postgres::open(&url, &app_id, &keys).await?), keys)
            }
        };
        let store = Self::on(engine, keys, clock, metrics);
        let losses = store.losses().await?;
        losses.iter().for_each(|loss| tracing::error!("{loss}"));
        if !losses.is_empty() {
            // A store that fails has logged why, and the next start tries again.
            let _ = store.reindex_jobs().await;
        }
        Ok(store)
    }

    /// An empty store that is gone when the process ends.
    pub(crate) fn in_memory(clock: Clock, metrics: Arc<Metrics>) -> Result<Self, StoreError> {
        let keys = Keyring::new(&[StoreKey(crate::types::secret::random())])?;
        Ok(Self::on(Box::new(memory::Memory::default()), keys, clock, metrics))
    }

    fn on(engine: Box<dyn Engine>, keys: Keyring, clock: Clock, metrics: Arc<Metrics>) -> Self {
        Self {
            engine,
            keys: ArcSwap::from_pointee(keys),
            up: AtomicBool::new(true),
            jobs_can_run: AtomicBool::new(true),
            backlog: Backlog::new(),
            clock,
            metrics,
            scheduled: broadcast::channel(1024).0,
        }
    }

    /// Switches to new keys, unless a key that stored records need is missing from them.
    pub(crate) async fn set_keys(&self, keys: &[StoreKey]) -> Result<(), StoreError> {
        let keys = Keyring::new(keys)?;
        self.engine.manifest().await?.check_keys(&keys)?;
        self.keys.store(keys.into());
        Ok(())
    }

    /// Whether the store has taken every write and answered every read since it was opened or last probed.
    pub(crate) fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    /// Whether the outcome of a job can be recorded. On a disk that is nearly full it can, though the
    /// store is down, and finishing jobs is what frees space.
    pub(crate) fn jobs_can_run(&self) -> bool {
        self.jobs_can_run.load(Relaxed)
    }

    /// Finds out whether the store could keep an install now, by a write that is just as durable.
    pub(crate) async fn probe(&self) -> Result<(), StoreError> {
        let mut change = self.change();
        // PostgreSQL waits for its disk and its standbys only if a row is written.
        change.put(LEASES, b"probe", &Expiring { until: self.clock.now() });
        // The embedded store syncs both copies only if a durable table is touched, even to no effect.
        change.delete(SETTINGS, b"probe");
        change.priority(Priority::Install).commit(Durability::Synced).await?;
        self.jobs_can_run.store(true, Relaxed);
        if !self.up.swap(true, Relaxed) {
            tracing::info!("the store is back");
        }
        Ok(())
    }

    pub(crate) fn writer_state(&self) -> WriterState {
        self.engine.writer_state()
    }

    /// Whether other processes can use the store at the same time.
    pub(crate) fn is_shared(&self) -> bool {
        self.engine.is_shared()
    }

    /// Receives the changes to installations that no caller in this process was told of.
    pub(crate) fn invalidations(&self) -> broadcast::Receiver<Invalidation> {
        self.engine.invalidations()
    }

    pub(crate) fn change(&self) -> Change<'_> {
        Change::new(self)
    }

    pub(crate) async fn get<R: DeserializeOwned>(
        &self,
        table: Table<R>,
        key: &[u8],
    ) -> Result<Read<R>, StoreError> {
        let key = table.key(key);
        let sealed = self.fetch(vec![key.clone()]).await?.pop().flatten();
        Ok(self.read(&key, sealed))
    }

    pub(crate) async fn installs(&self, ids: &[InstanceId]) -> Result<Vec<Read<Install>>, StoreError> {
        let keys: Vec<Key> = ids.iter().map(|id| INSTALLS.key(id.as_bytes())).collect();
        let sealed = self.fetch(keys.clone()).await?;
        Ok(keys.iter().zip(sealed).map(|(key, sealed)| self.read(key, sealed)).collect())
    }

    /// An installation's record and its access token, even if that token's write is still queued.
    pub(crate) async fn installation(
        &self,
        id: InstanceId,
    ) -> Result<(Read<Install>, Read<TokenState>), StoreError> {
        let install = INSTALLS.key(id.as_bytes());
        let token = TOKENS.key(id.as_bytes());
        let unwritten = self.backlog.get(id);
        let mut sealed = self.fetch(vec![install.clone(), token.clone()]).await?.into_iter();
        let install = self.read(&install, sealed.next().flatten());
        let mut token = self.read(&token, sealed.next().flatten());
        if let Some(unwritten) = unwritten.filter(|unwritten| unwritten.install == install.version) {
            token.record = Ok(Some(unwritten.state.clone()));
        }
        Ok((install, token))
    }

    /// Changes an installation's record, and whatever else `edit` adds, in one durable step. `edit`
    /// runs again if something else changes the record meanwhile.
    pub(crate) async fn edit_install<T>(
        &self,
        id: InstanceId,
        edit: impl Fn(&mut Option<Install>, &mut Change<'_>) -> T,
    ) -> Result<T, StoreError> {
        loop {
            let Read { record, version } = self.get(INSTALLS, id.as_bytes()).await?;
            let before = record.map_err(|_| StoreError::Unreadable(id))?;
            let mut install = before.clone();
            let mut change = self.change();
            let outcome = edit(&mut install, &mut change);
            change.expect(INSTALLS, id.as_bytes(), &version);
            if let Some(install) = install.filter(|install| before.as_ref() != Some(install)) {
                change.put(INSTALLS, id.as_bytes(), &install);
            }
            if change.commit(Durability::Synced).await? {
                return Ok(outcome);
            }
        }
    }

    /// Up to `limit` records whose keys come after `after`, in order.
    pub(crate) async fn page<R: DeserializeOwned>(
        &self,
        table: Table<R>,
        after: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Read<R>)>, StoreError> {
        let rows = self.scan(table.key(after), None, limit).await?;
        Ok(rows
            .into_iter()
            .map(|(key, sealed)| (key.name().to_vec(), self.read(&key, Some(sealed))))
            .collect())
    }

    /// The number of records in [`INSTALLS`], [`EVENTS`] or [`FAILED`].
    pub(crate) async fn count<R>(&self, table: Table<R>) -> Result<u64, StoreError> {
        self.mark_down_on_error(self.engine.count(table.tag).await)
    }

    /// Makes every write durable, and lets another process open the store.
    pub(crate) async fn close(&self) -> Result<(), StoreError> {
        self.engine.close().await
    }

    fn read<R: DeserializeOwned>(&self, key: &Key, sealed: Option<Vec<u8>>) -> Read<R> {
        let version = Version::of(sealed.as_deref());
        let open = |sealed| serde_json::from_slice(&self.keys.load().open(key, sealed)?).ok();
        let record = sealed.map(|sealed| open(sealed).ok_or(Unreadable)).transpose();
        if record.is_err() {
            self.metrics.unreadable_records.inc();
            tracing::error!(table = table_name(key.table()), key = key.printable_name(), "{Unreadable}");
        }
        Read { record, version }
    }

    async fn fetch(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.mark_down_on_error(self.engine.get(keys).await)
    }

    async fn scan(
        &self,
        after: Key,
        before: Option<Key>,
        limit: usize,
    ) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        let before = before.unwrap_or_else(|| Key::new(after.table() + 1, &[]));
        self.mark_down_on_error(self.engine.scan(after, before, limit).await)
    }

    /// Only [`Self::probe`] marks the store up again, because a failing disk may still serve reads and
    /// take writes that are not synced.
    fn mark_down_on_error<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        result.inspect_err(|error| {
            if let StoreError::NoRoomForQueue(_) = error {
                return;
            }
            self.jobs_can_run
                .store(matches!(error, StoreError::DiskFull { jobs_can_run: true, .. }), Relaxed);
            if self.up.swap(false, Relaxed) {
                tracing::error!("{error}");
            }
        })
    }
}
