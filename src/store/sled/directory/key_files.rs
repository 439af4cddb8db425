//! `store.key` and its copy: the key that a store makes for itself when `store.keys` is not set.
//! The manifest holds the key's id, which shows which of the two files is right.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::config::{StoreKey, text};
use crate::store::engine::Damage;
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::seal::KeyId;
use crate::store::sled::directory::{self, CHECKPOINT, Directory, KEY, KEY_COPY};
use crate::store::sled::recovery::repairs::Repairs;
use crate::types::secret::random;

#[derive(PartialEq)]
enum KeyFile {
    Missing,
    Malformed,
    Holds(StoreKey),
}

/// The two files as they were found, each with its name.
pub(crate) struct KeyFiles([(&'static str, KeyFile); 2]);

impl KeyFiles {
    pub(crate) fn read(directory: &Directory) -> Result<Self, StoreError> {
        Ok(Self([(KEY, read_one(directory, KEY)?), (KEY_COPY, read_one(directory, KEY_COPY)?)]))
    }

    /// The store's own key. Only a new store, which has no manifest yet, gets a new key.
    pub(crate) fn key(
        &self,
        directory: &Directory,
        manifest: Option<&Manifest>,
    ) -> Result<StoreKey, StoreError> {
        let in_use = self.keys().find(|key| manifest.is_some_and(|manifest| is_listed(key, manifest)));
        match (in_use.or(self.keys().next()), &self.0) {
            (Some(key), _) => Ok(key.clone()),
            (None, [(_, KeyFile::Malformed), _]) => Err(directory.error(KEY, "it is not 32 bytes in base64")),
            (None, _) if manifest.is_some() => Err(StoreError::NoKey(directory.path(KEY))),
            (None, _) => Ok(StoreKey(random())),
        }
    }

    /// The files that do not hold `key`.
    pub(crate) fn damage(&self, key: &StoreKey) -> Vec<Damage> {
        let damage = |(name, file): &(&str, KeyFile)| match file {
            KeyFile::Holds(found) if found == key => None,
            KeyFile::Missing => Some(Damage::new(name, "it is missing")),
            _ => Some(Damage::new(name, "it does not hold the store's key")),
        };
        self.0.iter().filter_map(damage).collect()
    }

    /// Makes both files hold `key`.
    pub(crate) fn repair(
        &self,
        directory: &Directory,
        key: &StoreKey,
        repairs: &mut Repairs,
    ) -> Result<(), StoreError> {
        for damage in self.damage(key) {
            // A store that is being made or migrated has no checkpoint, and is not expected to have both.
            let is_damage = directory.has(&damage.file) || directory.has(CHECKPOINT);
            let kept = directory.set_aside(&damage.file)?;
            directory.write(&damage.file, format!("{}\n", BASE64.encode(key.0)).as_bytes())?;
            if is_damage {
                repairs.record(damage, &format!("it is written again from the other copy{kept}"));
            }
        }
        Ok(())
    }

    fn keys(&self) -> impl Iterator<Item = &StoreKey> {
        self.0.iter().filter_map(|(_, file)| if let KeyFile::Holds(key) = file { Some(key) } else { None })
    }
}

/// An operator who moves the key from `store.key` to `store.keys` wants it out of the directory, so
/// the copy goes too.
pub(crate) fn remove_unwanted_copy(
    directory: &Directory,
    configured: &[StoreKey],
    manifest: &Manifest,
) -> Result<(), StoreError> {
    if !directory.has(KEY)
        && let KeyFile::Holds(key) = read_one(directory, KEY_COPY)?
        && (configured.contains(&key) || !is_listed(&key, manifest))
    {
        directory::remove(&directory.path(KEY_COPY)).map_err(|error| directory.error(KEY_COPY, error))?;
    }
    Ok(())
}

/// The keys in the two files of the store in `path`, if there are any.
pub(crate) fn own_keys(path: &Path) -> Result<Vec<StoreKey>, StoreError> {
    Ok(KeyFiles::read(&Directory::new(path))?.keys().cloned().collect())
}

fn read_one(directory: &Directory, name: &str) -> Result<KeyFile, StoreError> {
    let Some(bytes) = directory.read(name)? else { return Ok(KeyFile::Missing) };
    Ok(text::decode(&bytes)
        .ok()
        .and_then(|text| text.parse().ok())
        .map_or(KeyFile::Malformed, KeyFile::Holds))
}

fn is_listed(key: &StoreKey, manifest: &Manifest) -> bool {
    manifest.keys.contains(&KeyId::of(key).to_hex())
}
