//! Writing the files of `.wixgate-dev/`.

use std::io::{self, Write};
use std::path::Path;

/// Replaces a file in one step, so that no reader sees half of it. Only its owner can read it.
pub(super) fn replace(file: &Path, text: &str) -> io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(file.parent().ok_or(io::ErrorKind::InvalidInput)?)?;
    draft.write_all(text.as_bytes())?;
    draft.persist(file).map(drop).map_err(|failed| failed.error)
}
