//! Compaction: replacing a journal that is mostly outdated entries by a snapshot of its live records.
//!
//! The snapshot is made from the journal itself, so that damage in sled cannot spread to it. It is
//! written on a thread of its own while commits go on. Those commits are then added to its end.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use super::journal::{self, Journal, LiveRecords};
use crate::store::sled::directory::{self, Directory, JOURNAL};
use crate::store::summary::Summary;

/// So that a small store is not compacted over and over.
const SLACK: u64 = 4 << 20;
/// What the journal takes for a record besides its key and value, rounded up.
const ROW_OVERHEAD: u64 = 10;

pub(crate) struct Compaction {
    directory: Directory,
    /// The length of the journal when the compaction began.
    covered: u64,
    cancelled: Arc<AtomicBool>,
    thread: Option<JoinHandle<io::Result<File>>>,
}

impl Compaction {
    pub(crate) fn snapshot_size(summary: Summary) -> u64 {
        summary.totals.bytes + ROW_OVERHEAD * summary.totals.records
    }

    pub(crate) fn is_due(journal: &Journal, summary: Summary) -> bool {
        journal.length > 2 * Self::snapshot_size(summary) + SLACK
    }

    pub(crate) fn start(directory: &Directory, journal: &Journal, summary: Summary) -> io::Result<Self> {
        let covered = journal.length;
        let cancelled = Arc::new(AtomicBool::new(false));
        let old = File::open(directory.path(JOURNAL))?;
        let place = directory.clone();
        let stop = cancelled.clone();
        let write_snapshot = move || {
            let records = LiveRecords::read(old, covered, Some(summary))?;
            journal::write_draft(&place, summary, |snapshot| {
                records.for_each(|key, value| {
                    if stop.load(Relaxed) {
                        Err(io::Error::other("cancelled"))
                    } else {
                        snapshot.push(&key.0, value)
                    }
                })
            })
        };
        let thread = std::thread::Builder::new().name("store-compact".into()).spawn(write_snapshot)?;
        Ok(Self { directory: directory.clone(), covered, cancelled, thread: Some(thread) })
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Adds the commits that were made meanwhile to the draft, and returns its length. After an
    /// error the old journal is as it was.
    pub(crate) fn complete_draft(&mut self, journal: &Journal) -> io::Result<u64> {
        let snapshot = self.thread.take().and_then(|thread| thread.join().ok());
        let mut draft = snapshot.ok_or_else(|| io::Error::other("its thread ended abruptly"))??;
        let mut old = File::open(self.directory.path(JOURNAL))?;
        let added = journal.length - self.covered;
        old.seek(SeekFrom::Start(self.covered))?;
        if io::copy(&mut old.take(added), &mut draft)? != added {
            return Err(io::ErrorKind::InvalidData.into());
        }
        draft.sync_all()?;
        draft.stream_position()
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        self.cancelled.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
        // If this fails, the next start deletes the draft.
        let _ = directory::remove(&self.directory.draft(JOURNAL));
    }
}
