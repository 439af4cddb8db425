//! The store's directory: `manifest.json`, `store.key` unless keys are configured, and `sled/`.
//!
//! Opening sled rewrites its files, so the lock and the manifest are ours and come first. Each
//! piece is made under another name and renamed into place, so a crash leaves none half-made.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::config::StoreKey;
use crate::store::StoreError;
use crate::store::manifest::Manifest;
use crate::store::seal::Keyring;
use crate::types::secret::random;

const MANIFEST: &str = "manifest.json";
const KEY: &str = "store.key";
const DATA: &str = "sled";

/// Writes stop while less than this is free. A refused write is harmless, and a failed one closes sled.
const RESERVE: u64 = 4 << 20;

pub(super) struct Directory {
    path: PathBuf,
    /// The directory itself, locked for as long as this lives.
    handle: File,
    cache_size: usize,
}

impl Directory {
    pub(super) fn lock(path: &Path, cache_size: usize) -> Result<Self, StoreError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| invalid(path, error))?;
        let handle = File::open(path).map_err(|error| invalid(path, error))?;
        match handle.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), handle, cache_size }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(invalid(path, error)),
        }
    }

    /// Checks that this store is ours to open, or starts one if there is none.
    pub(super) fn admit(
        &self,
        app_id: &str,
        configured: &[StoreKey],
    ) -> Result<(Manifest, Keyring), StoreError> {
        let manifest = self.manifest()?;
        let keys = match configured {
            [] => Keyring::new(&[self.own_key(manifest.is_none())?])?,
            keys => Keyring::new(keys)?,
        };
        if let Some(manifest) = manifest {
            manifest.check(app_id, &keys)?;
            return Ok((manifest, keys));
        }
        let manifest = Manifest::new(app_id, &keys);
        self.save(&manifest)?;
        // The directory's own entry must be durable too. Its parent may not be ours to read.
        let _ = sync(&self.path.join(".."));
        Ok((manifest, keys))
    }

    pub(super) fn save(&self, manifest: &Manifest) -> Result<(), StoreError> {
        self.write(MANIFEST, &serde_json::to_string_pretty(manifest).map_err(StoreError::unavailable)?)
    }

    pub(super) fn open_db(&self) -> Result<sled::Db, StoreError> {
        let data = self.path.join(DATA);
        if !data.exists() {
            self.create_db(&data).map_err(|error| invalid(&data, error))?;
        }
        // After a close, sled's own threads keep its lock for a moment.
        let mut tries = 0;
        loop {
            match sled::Config::new().path(&data).cache_capacity(self.cache_size as u64).open() {
                Err(sled::Error::Io(error))
                    if tries < 250 && error.to_string().contains("could not acquire lock") =>
                {
                    tries += 1;
                    std::thread::sleep(Duration::from_millis(20));
                }
                opened => return opened.map_err(|error| invalid(&data, error)),
            }
        }
    }

    pub(super) fn check_space(&self, needed: usize) -> Result<(), StoreError> {
        let disk = rustix::fs::fstatvfs(&self.handle).map_err(StoreError::unavailable)?;
        // Some network file systems report no sizes at all.
        if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVE + needed as u64 {
            return Err(StoreError::Unavailable(format!("the disk under {} is full", self.path.display())));
        }
        Ok(())
    }

    /// sled's `flush` ends in `sync_file_range`, which is not an fsync.
    pub(super) fn sync_log(&self) -> io::Result<()> {
        sync(&self.path.join(DATA).join("db"))
    }

    /// sled never syncs the files that it keeps large pages in. Those are named by their place in
    /// the log; `synced_blobs` is how far earlier calls got.
    pub(super) fn sync_blobs(&self, synced_blobs: &mut i64) -> io::Result<()> {
        let (blobs, before) = (self.path.join(DATA).join("blobs"), *synced_blobs);
        for entry in fs::read_dir(&blobs)? {
            let entry = entry?;
            let place = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if let Some(place) = place.filter(|place: &i64| *place > before) {
                // sled deletes a blob once its value is replaced.
                sync(&entry.path()).or_else(|error| {
                    if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
                })?;
                *synced_blobs = place.max(*synced_blobs);
            }
        }
        if *synced_blobs > before {
            sync(&blobs)?;
        }
        Ok(())
    }

    fn create_db(&self, data: &Path) -> io::Result<()> {
        let draft = data.with_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft)?;
        }
        DirBuilder::new().mode(0o700).create(&draft)?;
        sled::Config::new().path(&draft).flush_every_ms(None).open()?.flush()?;
        for entry in fs::read_dir(&draft)? {
            sync(&entry?.path())?;
        }
        sync(&draft)?;
        fs::rename(&draft, data)?;
        self.handle.sync_all()
    }

    fn manifest(&self) -> Result<Option<Manifest>, StoreError> {
        let file = self.path.join(MANIFEST);
        let Some(text) = self.text(MANIFEST)? else {
            let orphaned = self.path.join(DATA).exists();
            return if orphaned {
                Err(invalid(&file, "it is missing; restore it from a backup"))
            } else {
                Ok(None)
            };
        };
        let damaged = |error| invalid(&file, format!("it is damaged ({error}); restore it from a backup"));
        let json: serde_json::Value = serde_json::from_str(&text).map_err(damaged)?;
        Manifest::check_format(serde_json::from_value(json["format"].clone()).map_err(damaged)?)?;
        serde_json::from_value(json).map(Some).map_err(damaged)
    }

    fn own_key(&self, may_generate: bool) -> Result<StoreKey, StoreError> {
        match self.text(KEY)? {
            Some(text) => {
                text.parse().map_err(|_| invalid(&self.path.join(KEY), "it is not 32 bytes in base64"))
            }
            None if may_generate => {
                let key = StoreKey(random());
                self.write(KEY, &BASE64.encode(key.0)).map(|()| key)
            }
            None => Err(StoreError::NoKey(self.path.join(KEY))),
        }
    }

    fn text(&self, name: &str) -> Result<Option<String>, StoreError> {
        let file = self.path.join(name);
        match fs::read(&file) {
            Ok(bytes) => crate::config::text::decode(&bytes).map(Some).map_err(|error| invalid(&file, error)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(invalid(&file, error)),
        }
    }

    fn write(&self, name: &str, text: &str) -> Result<(), StoreError> {
        let (file, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        let write = || {
            let mut out =
                OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            writeln!(out, "{text}")?;
            out.sync_all()?;
            fs::rename(&draft, &file)?;
            self.handle.sync_all()
        };
        write().map_err(|error: io::Error| invalid(&file, error))
    }
}

impl Drop for Directory {
    /// Closing is not enough if this process has just forked, and the child still shares the handle.
    fn drop(&mut self) {
        let _ = self.handle.unlock();
    }
}

/// The user whose store is in `path`, if one is there.
pub(crate) fn owner(path: &Path) -> io::Result<Option<u32>> {
    let found = [MANIFEST, DATA].into_iter().map(|name| fs::metadata(path.join(name)));
    let found =
        found.filter(|found| !found.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound));
    found.map(|found| Ok(found?.uid())).next().transpose()
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn invalid(path: &Path, cause: impl std::fmt::Display) -> StoreError {
    StoreError::Invalid(format!("{}: {cause}", path.display()))
}
