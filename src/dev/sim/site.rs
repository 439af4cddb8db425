//! What the simulator knows of one site, and the file in which it can keep them all.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

const PERIOD_MS: u64 = 30 * 24 * 3600 * 1000;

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
    #[serde(default)]
    pub billing: Billing,
    pub cloned_from: Option<String>,
    /// The name that the owner chose, if any.
    pub display_name: Option<String>,
}

/// The terms of a site's paid plan. They mean nothing while it has none.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Billing {
    pub bought_ms: u64,
    pub period_ends_ms: u64,
    /// Whether auto-renewal is off.
    pub cancelled: bool,
    pub trial_ends_ms: Option<u64>,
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
        self.display_name.clone().unwrap_or_else(|| format!("Demo site {}", self.number))
    }

    /// The address at which the site is published.
    pub fn url(&self) -> String {
        format!("https://site-{}.example", self.number)
    }

    /// Drops a cancelled plan whose period is over. Any other plan stays past its date, as it can at Wix.
    pub fn end_lapsed_plan(&mut self, now_ms: u64) {
        if self.billing.cancelled && self.billing.period_ends_ms <= now_ms {
            self.plan = None;
        }
    }
}

impl Billing {
    pub fn paid_at(now_ms: u64) -> Self {
        Self { bought_ms: now_ms, period_ends_ms: now_ms + PERIOD_MS, ..Self::default() }
    }

    pub fn in_trial(&self) -> bool {
        self.trial_ends_ms == Some(self.period_ends_ms)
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
