//! What the simulator knows of one site, and the file in which it can keep them all.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Site {
    /// Orders and names the sites on the pages.
    pub number: usize,
    pub installed: bool,
    /// Whether the app has reported the end of its setup.
    pub finished: bool,
    /// The serial number of the one refresh token that works.
    pub refresh: Option<u64>,
    /// Access tokens of an earlier generation are revoked.
    pub generation: u64,
    pub plan: Option<String>,
    pub cloned_from: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SitesFile {
    /// Saved so that no later refresh token takes the number of a revoked one, which would revive it.
    pub last_serial: u64,
    pub reports_setup: bool,
    pub sites: HashMap<String, Site>,
}

impl Site {
    pub fn name(&self) -> String {
        format!("Demo site {}", self.number)
    }
}

impl SitesFile {
    /// A file that does not exist holds no sites.
    pub fn read(file: &Path) -> io::Result<Self> {
        let read = match std::fs::read(file) {
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(io::Error::from),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error),
        };
        read.map_err(|error| {
            io::Error::new(io::ErrorKind::InvalidData, format!("cannot read {}: {error}", file.display()))
        })
    }

    /// Replaces the file in one step, so that a killed process leaves either the old one or the new.
    pub fn write(&self, file: &Path) -> io::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(Path::new(".")))?;
        draft.write_all(&serde_json::to_vec_pretty(self)?)?;
        draft.persist(file).map(drop).map_err(|failed| failed.error)
    }
}
