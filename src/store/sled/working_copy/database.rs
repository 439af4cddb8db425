//! One sled database, and the precautions that sled 0.34 needs.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use crate::store::sled::directory::{self, sync};

/// After a close, sled's own threads keep its lock for a moment. This is how long to wait for that.
const LOCK_TRIES: u32 = 2500;
const LOCK_PAUSE: Duration = Duration::from_millis(2);
const LOCK_ERROR: &str = "could not acquire lock";
/// Measuring the size takes a system call for each blob.
const MEASURE_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Database {
    pub db: sled::Db,
    path: PathBuf,
    /// The blobs up to this position in sled's log are on disk.
    synced_blobs: i64,
    /// When the size on disk was last measured, and what it was.
    measured: Option<(Instant, u64)>,
}

impl Database {
    /// Creates the database if it is not there. Opening one rewrites its files: sled takes a bad
    /// checksum for the end of its log, and erases what follows.
    pub(crate) fn open(path: &Path, cache_size: u64) -> sled::Result<Self> {
        directory::create_private(path)?;
        wait_for_lock(path);
        // sled would take a snapshot that it did not finish for its latest one, and fail for ever.
        for entry in fs::read_dir(path)? {
            let file = entry?.path();
            if file.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(file)?;
            }
        }
        let db = catching_panics(|| sled::Config::new().path(path).cache_capacity(cache_size).open())?;
        Ok(Self { db, path: path.into(), synced_blobs: -1, measured: None })
    }

    /// The size of the files, as of at most a second ago.
    pub(crate) fn size_on_disk(&mut self) -> u64 {
        self.measured.take_if(|(at, _)| at.elapsed() >= MEASURE_EVERY);
        self.measured.get_or_insert_with(|| (Instant::now(), self.db.size_on_disk().unwrap_or_default())).1
    }

    /// Puts every write so far on disk. sled's `flush` alone does not: it ends in `sync_file_range`,
    /// which is not an fsync, and it leaves out the blobs, which are the files that hold large pages.
    pub(crate) fn sync(&mut self) -> sled::Result<()> {
        catching_panics(|| self.db.flush())?;
        self.sync_blobs()?;
        Ok(sync(&self.path.join("db"))?)
    }

    /// Also syncs the files that sled writes when it opens, and the folder's list of files.
    pub(crate) fn sync_everything(&mut self) -> sled::Result<()> {
        self.sync()?;
        fs::read_dir(&self.path)?.try_for_each(|entry| sync(&entry?.path()))?;
        Ok(sync(&self.path)?)
    }

    /// Returns once sled has let go of its files, so that the folder can be moved.
    pub(crate) fn close(self) {
        let Self { db, path, .. } = self;
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
        wait_for_lock(&path);
    }

    /// A blob's name is its position in the log.
    fn sync_blobs(&mut self) -> io::Result<()> {
        let blobs = self.path.join("blobs");
        let before = self.synced_blobs;
        for entry in fs::read_dir(&blobs)? {
            let entry = entry?;
            let position = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if let Some(position) = position.filter(|position: &i64| *position > before) {
                match sync(&entry.path()) {
                    // sled deletes a blob once its page is replaced.
                    Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                    _ => self.synced_blobs = position.max(self.synced_blobs),
                }
            }
        }
        if self.synced_blobs > before { sync(&blobs) } else { Ok(()) }
    }
}

/// Shows `visit` every row that can be read, and returns the first error that sled gave, if any.
/// After an error it goes on at the next pair of first bytes, so a bad page hides few rows besides its own.
pub(crate) fn for_each_row(
    db: &sled::Db,
    mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<Option<sled::Error>> {
    let mut first_error = None;
    let mut start = Some(0u16);
    while let Some(mut prefix) = start {
        let mut rows = db.range(prefix.to_be_bytes()..);
        start = loop {
            match catching_panics(|| rows.next().transpose()) {
                Ok(None) => break None,
                Ok(Some((key, value))) => {
                    prefix = key.first_chunk().map_or(prefix, |first| u16::from_be_bytes(*first));
                    visit(&key, &value)?;
                }
                Err(error) if !is_damage(&error) => return Err(error.into()),
                // A panic would only come again.
                Err(error @ sled::Error::ReportableBug(_)) => return Ok(first_error.or(Some(error))),
                Err(error) => {
                    first_error.get_or_insert(error);
                    break prefix.checked_add(1);
                }
            }
        };
    }
    Ok(first_error)
}

/// Makes a call to sled, which panics on some kinds of damage.
pub(crate) fn catching_panics<T>(call: impl FnOnce() -> sled::Result<T>) -> sled::Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(sled::Error::ReportableBug("sled panicked".into())))
}

/// Whether the files are at fault, and not a full disk, their permissions or a limit of the process.
pub(crate) fn is_damage(error: &sled::Error) -> bool {
    let sled::Error::Io(error) = error else { return true };
    let of_the_machine = [
        ErrorKind::StorageFull,
        ErrorKind::QuotaExceeded,
        ErrorKind::FileTooLarge,
        ErrorKind::PermissionDenied,
        ErrorKind::ReadOnlyFilesystem,
        ErrorKind::OutOfMemory,
    ];
    !(of_the_machine.contains(&error.kind())
        || matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
        || error.to_string().contains(LOCK_ERROR))
}

/// An error in words for an operator. sled's own text asks for a bug report.
pub(crate) fn describe(error: &sled::Error) -> String {
    match error {
        sled::Error::Io(error) => error.to_string(),
        _ => "sled cannot make sense of its files".into(),
    }
}

fn wait_for_lock(path: &Path) {
    let Ok(log) = File::open(path.join("db")) else { return };
    for _ in 0..LOCK_TRIES {
        match log.try_lock() {
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            _ => return drop(log.unlock()),
        }
    }
}
