//! Checking the files of a store that is open, while commits go on.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::engine::Damage;
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::sled::directory::key_files::KeyFiles;
use crate::store::sled::directory::manifest_files::ManifestFiles;
use crate::store::sled::directory::{CHECKPOINT, Directory, JOURNAL, RECORDS, TOKEN_DATABASE};
use crate::store::sled::read_handles::{ReadHandles, closed};
use crate::store::sled::second_copy::checkpoint::Checkpoint;
use crate::store::sled::second_copy::journal::LiveRecords;
use crate::store::sled::working_copy;
use crate::store::sled::working_copy::database::{self, catching_panics};
use crate::store::summary::Summary;

pub(crate) struct Verification {
    journal: io::Result<File>,
    length: u64,
    summary: Summary,
    damage: Vec<Damage>,
    /// The writer adds the key of each record that it changes while the check runs. sled and the
    /// part of the journal that is checked may differ in those.
    pub changed: Arc<Mutex<HashSet<Key>>>,
}

impl Verification {
    /// Checks the small files. This runs on the writer's thread, so that none of them is being written.
    pub(crate) fn begin(
        directory: &Directory,
        uses_own_key: bool,
        length: u64,
        summary: Summary,
        handles: &ReadHandles,
    ) -> Result<Self, StoreError> {
        let mut damage = ManifestFiles::read(directory)?.damage();
        if uses_own_key {
            let files = KeyFiles::read(directory)?;
            let manifest = handles.manifest.lock().clone();
            damage.extend(files.damage(&files.key(directory, Some(&manifest))?));
        }
        if Checkpoint::read(directory)? != Some(summary) {
            damage.push(Damage::new(CHECKPOINT, "it is missing or damaged"));
        }
        if working_copy::is_missing(directory) {
            damage.push(Damage::new(RECORDS, "it is missing or empty"));
        }
        let journal = File::open(directory.path(JOURNAL));
        Ok(Self { journal, length, summary, damage, changed: Arc::default() })
    }

    /// Reads the whole journal, and compares each record with sled's.
    pub(crate) fn finish(self, handles: &ReadHandles) -> Result<Vec<Damage>, StoreError> {
        let Self { journal, length, summary, mut damage, changed } = self;
        let db = handles.records.handle().ok_or_else(closed)?;
        let manifest = handles.manifest.lock().clone();
        let mut different = HashSet::new();
        let compared = journal
            .and_then(|file| LiveRecords::read(file, length, Some(summary))?.unless_foreign(&manifest))
            .and_then(|journal| {
                journal.for_each(|key, value| {
                    if !catching_panics(|| db.get(&key.0)).is_ok_and(|found| found.as_deref() == Some(value))
                    {
                        different.insert(key.clone());
                    }
                    Ok(())
                })?;
                Ok(journal)
            });
        let journal = compared.inspect_err(|error| damage.push(Damage::new(JOURNAL, error))).ok();
        let error = working_copy::for_each_record(&db, |key, _| {
            let key = Key(key.into());
            if journal.as_ref().is_some_and(|journal| !journal.contains(&key)) {
                different.insert(key);
            }
            Ok(())
        });
        let different = different.difference(&changed.lock()).count();
        if let Some(error) = error.map_err(StoreError::unavailable)? {
            damage.push(Damage::new(RECORDS, database::describe(&error)));
        } else if different > 0 {
            damage
                .push(Damage::new(RECORDS, format!("{different} of its records differ from the journal's")));
        }
        if let Some(tokens) = handles.tokens.handle() {
            let error = database::for_each_row(&tokens, |_, _| Ok(())).map_err(StoreError::unavailable)?;
            damage.extend(error.map(|error| Damage::new(TOKEN_DATABASE, database::describe(&error))));
        }
        Ok(damage)
    }
}
