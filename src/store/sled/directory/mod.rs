//! The store's directory: the names in it, its lock, and changing a file safely.
//!
//! A file or folder is made as a draft under another name and then renamed into place, so that a
//! crash leaves none half-made.

pub(super) mod identity;
pub(super) mod key_files;
pub(super) mod manifest_files;

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::store::error::StoreError;
use crate::types::clock::Clock;

pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const MANIFEST_COPY: &str = "manifest.json.copy";
pub(crate) const KEY: &str = "store.key";
pub(crate) const KEY_COPY: &str = "store.key.copy";
pub(crate) const JOURNAL: &str = "journal";
pub(crate) const CHECKPOINT: &str = "checkpoint";
pub(crate) const RECORDS: &str = "sled";
pub(crate) const TOKEN_DATABASE: &str = "tokens";
/// A temporary sled, in which what is left of two damaged copies is put together.
pub(crate) const SALVAGE: &str = "salvage";
const DAMAGED: &str = "damaged";
const ALL: [&str; 9] =
    [MANIFEST, MANIFEST_COPY, JOURNAL, CHECKPOINT, RECORDS, TOKEN_DATABASE, SALVAGE, KEY, KEY_COPY];

/// What is wrong with a file whose writes are not numbered as the manifest says.
pub(crate) const FOREIGN: &str = "it belongs to another store";

/// Of each damaged file, `damaged/` keeps the first copy and this many of the latest.
const LATEST_KEPT: usize = 2;

#[derive(Clone)]
pub(crate) struct Directory(PathBuf);

/// Keeps other processes out of the directory for as long as it lives.
pub(crate) struct Lock(File);

impl Directory {
    pub(crate) fn new(path: &Path) -> Self {
        Self(path.into())
    }

    /// Creates the directory if it is not there.
    pub(crate) fn lock(&self) -> Result<Lock, StoreError> {
        let handle = create_private(&self.0).and_then(|()| File::open(&self.0));
        let handle = handle.map_err(|error| self.error("", error))?;
        match handle.try_lock() {
            Ok(()) => Ok(Lock(handle)),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(self.0.clone())),
            Err(TryLockError::Error(error)) => Err(self.error("", error)),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn draft(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.new"))
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    /// `None` if there is no such file.
    pub(crate) fn read(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match fs::read(self.path(name)) {
            Ok(bytes) => Ok(Some(bytes)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            // A bad sector is damage like any other.
            Err(error) if is_bad_sector(&error) => Ok(Some(Vec::new())),
            Err(error) => Err(self.error(name, error)),
        }
    }

    /// Replaces a small file. It is on disk when this returns.
    pub(crate) fn write(&self, name: &str, bytes: &[u8]) -> Result<(), StoreError> {
        let write = || {
            let mut draft = self.create_draft(name)?;
            draft.write_all(bytes)?;
            draft.sync_all()?;
            self.install_draft(name)
        };
        write().map_err(|error| self.error(name, error))
    }

    pub(crate) fn create_draft(&self, name: &str) -> io::Result<File> {
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(self.draft(name))
    }

    /// Renames a draft into place. The draft must be on disk already.
    pub(crate) fn install_draft(&self, name: &str) -> io::Result<()> {
        fs::rename(self.draft(name), self.path(name))?;
        sync(&self.0)
    }

    /// Deletes the drafts that a crash or a failure left behind.
    pub(crate) fn remove_drafts(&self) -> Result<(), StoreError> {
        ALL.into_iter()
            .try_for_each(|name| remove(&self.draft(name)).map_err(|error| self.error(name, error)))
    }

    /// Keeps a damaged file or folder in `damaged/`, and returns a few words that say where. A folder
    /// is moved. A file also keeps its name until it is replaced, so that a crash never leaves neither.
    pub(crate) fn set_aside(&self, name: &str) -> Result<String, StoreError> {
        self.set_aside_as(name, name)
    }

    /// Like [`Self::set_aside`], for when both copies were damaged. The file may then hold records that
    /// nothing else has, so it gets a label of its own, and later ordinary repairs do not delete it.
    pub(crate) fn set_aside_after_salvage(&self, name: &str) -> Result<String, StoreError> {
        self.set_aside_as(name, &format!("{name}.salvaged"))
    }

    fn set_aside_as(&self, name: &str, label: &str) -> Result<String, StoreError> {
        let path = self.path(name);
        let damaged = self.path(DAMAGED);
        if !path.exists() {
            return Ok(String::new());
        }
        let earlier = times_set_aside(&damaged, label);
        let place = |millis: u64| damaged.join(format!("{label}.{millis}"));
        let after_the_last = earlier.last().map_or(0, |last| last.saturating_add(1));
        let kept = place(Clock::default().now().as_millis().max(after_the_last));
        let keep = || {
            create_private(&damaged)?;
            for millis in earlier.iter().skip(1).rev().skip(LATEST_KEPT - 1) {
                remove(&place(*millis))?;
            }
            if path.is_dir() {
                fs::rename(&path, &kept)?;
            } else if fs::hard_link(&path, &kept).is_err() {
                fs::copy(&path, &kept)?;
            }
            sync(&damaged)
        };
        keep().map_err(|error| self.error(name, error))?;
        Ok(format!(", and the damaged one is kept as {}", kept.display()))
    }

    pub(crate) fn error(&self, name: &str, cause: impl Display) -> StoreError {
        StoreError::Invalid(format!("{}: {cause}", self.path(name).display()))
    }
}

impl Lock {
    pub(crate) fn free_space(&self) -> io::Result<u64> {
        free_space(&self.0)
    }
}

impl Drop for Lock {
    /// Closing is not enough if this process has just forked, and the child still shares the handle.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// The bytes that are free on the disk that holds `file`.
pub(crate) fn free_space(file: &File) -> io::Result<u64> {
    let disk = rustix::fs::fstatvfs(file)?;
    // Some network file systems report no sizes at all.
    Ok(if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail.saturating_mul(disk.f_frsize) })
}

/// The times in the names of the copies that `damaged` has under this label, oldest first.
fn times_set_aside(damaged: &Path, label: &str) -> Vec<u64> {
    let time = |entry: fs::DirEntry| {
        entry.file_name().to_str()?.strip_prefix(label)?.strip_prefix('.')?.parse().ok()
    };
    let mut times: Vec<u64> =
        fs::read_dir(damaged).into_iter().flatten().flatten().filter_map(time).collect();
    times.sort_unstable();
    times
}

/// The user whose store is in `path`, if one is there.
pub(crate) fn owner(path: &Path) -> io::Result<Option<u32>> {
    let found =
        [MANIFEST, MANIFEST_COPY, JOURNAL, CHECKPOINT, RECORDS].map(|name| fs::metadata(path.join(name)));
    let is_absent = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
    found
        .into_iter()
        .find(|found| !found.as_ref().is_err_and(is_absent))
        .map(|found| Ok(found?.uid()))
        .transpose()
}

/// Copies a store that no process has open.
pub(crate) fn copy_store(from: &Path, to: &Path) -> Result<(), StoreError> {
    let directory = Directory::new(from);
    let _lock = directory.lock()?;
    let failed = |error| directory.error("", format!("it cannot be copied to {}: {error}", to.display()));
    create_private(to).map_err(failed)?;
    let mut present = ALL.into_iter().filter(|name| directory.has(name));
    present.try_for_each(|name| copy(&directory.path(name), &to.join(name))).map_err(failed)
}

/// Copies a file, or a folder with all that is in it.
pub(crate) fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    create_private(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(&name))
    })
}

/// Deletes a file or a folder, if it is there.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

pub(crate) fn create_private(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

pub(crate) fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub(crate) fn is_bad_sector(error: &io::Error) -> bool {
    rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::IO)
}
