//! Backups: the records of each backed-up table as of one moment, still sealed, in one file.
//!
//! The file is the line `wixgate backup 1`, and then a snapshot in the format of [`super::entries`].
//! The snapshot's first entry has one row, which holds the store's manifest as JSON.

use std::collections::HashMap;
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::entries::{EntryReader, Kind, SnapshotWriter};
use super::key::Key;
use super::manifest::Manifest;
use super::seal::Keyring;
use super::summary::{Summary, Totals};
use super::{
    EVENTS, Expiring, FAILED, INSTALLS, Install, JOBS, Job, JobId, Loss, RECEIPTS, RETRIES, Receipt, Retry,
    SEEN, SETTINGS, StoreError, is_backed_up, postgres, sled, table_name,
};
use crate::config::{Config, Place, StoreKey};
use crate::types::id::InstanceId;

/// How every backup starts, whatever its format version.
pub(crate) const PREFIX: &[u8] = b"wixgate backup ";
const FIRST_LINE: &[u8] = b"wixgate backup 1\n";
const MANIFEST_KEY: &[u8] = &[0];

#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupError {
    #[error("it is a backup from a newer wixgate; upgrade wixgate")]
    TooNew,
    /// The damage is at its start, so nothing says whose backup it is.
    #[error("{0}")]
    Unusable(FileDamage),
    #[error("it is a backup of the app {0}, not of the one in app.id")]
    OtherApp(String),
    #[error(
        "the backup is sealed with a key (id {0}) that is missing; add that key to store.keys. \
         If the store made its own key, it is the text of store.key in that store's directory"
    )]
    WrongKey(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The first thing that is wrong with a backup's file.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum FileDamage {
    #[error("the backup is damaged near byte {0}")]
    At(u64),
    #[error("the backup is cut short, or damaged at its end")]
    CutShort,
}

/// What a backup holds.
#[derive(Default)]
pub(crate) struct Contents {
    pub installations: u64,
    pub other_records: u64,
    /// The table and name of each record that could not be opened.
    pub unreadable: Vec<String>,
    /// What the store had lost before the backup was taken.
    pub losses: Vec<Loss>,
    /// Set if some of the file could not be read.
    pub damage: Option<FileDamage>,
}

/// A record of a backup, opened.
pub(crate) enum Record {
    Install(InstanceId, Install),
    Job { id: JobId, failed: bool, job: Job },
    Named(NamedRecord),
}

/// A record of one of the tables that an export leaves out, with its name.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum NamedRecord {
    Seen(Vec<u8>, Expiring),
    Receipt(Vec<u8>, Receipt),
    Setting(Vec<u8>, Value),
}

/// Writes a backup of the store. It takes no lock, and a running server is not held up.
pub(crate) async fn write(config: &Config, mut out: impl Write) -> Result<Contents, BackupError> {
    out.write_all(FIRST_LINE)?;
    let mut snapshot = SnapshotWriter::new(out, Summary::default());
    let contents = match &config.store.place {
        Place::Sled { path, .. } => {
            let journal = JournalRecords::read(path, config)?;
            let mut contents = Contents::start(journal.manifest.clone(), &mut snapshot)?;
            journal.for_each_row(|key, sealed| contents.copy(key, sealed, &journal.keys, &mut snapshot))?;
            contents
        }
        Place::Postgres { url } => {
            let keys = Keyring::new(&config.store.keys)?;
            let (manifest, mut records) = postgres::read_for_backup(url).await?;
            let mut contents = Contents::start(manifest, &mut snapshot)?;
            let mut retries = Retries::default();
            records.seek(RETRIES.tag);
            while let Some(page) = records.next_page().await? {
                page.iter().for_each(|(key, sealed)| retries.note(key, sealed, &keys));
            }
            records.seek(0);
            while let Some(page) = records.next_page().await? {
                for (key, sealed) in &page {
                    let updated = retries.updated(key, sealed, &keys);
                    contents.copy(key, updated.as_ref().unwrap_or(sealed), &keys, &mut snapshot)?;
                }
            }
            contents
        }
    };
    snapshot.finish()?;
    Ok(contents)
}

/// The records of an embedded store, read from its journal. That writes nothing to the store's disk.
pub(crate) struct JournalRecords {
    manifest: Manifest,
    keys: Keyring,
    records: sled::LiveRecords,
    retries: Retries,
}

impl JournalRecords {
    /// `Some` if the disk may be too full for the store to be opened, and the journal needs no repair.
    pub(crate) fn if_disk_is_full(config: &Config) -> Option<Self> {
        let Place::Sled { path, .. } = &config.store.place else { return None };
        sled::is_short_of_space(path).then(|| Self::read(path, config).ok())?
    }

    /// Shows `visit` each record that a backup would hold, installations first.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Record) -> io::Result<()>) -> io::Result<Contents> {
        let mut contents = Contents { losses: self.manifest.losses.clone(), ..Contents::default() };
        self.for_each_row(|key, sealed| {
            let record = is_backed_up(key.table()).then(|| contents.open(key, sealed, &self.keys));
            record.flatten().map_or(Ok(()), &mut visit)
        })?;
        Ok(contents)
    }

    fn read(path: &Path, config: &Config) -> Result<Self, BackupError> {
        let (manifest, keys, records) = sled::read_for_backup(path, &config.app.id, &config.store.keys)?;
        let mut retries = Retries::default();
        records.for_each(|key, sealed| {
            retries.note(key, sealed, &keys);
            Ok(())
        })?;
        Ok(Self { manifest, keys, records, retries })
    }

    fn for_each_row(&self, mut visit: impl FnMut(&Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        self.records.for_each(|key, sealed| {
            visit(key, self.retries.updated(key, sealed, &self.keys).as_deref().unwrap_or(sealed))
        })
    }
}

/// The store's [`RETRIES`], by the key of their webhook. A backup holds each as part of that webhook's job.
#[derive(Default)]
struct Retries(HashMap<Key, Retry>);

impl Retries {
    fn note(&mut self, key: &Key, sealed: &[u8], keys: &Keyring) {
        if key.table() == RETRIES.tag
            && let Some(json) = keys.open(key, sealed.to_vec())
            && let Ok(retry) = serde_json::from_slice(&json)
        {
            self.0.insert(EVENTS.key(key.name()), retry);
        }
    }

    /// The row as its latest attempt left it, if it is a webhook that has been retried.
    fn updated(&self, key: &Key, sealed: &[u8], keys: &Keyring) -> Option<Vec<u8>> {
        let retry = self.0.get(key)?;
        let mut job = serde_json::from_slice(&keys.open(key, sealed.to_vec())?).ok()?;
        retry.apply_to(&mut job);
        keys.seal(key, serde_json::to_vec(&job).ok()?)
    }
}

/// Reads the records of a backup, installations first. It steps over damage, and notes the first.
pub(crate) struct Reader<R> {
    entries: EntryReader<R>,
    keys: Keyring,
    totals: Totals,
    contents: Contents,
}

impl<R: Read + Seek> Reader<R> {
    /// The records are opened with the keys of the store that `config` names.
    pub(crate) fn new(input: R, config: &Config) -> Result<Self, BackupError> {
        let keys = match &config.store.place {
            Place::Sled { path, .. } if config.store.keys.is_empty() => sled::own_keys(path)?,
            _ => config.store.keys.clone(),
        };
        Self::with_keys(input, &config.app.id, &keys)
    }

    fn with_keys(mut input: R, app_id: &str, keys: &[StoreKey]) -> Result<Self, BackupError> {
        let length = input.seek(io::SeekFrom::End(0))?;
        let mut first_line = [0; FIRST_LINE.len()];
        input.rewind()?;
        input.read_exact(&mut first_line).map_err(|_| BackupError::Unusable(FileDamage::CutShort))?;
        match first_line.strip_prefix(PREFIX) {
            Some(b"1\n") => {}
            Some([b'2'..=b'9', b'\n'] | [b'1'..=b'9', b'0'..=b'9']) => return Err(BackupError::TooNew),
            _ => return Err(BackupError::Unusable(FileDamage::At(0))),
        }
        let start = FIRST_LINE.len() as u64;
        let mut totals = Totals::default();
        let mut entries = EntryReader::new(input, start, length)?;
        let manifest = entries.next_entry()?.and_then(|entry| {
            let json = entry.rows().next().filter(|row| row.key == MANIFEST_KEY)?.value?;
            totals.add(MANIFEST_KEY, json);
            serde_json::from_slice::<Manifest>(json).ok()
        });
        let manifest = manifest.ok_or(BackupError::Unusable(FileDamage::At(start)))?;

        let keys = Keyring::new(keys).map_err(|_| BackupError::WrongKey(manifest.keys.join(", ")))?;
        manifest.check(app_id, &keys).map_err(|error| match error {
            StoreError::OtherApp(id) => BackupError::OtherApp(id),
            StoreError::WrongKey(id) => BackupError::WrongKey(id),
            other => other.into(),
        })?;
        Ok(Self {
            entries,
            keys,
            totals,
            contents: Contents { losses: manifest.losses, ..Contents::default() },
        })
    }

    /// Opens every record, to count them and to find any damage.
    pub(crate) fn read_to_end(mut self) -> Result<Contents, BackupError> {
        while self.next_records()?.is_some() {}
        Ok(self.contents)
    }

    /// The next few records, or `None` at the end of the backup.
    pub(crate) fn next_records(&mut self) -> Result<Option<Vec<Record>>, BackupError> {
        let Some(entry) = self.entries.next_entry()? else {
            self.contents.damage.get_or_insert(FileDamage::CutShort);
            return Ok(None);
        };
        self.contents.damage = self.entries.first_damage.map(FileDamage::At);
        if entry.kind == Kind::Commit {
            let is_last = self.entries.next_entry()?.is_none() && self.entries.first_damage.is_none();
            if !is_last || entry.summary.totals != self.totals {
                self.contents.damage.get_or_insert(FileDamage::At(entry.end));
            }
            return Ok(None);
        }
        let mut records = Vec::new();
        for (key, sealed) in entry.rows().filter_map(|row| Some((row.key, row.value?))) {
            self.totals.add(key, sealed);
            records.extend(self.contents.open(&Key(key.to_vec()), sealed, &self.keys));
        }
        Ok(Some(records))
    }
}

impl Contents {
    fn start(manifest: Manifest, snapshot: &mut SnapshotWriter<impl Write>) -> io::Result<Self> {
        snapshot.push(MANIFEST_KEY, &serde_json::to_vec(&manifest)?)?;
        snapshot.end_entry()?;
        Ok(Self { losses: manifest.losses, ..Self::default() })
    }

    /// Adds a stored row to the backup, if its table belongs in one.
    fn copy(
        &mut self,
        key: &Key,
        sealed: &[u8],
        keys: &Keyring,
        snapshot: &mut SnapshotWriter<impl Write>,
    ) -> io::Result<()> {
        if !is_backed_up(key.table()) {
            return Ok(());
        }
        self.open(key, sealed, keys);
        snapshot.push(&key.0, sealed)
    }

    /// Opens a record, and counts it.
    fn open(&mut self, key: &Key, sealed: &[u8], keys: &Keyring) -> Option<Record> {
        let record = keys.open(key, sealed.to_vec()).and_then(|json| Record::parse(key, &json));
        match record {
            Some(Record::Install(..)) => self.installations += 1,
            Some(_) => self.other_records += 1,
            None => self.unreadable.push(format!("{} {}", table_name(key.table()), key.printable_name())),
        }
        record
    }
}

impl Record {
    fn parse(key: &Key, json: &[u8]) -> Option<Self> {
        let table = key.table();
        let name = key.name();
        Some(if table == INSTALLS.tag {
            Self::Install(InstanceId::from_slice(name)?, serde_json::from_slice(json).ok()?)
        } else if [JOBS.tag, EVENTS.tag, FAILED.tag].contains(&table) {
            let job = serde_json::from_slice(json).ok()?;
            Self::Job { id: JobId::from_slice(name)?, failed: table == FAILED.tag, job }
        } else if table == SEEN.tag {
            Self::Named(NamedRecord::Seen(name.into(), serde_json::from_slice(json).ok()?))
        } else if table == RECEIPTS.tag {
            Self::Named(NamedRecord::Receipt(name.into(), serde_json::from_slice(json).ok()?))
        } else if table == SETTINGS.tag {
            Self::Named(NamedRecord::Setting(name.into(), serde_json::from_slice(json).ok()?))
        } else {
            return None;
        })
    }
}

/// A backup reads back whole. With `bytes` written over any part of it, it is found damaged or is unchanged.
#[cfg(feature = "demo")]
#[allow(clippy::unwrap_used)]
pub(crate) fn fuzz(bytes: &[u8]) {
    let keys = [StoreKey([7; 32])];
    let keyring = Keyring::new(&keys).unwrap();
    let key = SETTINGS.key(bytes);
    let mut whole = FIRST_LINE.to_vec();
    let mut snapshot = SnapshotWriter::new(&mut whole, Summary::default());
    let mut contents = Contents::start(Manifest::new(1, "app", &keyring), &mut snapshot).unwrap();
    contents.copy(&key, &keyring.seal(&key, b"1".into()).unwrap(), &keyring, &mut snapshot).unwrap();
    snapshot.finish().unwrap();
    let read = |file: &[u8]| {
        let contents = Reader::with_keys(io::Cursor::new(file), "app", &keys).and_then(Reader::read_to_end);
        contents.ok().filter(|contents| contents.damage.is_none()).map(|contents| contents.other_records)
    };
    assert_eq!(read(&whole), Some(1));

    let mut changed = whole.clone();
    let start = crc32fast::hash(bytes) as usize % whole.len();
    changed.splice(start..whole.len().min(start + bytes.len()), bytes.iter().copied());
    assert_eq!(read(&changed).is_some(), changed == whole);
    read(&[FIRST_LINE, bytes].concat());
}
