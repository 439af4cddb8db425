//! The open files of the store, and the order in which a write reaches them. Only the writer's thread
//! uses this.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Reply;
use super::compaction::{Compaction, Completed};
use super::group::CommitGroup;
use super::space::{Scope, Space};
use crate::store::engine::{Invalidation, Priority, Version};
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::manifest::Manifest;
use crate::store::sled::directory::manifest_files;
use crate::store::sled::directory::{Directory, JOURNAL, Lock, RECORDS};
use crate::store::sled::read_handles::{ReadHandles, closed};
use crate::store::sled::recovery::repairs::Repairs;
use crate::store::sled::recovery::verification::Verification;
use crate::store::sled::recovery::{BothCopies, Recovery};
use crate::store::sled::second_copy::journal::Journal;
use crate::store::sled::working_copy;
use crate::store::sled::working_copy::database::{Database, catching_panics};
use crate::store::sled::working_copy::token_database::TokenDatabase;
use crate::store::tables::is_durable;

pub(crate) struct StoreFiles {
    pub handles: Arc<ReadHandles>,
    directory: Directory,
    cache_size: u64,
    uses_own_key: bool,
    /// `None` after a failed attempt to open them again.
    copies: Option<BothCopies>,
    tokens: Option<TokenDatabase>,
    compaction: Option<Compaction>,
    /// The callers who wait for the next compaction. One that is under way may still copy what they have
    /// deleted.
    waiting_for_next: Vec<Reply<()>>,
    /// The callers who wait for the compaction that is under way.
    waiting_for_current: Vec<Reply<()>>,
    /// After a compaction has failed, the next waits until the journal is longer than this, or the records are
    /// smaller than `compact_below`. A queue that drains adds little to the journal.
    compact_above: u64,
    /// Three quarters of the records' size when the last compaction began.
    compact_below: u64,
    /// For each verification under way, the keys that have changed since it began.
    verifications: Vec<Weak<Mutex<HashSet<Key>>>>,
    /// Last, so that it is released last.
    lock: Lock,
}

impl StoreFiles {
    pub(crate) fn new(
        directory: Directory,
        lock: Lock,
        handles: Arc<ReadHandles>,
        cache_size: u64,
        uses_own_key: bool,
    ) -> Self {
        Self {
            handles,
            directory,
            cache_size,
            uses_own_key,
            copies: None,
            tokens: None,
            compaction: None,
            waiting_for_next: Vec::new(),
            waiting_for_current: Vec::new(),
            compact_above: 0,
            compact_below: 0,
            verifications: Vec::new(),
            lock,
        }
    }

    /// Opens the files, compares the two copies, and repairs what is damaged.
    pub(crate) fn open(&mut self, repairs: &mut Repairs) -> Result<(), StoreError> {
        self.close_files();
        let mut manifest = self.handles.manifest.lock().clone();
        let opened = Recovery {
            directory: &self.directory,
            manifest: &mut manifest,
            cache_size: self.cache_size,
            repairs,
        }
        .run();
        self.handles.set_manifest(manifest);
        self.handles.metrics.store_repairs.inc_by(repairs.0.len() as u64);
        let (copies, tokens) = opened?;
        self.handles.records.open(&copies.records.db);
        self.handles.tokens.open(&tokens.0.db);
        (self.copies, self.tokens) = (Some(copies), Some(tokens));
        Ok(())
    }

    pub(crate) fn check_space(&self, priority: Priority, size: u64) -> Result<(), StoreError> {
        self.space().map_err(StoreError::unavailable)?.admit(priority, size, &self.directory)
    }

    /// After an error sled refuses everything, and after a failed fsync no file can be believed.
    /// So whatever has failed is opened again from what is on disk.
    pub(crate) fn reopen_if_failed(&mut self) -> Result<(), StoreError> {
        if self.copies.is_none() || self.handles.records.has_failed() {
            self.open(&mut Repairs::default())?;
            // A commit that reported an error may have been written after all.
            let _ = self.handles.invalidations.send(Invalidation::Missed);
        }
        if self.handles.tokens.has_failed() {
            self.close_tokens();
            let sequence = self.copies.as_ref().ok_or_else(closed)?.summary.sequence;
            let tokens = TokenDatabase::create(&self.directory, self.cache_size, sequence);
            let tokens = self.tokens.insert(tokens.map_err(|error| self.handles.tokens.fail(&error))?);
            self.handles.tokens.open(&tokens.0.db);
            self.handles.metrics.store_repairs.inc();
            tracing::error!("repaired the store: the token database failed, and is emptied");
        }
        Ok(())
    }

    pub(crate) fn stored_version(&self, key: &Key) -> Result<Version, StoreError> {
        let db = if is_durable(key.table()) { &self.handles.records } else { &self.handles.tokens };
        db.read(|db| Ok(Version::of(db.get(&key.0)?.as_deref())))
    }

    /// Writes a group to the journal, which is synced, and then to sled, which is not yet. Returns
    /// whether [`Self::sync`] must follow.
    pub(crate) fn write(&mut self, group: CommitGroup) -> Result<bool, StoreError> {
        let copies = self.copies.as_mut().ok_or_else(closed)?;
        let records = &self.handles.records;
        let mut summary = None;
        if !group.durable.is_empty() {
            let next = working_copy::summary_after(&copies.records.db, copies.summary, &group.durable);
            let next = next.map_err(|error| records.fail(&error))?;
            let appended = group.journal_entry(next).and_then(|entry| copies.journal.append(&entry));
            appended.map_err(|error| records.fail(&error.into()))?;
            summary = Some(next);
        }
        // Tokens go first. A reader takes the installation first, so it never sees a new
        // installation with the token that was dropped in the same commit.
        let sequence = summary.map(|summary| summary.sequence);
        if let Some(Err(error)) = self.tokens.as_ref().map(|tokens| tokens.apply(group.cached, sequence)) {
            self.handles.tokens.fail(&error);
            self.handles.tokens.close();
        }
        let Some(summary) = summary else { return Ok(false) };
        self.verifications.retain(|changed| {
            changed.upgrade().map(|changed| changed.lock().extend(group.durable.keys().cloned())).is_some()
        });
        working_copy::apply(&copies.records.db, group.durable, summary)
            .map_err(|error| records.fail(&error))?;
        copies.summary = summary;
        Ok(true)
    }

    /// Puts the last write on disk in sled too.
    pub(crate) fn sync(&mut self) -> Result<(), StoreError> {
        let copies = self.copies.as_mut().ok_or_else(closed)?;
        let synced = copies.records.sync().and_then(|()| Ok(copies.checkpoint.update(copies.summary)?));
        synced.map_err(|error| self.handles.records.fail(&error))
    }

    /// Hands the token database's writes to the kernel, so that they survive a kill.
    pub(crate) fn flush_tokens(&self) {
        if let Some(Err(error)) = self.tokens.as_ref().map(|tokens| catching_panics(|| tokens.0.db.flush())) {
            self.handles.tokens.fail(&error);
        }
    }

    pub(crate) fn edit_manifest(&mut self, edit: impl FnOnce(&mut Manifest)) -> Result<(), StoreError> {
        // Before a key is dropped, the tokens that were sealed again must be on disk.
        self.sync_tokens();
        let mut manifest = self.handles.manifest.lock().clone();
        edit(&mut manifest);
        manifest_files::save(&self.directory, &manifest)?;
        self.handles.set_manifest(manifest);
        Ok(())
    }

    pub(crate) fn begin_verification(&mut self) -> Result<Verification, StoreError> {
        let BothCopies { journal, summary, .. } = self.copies.as_ref().ok_or_else(closed)?;
        let verification =
            Verification::begin(&self.directory, self.uses_own_key, journal.length, *summary, &self.handles)?;
        self.verifications.push(Arc::downgrade(&verification.changed));
        Ok(verification)
    }

    pub(crate) fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    /// Has both copies compacted, due or not. The reply is sent once the old files are deleted.
    pub(crate) fn request_compaction(&mut self, reply: Reply<()>) {
        self.waiting_for_next.push(reply);
    }

    /// Starts a compaction if one is due, or finishes one whose snapshot is written.
    pub(crate) fn compact(&mut self) {
        let result = if self.handles.records.has_failed() { Ok(()) } else { self.try_compact() };
        if self.compaction.is_none() || self.handles.records.has_failed() {
            let cause = result.as_ref().err().map_or("its files have failed".into(), io::Error::to_string);
            for reply in self.waiting_for_current.drain(..).chain(self.waiting_for_next.drain(..)) {
                let _ = reply.send(Err(StoreError::Unavailable(cause.clone())));
            }
        }
        match result {
            Ok(()) => {}
            // The journal is damaged. Opening the files again repairs it.
            Err(error) if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound) => {
                self.handles.records.fail(&error.into());
            }
            Err(error) => {
                tracing::warn!("the store could not be compacted: {error}");
                self.compact_above = self.copies.as_ref().map_or(0, |copies| copies.journal.length / 4 * 5);
                // Enough may have been deleted meanwhile, and no further write may come to prompt this.
                let _ = self.start_compaction_if_due();
            }
        }
    }

    pub(crate) fn close(mut self) -> Result<(), StoreError> {
        self.sync_tokens();
        let synced = self
            .copies
            .as_ref()
            .ok_or_else(closed)
            .and_then(|copies| copies.checkpoint.sync().map_err(StoreError::unavailable));
        self.close_files();
        synced
    }

    fn space(&self) -> io::Result<Space> {
        let summary = self.copies.as_ref().map(|copies| copies.summary).unwrap_or_default();
        Ok(Space::new(self.lock.free_space()?, summary))
    }

    fn try_compact(&mut self) -> io::Result<()> {
        if self.compaction.is_none() {
            return self.start_compaction_if_due();
        }
        // A verification keeps sled open until it ends.
        let is_verifying = self.verifications.iter().any(|changed| changed.strong_count() > 0);
        let ready = self.compaction.take_if(|compaction| compaction.is_ready() && !is_verifying);
        let (Some(mut compaction), Some(copies)) = (ready, &self.copies) else { return Ok(()) };
        let completed = compaction.complete_drafts(&copies.journal)?;
        if let Err(error) = self.install_drafts(completed) {
            // It is not known which of the drafts are in place, so the files must be opened and checked
            // again.
            self.handles.records.fail(&error);
            return Ok(());
        }
        drop(compaction);
        for reply in self.waiting_for_current.drain(..) {
            let _ = reply.send(Ok(()));
        }
        // More may have been deleted meanwhile, and no further write may come to prompt this.
        self.start_compaction_if_due()
    }

    fn start_compaction_if_due(&mut self) -> io::Result<()> {
        let space = self.space()?;
        let Some(BothCopies { journal, records, summary, .. }) = &mut self.copies else { return Ok(()) };
        let scope = if self.waiting_for_next.is_empty() {
            let may_start = journal.length > self.compact_above || summary.totals.bytes < self.compact_below;
            may_start.then(|| space.compaction_due(journal.length, records.size_on_disk())).flatten()
        } else if space.fits_both_copies() {
            Some(Scope::BothCopies)
        } else {
            return Err(io::Error::other("the disk has no room for the new files beside the old"));
        };
        if let Some(scope) = scope {
            self.compact_below = summary.totals.bytes / 4 * 3;
            self.compaction =
                Some(Compaction::start(&self.directory, journal, *summary, scope, self.cache_size)?);
            self.waiting_for_current = std::mem::take(&mut self.waiting_for_next);
        }
        Ok(())
    }

    fn install_drafts(&mut self, Completed { journal_length, scope }: Completed) -> sled::Result<()> {
        let Some(mut copies) = self.copies.take() else { return Ok(()) };
        self.directory.install_draft(JOURNAL)?;
        copies.journal = Journal::open(&self.directory, journal_length)?;
        self.compact_above = 0;
        if scope == Scope::BothCopies {
            let mut old = copies.records;
            let old_size = old.size_on_disk();
            copies.records = self.handles.records.replace(|| {
                old.close();
                working_copy::install_draft(&self.directory)?;
                let mut new = Database::open(&self.directory.path(RECORDS), self.cache_size)?;
                new.sync_everything().map(|()| new)
            })?;
            // If that gained little, it must not be done over and over.
            if copies.records.size_on_disk() > old_size / 2 {
                self.compact_above = journal_length;
            }
        }
        self.copies = Some(copies);
        Ok(())
    }

    fn sync_tokens(&mut self) {
        if let Some(Err(error)) = self.tokens.as_mut().map(|tokens| tokens.0.sync_everything()) {
            self.handles.tokens.fail(&error);
        }
    }

    fn close_tokens(&mut self) {
        self.handles.tokens.close();
        self.tokens.take().into_iter().for_each(|tokens| tokens.0.close());
    }

    fn close_files(&mut self) {
        self.compaction = None;
        self.close_tokens();
        self.handles.records.close();
        self.copies.take().into_iter().for_each(|copies| copies.records.close());
    }
}
