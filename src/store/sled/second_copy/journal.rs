//! The journal: the second copy of every durable record, in a file that only grows.
//!
//! It starts with a snapshot, and then has one entry for each write. An entry is on disk before sled
//! is given the same write, so sled is never ahead of a whole journal, and at most one write behind.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Read, Seek};
use std::os::unix::fs::FileExt;

use crate::store::entries::{Entry, EntryReader, Kind, SnapshotWriter};
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::manifest::Manifest;
use crate::store::sled::directory::{self, Directory, FOREIGN, JOURNAL};
use crate::store::summary::{Summary, Totals};

/// The journal, open for appending.
pub(crate) struct Journal {
    file: File,
    pub length: u64,
}

impl Journal {
    /// Drops whatever follows the first `length` bytes: the start of an entry that a crash cut off.
    pub(crate) fn open(directory: &Directory, length: u64) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).open(directory.path(JOURNAL))?;
        if file.metadata()?.len() > length {
            file.set_len(length)?;
            file.sync_all()?;
        }
        Ok(Self { file, length })
    }

    /// The entry is on disk when this returns.
    pub(crate) fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        let written = self.file.write_all_at(entry, self.length).and_then(|()| self.file.sync_data());
        match written {
            Ok(()) => self.length += entry.len() as u64,
            // After a failed fsync the kernel may still show bytes that never reach the disk.
            Err(_) => drop(self.file.set_len(self.length)),
        }
        written
    }
}

/// Writes the draft of a new journal, whose snapshot holds the records that `fill` pushes. Fails with
/// `InvalidData` unless they add up to `summary`.
pub(crate) fn write_draft(
    directory: &Directory,
    summary: Summary,
    fill: impl FnOnce(&mut SnapshotWriter<BufWriter<&File>>) -> io::Result<()>,
) -> io::Result<File> {
    let file = directory.create_draft(JOURNAL)?;
    let mut snapshot = SnapshotWriter::new(BufWriter::with_capacity(256 * 1024, &file), summary);
    fill(&mut snapshot)?;
    if snapshot.finish()? != summary.totals {
        return Err(damaged("the records do not add up to their totals"));
    }
    file.sync_all().map(|()| file)
}

/// What a reading of the whole journal found.
#[derive(Default)]
pub(crate) struct JournalScan {
    /// The sequence numbers of the snapshot, and of the last write before any damage. `None` if the
    /// snapshot itself is not whole.
    pub whole: Option<(u64, u64)>,
    /// The last entry that could be read, even if it follows damage.
    pub last: Option<Entry>,
    /// Where the first damage is that has entries after it. Bytes that only trail the last entry
    /// are what a crash leaves.
    damaged_at: Option<u64>,
    exists: bool,
    /// If this is set, the rest is as if there were no journal.
    pub is_foreign: bool,
}

impl JournalScan {
    /// Reads the journal in `directory`, and shows `visit` each entry that can be read.
    pub(crate) fn read(
        directory: &Directory,
        visit: impl FnMut(&Entry) -> io::Result<()>,
    ) -> Result<Self, StoreError> {
        let read = || match File::open(directory.path(JOURNAL)) {
            Ok(file) => Self::read_file(&file, file.metadata()?.len(), visit),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error),
        };
        read().map_err(|error| directory.error(JOURNAL, error))
    }

    fn read_file(
        file: impl Read + Seek,
        length: u64,
        mut visit: impl FnMut(&Entry) -> io::Result<()>,
    ) -> io::Result<Self> {
        let mut entries = EntryReader::new(file, 0, length)?;
        let mut found = Self { exists: true, ..Self::default() };
        loop {
            let start = found.length();
            let entry = match entries.next_entry() {
                Ok(Some(entry)) => entry,
                Ok(None) => return Ok(found),
                Err(error)
                    if directory::is_bad_sector(&error) || error.kind() == io::ErrorKind::UnexpectedEof =>
                {
                    return Ok(Self { damaged_at: found.damaged_at.or(Some(start)), ..found });
                }
                Err(error) => return Err(error),
            };
            found.damaged_at = found.damaged_at.or(entries.first_damage);
            let sequence = entry.summary.sequence;
            match (found.whole, entry.kind) {
                _ if found.damaged_at.is_some() => {}
                (None, Kind::Snapshot) => {}
                (None, Kind::Commit) if entry.rows().next().is_none() => {
                    found.whole = Some((sequence, sequence))
                }
                (Some((first, last)), Kind::Commit) if last.checked_add(1) == Some(sequence) => {
                    found.whole = Some((first, sequence));
                }
                _ => found.damaged_at = Some(start),
            }
            visit(&entry)?;
            found.last = Some(entry);
        }
    }

    /// Forgets what was read, if the journal is not of this manifest's store.
    pub(crate) fn unless_foreign(self, manifest: &Manifest) -> Self {
        if self.last.as_ref().is_none_or(|last| manifest.owns(last.summary)) {
            return self;
        }
        Self { is_foreign: true, ..Self::default() }
    }

    /// Where the last entry ends.
    pub(crate) fn length(&self) -> u64 {
        self.last.as_ref().map_or(0, |entry| entry.end)
    }

    /// The state that the journal leads to, or why it cannot be relied on. It must reach at least
    /// as far as `known`, which is a state that the store is known to have had.
    pub(crate) fn summary(&self, known: Option<Summary>) -> Result<Summary, String> {
        match (self.damaged_at, self.whole.and(self.last.as_ref())) {
            _ if self.is_foreign => Err(FOREIGN.into()),
            _ if !self.exists => Err("it is missing".into()),
            (Some(position), _) => Err(format!("it is damaged at byte {position}")),
            (None, Some(last)) if known.is_none_or(|known| known.sequence <= last.summary.sequence) => {
                Ok(last.summary)
            }
            (None, _) => Err(format!("it is damaged or cut short at byte {}", self.length())),
        }
    }
}

/// The records that a journal leads to. Only their keys are held in memory.
pub(crate) struct LiveRecords {
    file: File,
    /// Where each record's value ends, and its length.
    index: BTreeMap<Key, (u64, u32)>,
    pub(crate) summary: Summary,
}

impl LiveRecords {
    /// Reads the first `length` bytes of a journal. Fails with `InvalidData` if they are damaged, or
    /// do not reach as far as `known`.
    pub(crate) fn read(file: File, length: u64, known: Option<Summary>) -> io::Result<Self> {
        let mut index = BTreeMap::new();
        let scan = JournalScan::read_file(&file, length, |entry| {
            for row in entry.rows() {
                match row.value {
                    Some(value) => index.insert(Key(row.key.into()), (row.end, value.len() as u32)),
                    None => index.remove(&Key(row.key.into())),
                };
            }
            Ok(())
        })?;
        Ok(Self { summary: scan.summary(known).map_err(damaged)?, file, index })
    }

    /// Shows `visit` each record, in the order of the keys.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut value = Vec::new();
        let mut totals = Totals::default();
        for (key, (end, length)) in &self.index {
            value.resize(*length as usize, 0);
            self.file.read_exact_at(&mut value, end - u64::from(*length))?;
            totals.add(&key.0, &value);
            visit(key, &value)?;
        }
        if totals == self.summary.totals {
            Ok(())
        } else {
            Err(damaged("its records do not add up to its totals"))
        }
    }

    /// Fails with `InvalidData` if these are the records of another store than the manifest's.
    pub(crate) fn unless_foreign(self, manifest: &Manifest) -> io::Result<Self> {
        if manifest.owns(self.summary) { Ok(self) } else { Err(damaged(FOREIGN)) }
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.index.contains_key(key)
    }
}

fn damaged(problem: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.into())
}

/// A journal with `bytes` written over any part of it is relied on only if all its entries are intact.
#[cfg(feature = "demo")]
#[allow(clippy::unwrap_used)]
pub(crate) fn fuzz(bytes: &[u8]) {
    use crate::store::entries::{self, EntryBuilder};

    entries::fuzz(bytes);
    let mut whole = Vec::new();
    let mut summary = Summary::default();
    SnapshotWriter::new(&mut whole, summary).finish().unwrap();
    for key in [b"first", b"other"] {
        let mut entry = EntryBuilder::default();
        entry.push(key, Some(bytes));
        summary.totals.add(key, bytes);
        summary.sequence += 1;
        whole.extend(entry.finish(Kind::Commit, summary).unwrap());
    }
    let read = |file: &[u8]| {
        let scan = JournalScan::read_file(io::Cursor::new(file), file.len() as u64, |_| Ok(()));
        scan.unwrap().summary(Some(summary))
    };
    assert_eq!(read(&whole), Ok(summary));

    let mut changed = whole.clone();
    let start = crc32fast::hash(bytes) as usize % whole.len();
    changed.iter_mut().skip(start).zip(bytes).for_each(|(old, new)| *old = *new);
    assert_eq!(read(&changed).is_ok(), changed == whole);
    assert!(read(&whole[..start]).is_err());
}
