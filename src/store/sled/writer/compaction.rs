//! Compaction: replacing a journal that is mostly outdated entries by a snapshot of its live records.
//! sled reuses its space but seldom gives any back, so it is made again too once it is mostly empty.
//!
//! Both are made from the journal, so that damage in sled cannot spread. They are written as drafts,
//! on a thread of their own, while commits go on. Those commits are then added to the drafts.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use super::space::Scope;
use crate::store::entries::EntryReader;
use crate::store::sled::directory::{self, Directory, JOURNAL, RECORDS};
use crate::store::sled::second_copy::journal::{self, Journal, LiveRecords};
use crate::store::sled::working_copy::{self, database::Database};
use crate::store::summary::Summary;

pub(crate) struct Compaction {
    directory: Directory,
    /// The length of the journal when the compaction began.
    covered: u64,
    cancelled: Arc<AtomicBool>,
    thread: Option<JoinHandle<io::Result<Drafts>>>,
}

struct Drafts {
    journal: File,
    sled: Option<Database>,
}

/// The drafts are on disk, and hold every commit.
pub(super) struct Completed {
    pub journal_length: u64,
    pub scope: Scope,
}

impl Compaction {
    pub(super) fn start(
        directory: &Directory,
        journal: &Journal,
        summary: Summary,
        scope: Scope,
        cache_size: u64,
    ) -> io::Result<Self> {
        let covered = journal.length;
        let cancelled = Arc::new(AtomicBool::new(false));
        let old = File::open(directory.path(JOURNAL))?;
        let place = directory.clone();
        let stop = cancelled.clone();
        let write_drafts = move || {
            let records = LiveRecords::read(old, covered, Some(summary))?;
            let go_on = || if stop.load(Relaxed) { Err(io::Error::other("cancelled")) } else { Ok(()) };
            let journal = journal::write_draft(&place, summary, |snapshot| {
                records.for_each(|key, value| go_on().and_then(|()| snapshot.push(&key.0, value)))
            })?;
            if scope == Scope::Journal {
                return Ok(Drafts { journal, sled: None });
            }
            working_copy::write_draft(&place, cache_size, summary, |db| {
                records
                    .for_each(|key, value| go_on().and_then(|()| Ok(db.insert(&key.0, value).map(drop)?)))
            })?;
            // The first opening reads sled's whole log. Done here, it does not hold up the switch.
            Ok(Drafts { journal, sled: Some(Database::open(&place.draft(RECORDS), cache_size)?) })
        };
        let thread = std::thread::Builder::new().name("store-compact".into()).spawn(write_drafts)?;
        Ok(Self { directory: directory.clone(), covered, cancelled, thread: Some(thread) })
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Adds the commits that were made meanwhile to the drafts. The store's own files stay as they are.
    pub(super) fn complete_drafts(&mut self, journal: &Journal) -> io::Result<Completed> {
        let drafts = self.thread.take().and_then(|thread| thread.join().ok());
        let mut drafts = drafts.ok_or_else(|| io::Error::other("its thread ended abruptly"))??;
        let mut old = File::open(self.directory.path(JOURNAL))?;
        let mut scope = Scope::Journal;
        if let Some(mut sled) = drafts.sled {
            let replayed = replay(EntryReader::new(&old, self.covered, journal.length)?, &mut sled);
            sled.close();
            replayed?;
            scope = Scope::BothCopies;
        }
        let added = journal.length - self.covered;
        old.seek(SeekFrom::Start(self.covered))?;
        if io::copy(&mut old.take(added), &mut drafts.journal)? != added {
            return Err(io::ErrorKind::InvalidData.into());
        }
        drafts.journal.sync_all()?;
        Ok(Completed { journal_length: drafts.journal.stream_position()?, scope })
    }
}

fn replay(mut entries: EntryReader<&File>, sled: &mut Database) -> io::Result<()> {
    while let Some(entry) = entries.next_entry()? {
        working_copy::apply(&sled.db, working_copy::durable_rows(&entry), entry.summary)?;
    }
    if entries.first_damage.is_some() {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(sled.sync_everything()?)
}

impl Drop for Compaction {
    fn drop(&mut self) {
        self.cancelled.store(true, Relaxed);
        if let Some(Ok(Ok(Drafts { sled: Some(sled), .. }))) = self.thread.take().map(JoinHandle::join) {
            sled.close();
        }
        for name in [JOURNAL, RECORDS] {
            // If this fails, the next start deletes the draft.
            let _ = directory::remove(&self.directory.draft(name));
        }
    }
}
