//! The checkpoint: the summary of the last write that reached both copies, followed by its CRC-32.
//!
//! A copy that was cut short can look like a whole, older store. The checkpoint shows that it is
//! not, and if both copies are damaged it says how much there was. It is not synced, so after a
//! power cut it may be out of date. It is never ahead of the copies.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;

use crate::store::error::StoreError;
use crate::store::sled::directory::{CHECKPOINT, Directory};
use crate::store::summary::Summary;

pub(crate) struct Checkpoint(File);

impl Checkpoint {
    /// `None` if the file is missing or damaged.
    pub(crate) fn read(directory: &Directory) -> Result<Option<Summary>, StoreError> {
        let bytes = directory.read(CHECKPOINT)?.unwrap_or_default();
        let summary = bytes.get(..Summary::LEN).and_then(Summary::from_bytes);
        Ok(summary.filter(|summary| encode(*summary) == bytes))
    }

    /// Opens the file, and makes it hold `summary`.
    pub(crate) fn open(directory: &Directory, summary: Summary) -> Result<Self, StoreError> {
        if Self::read(directory)? != Some(summary) {
            directory.write(CHECKPOINT, &encode(summary))?;
        }
        let file = OpenOptions::new().write(true).open(directory.path(CHECKPOINT));
        file.map(Self).map_err(|error| directory.error(CHECKPOINT, error))
    }

    pub(crate) fn update(&self, summary: Summary) -> io::Result<()> {
        self.0.write_all_at(&encode(summary), 0)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

fn encode(summary: Summary) -> Vec<u8> {
    let bytes = summary.to_bytes();
    [&bytes[..], &crc32fast::hash(&bytes).to_be_bytes()].concat()
}
