//! A file that gets its name only once it is whole and on disk.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD};
use tempfile::{NamedTempFile, TempPath};

use crate::command::scratch;

/// It has mode 0600. Where the file system allows, it has no name at all, so that not even SIGKILL
/// leaves it behind. Elsewhere, as on NFS and macOS, it has a hidden one.
pub(super) struct Draft {
    pub file: File,
    hidden_name: Option<TempPath>,
    directory: PathBuf,
}

impl Draft {
    pub(super) fn beside(target: &Path) -> io::Result<Self> {
        let directory = target.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        if let Some(file) = create_unnamed(directory) {
            return Ok(Self { file, hidden_name: None, directory: directory.into() });
        }
        let (file, name) = NamedTempFile::new_in(directory)?.into_parts();
        scratch::remove_at_signal(&name)?;
        Ok(Self { file, hidden_name: Some(name), directory: directory.into() })
    }

    pub(super) fn save_as(self, target: &Path, replace: bool) -> io::Result<()> {
        self.file.sync_all()?;
        let link = |name: &Path| {
            Ok(rustix::fs::linkat(CWD, in_proc(&self.file), CWD, name, AtFlags::SYMLINK_FOLLOW)?)
        };
        match (self.hidden_name, replace) {
            (Some(name), true) => name.persist(target)?,
            (Some(name), false) => name.persist_noclobber(target)?,
            (None, false) => link(target)?,
            // A link cannot replace a file, so the draft has a hidden name until it is renamed.
            (None, true) => {
                let link_guarded = |name: &Path| scratch::remove_at_signal(name).and_then(|()| link(name));
                tempfile::Builder::new().make_in(&self.directory, link_guarded)?.persist(target)?
            }
        }
        File::open(&self.directory)?.sync_all()
    }
}

#[cfg(target_os = "linux")]
fn create_unnamed(directory: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags};

    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    let file = rustix::fs::openat(CWD, directory, flags, Mode::RUSR | Mode::WUSR).ok()?.into();
    in_proc(&file).exists().then_some(file)
}

#[cfg(not(target_os = "linux"))]
fn create_unnamed(_: &Path) -> Option<File> {
    None
}

/// The path through which an unnamed file can be given a name.
fn in_proc(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
