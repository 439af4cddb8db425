//! Holds the text of the good rows between reading the file and writing to the store.
//!
//! A million tokens do not fit in modest memory, and standard input cannot be read twice. So beyond
//! a few MiB they go to an unnamed temporary file, encrypted with a key that exists only in memory.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use tempfile::SpooledTempFile;

use crate::types::secret::random;

/// Up to this much stays in memory, so that most imports need no temporary directory.
const MEMORY_BYTES: usize = 16 * 1024 * 1024;

pub(super) struct Spool {
    file: BufWriter<SpooledTempFile>,
    length: u64,
    key: LessSafeKey,
}

/// Where one text is in the spool.
#[derive(Clone, Copy)]
pub(super) struct Location {
    offset: u64,
    length: usize,
}

impl Spool {
    pub(super) fn new() -> io::Result<Self> {
        let key = UnboundKey::new(&AES_256_GCM, &random::<32>()).map_err(io::Error::other)?;
        let file = BufWriter::new(SpooledTempFile::new(MEMORY_BYTES));
        Ok(Self { file, length: 0, key: LessSafeKey::new(key) })
    }

    /// Every text must be pushed before the first is read back.
    pub(super) fn push(&mut self, text: &str) -> io::Result<Location> {
        let offset = self.length;
        let mut bytes = text.as_bytes().to_vec();
        self.key
            .seal_in_place_append_tag(nonce(offset), Aad::empty(), &mut bytes)
            .map_err(io::Error::other)?;
        self.file.write_all(&bytes).map_err(explain)?;
        self.length += bytes.len() as u64;
        Ok(Location { offset, length: bytes.len() })
    }

    pub(super) fn get(&mut self, Location { offset, length }: Location) -> io::Result<String> {
        let mut bytes = vec![0; length];
        self.file.seek(SeekFrom::Start(offset)).map_err(explain)?;
        self.file.get_mut().read_exact(&mut bytes).map_err(explain)?;
        let text = self.key.open_in_place(nonce(offset), Aad::empty(), &mut bytes);
        Ok(String::from_utf8_lossy(text.map_err(|_| explain(io::ErrorKind::InvalidData.into()))?)
            .into_owned())
    }
}

/// Each text takes at least the 16 bytes of its tag, so no two have the same offset.
fn nonce(offset: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&offset.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn explain(error: io::Error) -> io::Error {
    let directory = std::env::temp_dir();
    io::Error::other(format!(
        "cannot use a temporary file in {}: {error}; set TMPDIR to a directory with room for the file",
        directory.display()
    ))
}
