//! The store's identity: its format, app and keys. They decide whether a directory holds a store that
//! this gateway may open, or none yet. A refusal changes nothing.

use super::key_files::{self, KeyFiles};
use super::manifest_files::{self, FORMAT, ManifestFiles};
use crate::config::StoreKey;
use crate::store::error::StoreError;
use crate::store::manifest::{Manifest, random_first_sequence};
use crate::store::seal::Keyring;
use crate::store::sled::directory::{self, CHECKPOINT, Directory, JOURNAL, MANIFEST, RECORDS};
use crate::store::sled::recovery::repairs::Repairs;
use crate::store::sled::second_copy::journal::{self, JournalScan};
use crate::store::summary::Summary;
use crate::telemetry::observer;

/// Checks the store's format, app and keys, and repairs the files that hold them. In a directory
/// with no store, it starts one.
pub(crate) fn check_or_create(
    directory: &Directory,
    app_id: &str,
    configured: &[StoreKey],
    repairs: &mut Repairs,
) -> Result<(Manifest, Keyring), StoreError> {
    let manifest_files = ManifestFiles::read(directory)?;
    let found = manifest_files.manifest(directory)?;
    if found.is_none() && has_held_records(directory)? {
        return Err(directory.error(MANIFEST, "it is missing; restore it from a backup"));
    }
    let key_files = configured.is_empty().then(|| KeyFiles::read(directory)).transpose()?;
    let own_key = key_files.as_ref().map(|files| files.key(directory, found.as_ref())).transpose()?;
    let keys = Keyring::new(own_key.as_ref().map_or(configured, std::slice::from_ref))?;
    let manifest = found.clone().unwrap_or_else(|| Manifest {
        first_sequence: Some(random_first_sequence()),
        ..Manifest::new(FORMAT, app_id, &keys)
    });
    manifest.check(app_id, &keys)?;

    match key_files.zip(own_key) {
        Some((files, key)) => files.repair(directory, &key, repairs)?,
        None => key_files::remove_unwanted_copy(directory, configured, &manifest)?,
    }
    match found {
        Some(_) => manifest_files.repair(directory, &manifest, repairs)?,
        None => create(directory, &manifest)?,
    }
    Ok((manifest, keys))
}

/// The journal comes before the manifest, so that a manifest without one always means damage.
fn create(directory: &Directory, manifest: &Manifest) -> Result<(), StoreError> {
    let empty = Summary { sequence: manifest.first_sequence.unwrap_or_default(), ..Summary::default() };
    let draft = journal::write_draft(directory, empty, |_| Ok(()));
    draft.and_then(|_| directory.install_draft(JOURNAL)).map_err(|error| directory.error(JOURNAL, error))?;
    manifest_files::save(directory, manifest)?;
    // The directory's own entry must be on disk too. Its parent may not be ours to read.
    let _ = directory::sync(&directory.path(".."));
    // In development, a new store is usual.
    if observer::is_set() {
        return Ok(());
    }
    tracing::warn!(
        "made a new, empty store in {}; if you had one, check store.path and that its volume is mounted",
        std::path::absolute(directory.path("")).unwrap_or_else(|_| directory.path("")).display()
    );
    Ok(())
}

/// A crash while a store is being made can leave an empty journal, but nothing more.
fn has_held_records(directory: &Directory) -> Result<bool, StoreError> {
    if directory.has(RECORDS) || directory.has(CHECKPOINT) {
        return Ok(true);
    }
    if !directory.has(JOURNAL) {
        return Ok(false);
    }
    let journal = JournalScan::read(directory, |_| Ok(()))?;
    let is_unused = journal.whole.is_some_and(|(first, last)| first == last);
    Ok(!(is_unused && journal.summary(None).is_ok_and(|summary| summary.totals.records == 0)))
}
