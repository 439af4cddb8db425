//! `manifest.json` and its copy. Each has a checksum, so that either can be repaired from the other.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{CHECKPOINT, Directory, FOREIGN, MANIFEST, MANIFEST_COPY};
use crate::config::text;
use crate::store::engine::Damage;
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::sled::recovery::repairs::Repairs;
use crate::store::sled::second_copy::checkpoint::Checkpoint;

/// The format version of the embedded store.
pub(crate) const FORMAT: u32 = 3;
/// The first format with a journal, a checkpoint, and a checksum and a copy of the manifest.
pub(crate) const JOURNAL_FORMAT: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(flatten)]
    manifest: Manifest,
    /// Format 1 has none.
    checksum: Option<u32>,
}

#[derive(PartialEq)]
enum ManifestFile {
    Missing,
    Damaged,
    Foreign,
    Whole(Manifest),
}

/// The two files as they were found.
pub(crate) struct ManifestFiles {
    main: ManifestFile,
    copy: ManifestFile,
}

impl ManifestFiles {
    /// Fails if either file is of a newer format.
    pub(crate) fn read(directory: &Directory) -> Result<Self, StoreError> {
        let mut main = read_one(directory, MANIFEST)?;
        let copy = read_one(directory, MANIFEST_COPY)?;
        // A checkpoint is first written after the migration, so this manifest is an outdated one.
        if matches!(&main, ManifestFile::Whole(manifest) if manifest.format < JOURNAL_FORMAT)
            && directory.has(CHECKPOINT)
        {
            main = ManifestFile::Damaged;
        }
        // This manifest is another store's, or dates from before the migration to format 3.
        if let (ManifestFile::Whole(one), ManifestFile::Whole(other)) = (&main, &copy)
            && other.first_sequence.is_some_and(|first| one.first_sequence != Some(first))
            && Checkpoint::read(directory)?.is_some_and(|checkpoint| other.owns(checkpoint))
        {
            main = ManifestFile::Foreign;
        }
        Ok(Self { main, copy })
    }

    /// `None` if both files are missing.
    pub(crate) fn manifest(&self, directory: &Directory) -> Result<Option<Manifest>, StoreError> {
        match (&self.main, &self.copy) {
            (ManifestFile::Whole(manifest), _) | (_, ManifestFile::Whole(manifest)) => {
                Ok(Some(manifest.clone()))
            }
            (ManifestFile::Missing, ManifestFile::Missing) => Ok(None),
            _ => {
                Err(directory
                    .error(MANIFEST, "it is damaged, and has no good copy; restore it from a backup"))
            }
        }
    }

    pub(crate) fn damage(&self) -> Vec<Damage> {
        if matches!(&self.main, ManifestFile::Whole(manifest) if manifest.format < JOURNAL_FORMAT) {
            return Vec::new();
        }
        let damage = |(name, file): (&str, &ManifestFile)| match file {
            ManifestFile::Missing => Some(Damage::new(name, "it is missing")),
            ManifestFile::Damaged => Some(Damage::new(name, "it is damaged")),
            ManifestFile::Foreign => Some(Damage::new(name, FOREIGN)),
            ManifestFile::Whole(_) => None,
        };
        [(MANIFEST, &self.main), (MANIFEST_COPY, &self.copy)].into_iter().filter_map(damage).collect()
    }

    /// Makes both files hold `manifest`. They can also differ after a crash, which is no damage.
    pub(crate) fn repair(
        &self,
        directory: &Directory,
        manifest: &Manifest,
        repairs: &mut Repairs,
    ) -> Result<(), StoreError> {
        if manifest.format < JOURNAL_FORMAT || self.main == self.copy {
            return Ok(());
        }
        for damage in self.damage() {
            let kept = directory.set_aside(&damage.file)?;
            repairs.record(damage, &format!("it is written again from the other copy{kept}"));
        }
        save(directory, manifest)
    }
}

/// The copy is written first, so the change takes effect when `manifest.json` is replaced.
pub(crate) fn save(directory: &Directory, manifest: &Manifest) -> Result<(), StoreError> {
    let stored = Stored { manifest: manifest.clone(), checksum: checksum(manifest) };
    let text = serde_json::to_string_pretty(&stored).map_err(StoreError::unavailable)? + "\n";
    [MANIFEST_COPY, MANIFEST].into_iter().try_for_each(|name| directory.write(name, text.as_bytes()))
}

fn read_one(directory: &Directory, name: &str) -> Result<ManifestFile, StoreError> {
    let Some(bytes) = directory.read(name)? else { return Ok(ManifestFile::Missing) };
    let json: Value = serde_json::from_str(&text::decode(&bytes).unwrap_or_default()).unwrap_or_default();
    if let Ok(Stored { manifest, checksum: found }) = Stored::deserialize(&json) {
        if manifest.format == 1 && found.is_none() {
            return Ok(ManifestFile::Whole(manifest));
        }
        // If the checksum fits a known format, another number in `format` is a flipped bit.
        let fits = |format: &u32| found == checksum(&Manifest { format: *format, ..manifest.clone() });
        if let Some(format) = (JOURNAL_FORMAT..=FORMAT).find(fits) {
            return Ok(if manifest.format == format {
                ManifestFile::Whole(manifest)
            } else {
                ManifestFile::Damaged
            });
        }
    }
    // A newer format may have changed every other field.
    match u32::deserialize(&json["format"]) {
        Ok(found) if found > FORMAT => Err(StoreError::TooNew { found, known: FORMAT }),
        _ => Ok(ManifestFile::Damaged),
    }
}

fn checksum(manifest: &Manifest) -> Option<u32> {
    serde_json::to_vec(manifest).ok().map(|json| crc32fast::hash(&json))
}
