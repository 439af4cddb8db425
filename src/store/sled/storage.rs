//! The open files of the store, and the order in which a write reaches them. Only the writer's thread
//! uses this.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::compaction::Compaction;
use super::database::catching_panics;
use super::directory::{Directory, JOURNAL, Lock};
use super::group::Group;
use super::journal::Journal;
use super::recovery::{OpenFiles, Recovery};
use super::repairs::Repairs;
use super::shared::{Shared, closed};
use super::token_cache::TokenCache;
use super::verification::Verification;
use super::{manifest_files, working_copy};
use crate::store::engine::{Invalidation, Version};
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::manifest::Manifest;
use crate::store::tables::is_durable;

pub(super) struct Storage {
    pub shared: Arc<Shared>,
    directory: Directory,
    cache_size: u64,
    uses_own_key: bool,
    /// `None` after a failed attempt to open them again.
    files: Option<OpenFiles>,
    tokens: Option<TokenCache>,
    compaction: Option<Compaction>,
    /// After a compaction has failed, the next waits until the journal is longer than this.
    compact_above: u64,
    /// For each verification under way, the keys that have changed since it began.
    verifications: Vec<Weak<Mutex<HashSet<Key>>>>,
    /// Last, so that it is released last.
    lock: Lock,
}

impl Storage {
    pub(super) fn new(
        directory: Directory,
        lock: Lock,
        shared: Arc<Shared>,
        cache_size: u64,
        uses_own_key: bool,
    ) -> Self {
        let files = None;
        let tokens = None;
        let compaction = None;
        let verifications = Vec::new();
        Self {
            shared,
            directory,
            cache_size,
            uses_own_key,
            files,
            tokens,
            compaction,
            compact_above: 0,
            verifications,
            lock,
        }
    }

    /// Opens the files, compares the two copies, and repairs what is damaged.
    pub(super) fn open(&mut self, repairs: &mut Repairs) -> Result<(), StoreError> {
        self.close_files();
        let mut manifest = self.shared.manifest.lock().clone();
        let opened = Recovery {
            directory: &self.directory,
            manifest: &mut manifest,
            cache_size: self.cache_size,
            repairs,
        }
        .run();
        self.shared.set_manifest(manifest);
        self.shared.metrics.store_repairs.inc_by(repairs.0.len() as u64);
        let (files, tokens) = opened?;
        self.shared.records.open(&files.records.db);
        self.shared.tokens.open(&tokens.0.db);
        (self.files, self.tokens) = (Some(files), Some(tokens));
        Ok(())
    }

    pub(super) fn check_space(&self, size: u64) -> Result<(), StoreError> {
        // A record goes into both copies.
        self.lock.check_space(&self.directory, 2 * size)
    }

    /// After an error sled refuses everything, and after a failed fsync no file can be believed.
    /// So whatever has failed is opened again from what is on disk.
    pub(super) fn reopen_if_failed(&mut self) -> Result<(), StoreError> {
        if self.files.is_none() || self.shared.records.has_failed() {
            self.open(&mut Repairs::default())?;
            // A commit that reported an error may have been written after all.
            let _ = self.shared.invalidations.send(Invalidation::Missed);
        }
        if self.shared.tokens.has_failed() {
            self.close_tokens();
            let sequence = self.files.as_ref().ok_or_else(closed)?.summary.sequence;
            let tokens = TokenCache::create(&self.directory, self.cache_size, sequence);
            let tokens = self.tokens.insert(tokens.map_err(|error| self.shared.tokens.fail(&error))?);
            self.shared.tokens.open(&tokens.0.db);
            self.shared.metrics.store_repairs.inc();
            tracing::error!("repaired the store: the token cache failed, and is emptied");
        }
        Ok(())
    }

    pub(super) fn stored_version(&self, key: &Key) -> Result<Version, StoreError> {
        let db = if is_durable(key.table()) { &self.shared.records } else { &self.shared.tokens };
        db.read(|db| Ok(Version::of(db.get(&key.0)?.as_deref())))
    }

    /// Writes a group to the journal, which is synced, and then to sled, which is not yet. Returns
    /// whether [`Self::sync`] must follow.
    pub(super) fn write(&mut self, group: Group) -> Result<bool, StoreError> {
        let files = self.files.as_mut().ok_or_else(closed)?;
        let records = &self.shared.records;
        let mut summary = None;
        if !group.durable.is_empty() {
            let next = working_copy::summary_after(&files.records.db, files.summary, &group.durable);
            let next = next.map_err(|error| records.fail(&error))?;
            let appended = group.journal_entry(next).and_then(|entry| files.journal.append(&entry));
            appended.map_err(|error| records.fail(&error.into()))?;
            summary = Some(next);
        }
        // Tokens go first. A reader takes the installation first, so it never sees a new
        // installation with the token that was dropped in the same commit.
        let sequence = summary.map(|summary| summary.sequence);
        if let Some(Err(error)) = self.tokens.as_ref().map(|tokens| tokens.apply(group.cached, sequence)) {
            self.shared.tokens.fail(&error);
            self.shared.tokens.close();
        }
        let Some(summary) = summary else { return Ok(false) };
        self.verifications.retain(|changed| {
            changed.upgrade().map(|changed| changed.lock().extend(group.durable.keys().cloned())).is_some()
        });
        working_copy::apply(&files.records.db, group.durable, summary)
            .map_err(|error| records.fail(&error))?;
        files.summary = summary;
        Ok(true)
    }

    /// Puts the last write on disk in the second copy too.
    pub(super) fn sync(&mut self) -> Result<(), StoreError> {
        let files = self.files.as_mut().ok_or_else(closed)?;
        let synced = files.records.sync().and_then(|()| Ok(files.checkpoint.update(files.summary)?));
        synced.map_err(|error| self.shared.records.fail(&error))
    }

    /// Hands the token cache's writes to the kernel, so that they survive a kill.
    pub(super) fn flush_tokens(&self) {
        if let Some(Err(error)) = self.tokens.as_ref().map(|tokens| catching_panics(|| tokens.0.db.flush())) {
            self.shared.tokens.fail(&error);
        }
    }

    pub(super) fn edit_manifest(&mut self, edit: impl FnOnce(&mut Manifest)) -> Result<(), StoreError> {
        // Before a key is dropped, the tokens that were sealed again must be on disk.
        self.sync_tokens();
        let mut manifest = self.shared.manifest.lock().clone();
        edit(&mut manifest);
        manifest_files::save(&self.directory, &manifest)?;
        self.shared.set_manifest(manifest);
        Ok(())
    }

    pub(super) fn begin_verification(&mut self) -> Result<Verification, StoreError> {
        let OpenFiles { journal, summary, .. } = self.files.as_ref().ok_or_else(closed)?;
        let verification =
            Verification::begin(&self.directory, self.uses_own_key, journal.length, *summary, &self.shared)?;
        self.verifications.push(Arc::downgrade(&verification.changed));
        Ok(verification)
    }

    pub(super) fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    /// Starts a compaction if one is due, or finishes one whose snapshot is written.
    pub(super) fn compact(&mut self) {
        if self.shared.records.has_failed() {
            return;
        }
        match self.try_compact() {
            Ok(()) => {}
            // The journal is damaged. Opening the files again repairs it.
            Err(error) if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound) => {
                self.shared.records.fail(&error.into());
            }
            Err(error) => {
                tracing::warn!("the store's journal could not be compacted: {error}");
                self.compact_above = self.files.as_ref().map_or(0, |files| files.journal.length / 4 * 5);
            }
        }
    }

    pub(super) fn close(mut self) -> Result<(), StoreError> {
        self.sync_tokens();
        let synced = self
            .files
            .as_ref()
            .ok_or_else(closed)
            .and_then(|files| files.checkpoint.sync().map_err(StoreError::unavailable));
        self.close_files();
        synced
    }

    fn try_compact(&mut self) -> io::Result<()> {
        let Some(OpenFiles { journal, summary, .. }) = &mut self.files else { return Ok(()) };
        if let Some(mut compaction) = self.compaction.take_if(|compaction| compaction.is_ready()) {
            let length = compaction.complete_draft(journal)?;
            match self.directory.install_draft(JOURNAL).and_then(|()| Journal::open(&self.directory, length))
            {
                Ok(compacted) => (*journal, self.compact_above) = (compacted, 0),
                // Which of the two files has the name now is not known.
                Err(error) => drop(self.shared.records.fail(&error.into())),
            }
        } else if self.compaction.is_none()
            && journal.length > self.compact_above
            && Compaction::is_due(journal, *summary)
        {
            self.lock
                .check_space(&self.directory, Compaction::snapshot_size(*summary))
                .map_err(io::Error::other)?;
            self.compaction = Some(Compaction::start(&self.directory, journal, *summary)?);
        }
        Ok(())
    }

    fn sync_tokens(&mut self) {
        if let Some(Err(error)) = self.tokens.as_mut().map(|tokens| tokens.0.sync_everything()) {
            self.shared.tokens.fail(&error);
        }
    }

    fn close_tokens(&mut self) {
        self.shared.tokens.close();
        self.tokens.take().into_iter().for_each(|tokens| tokens.0.close());
    }

    fn close_files(&mut self) {
        self.compaction = None;
        self.close_tokens();
        self.shared.records.close();
        self.files.take().into_iter().for_each(|files| files.records.close());
    }
}
