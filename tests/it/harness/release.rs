//! Running the tests against a release's own binary, which `packaging/test` names in `TEST_BINARY`.
//!
//! Most tests run the gateway in their own process, where they can move its clock. A release has no
//! such hook, so libfaketime moves the time of day for it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use super::{Process, eventually};

/// The time of day of one test's binary.
pub(super) struct FakeClock {
    file: PathBuf,
    _folder: tempfile::TempDir,
    ahead_ms: AtomicU64,
}

impl FakeClock {
    /// `None` unless a release is under test.
    pub(super) fn for_release() -> Option<Self> {
        option_env!("TEST_BINARY")?;
        let folder = tempfile::tempdir().unwrap();
        let clock = Self { file: folder.path().join("faketime"), _folder: folder, ahead_ms: 0.into() };
        clock.advance(Duration::ZERO);
        Some(clock)
    }

    pub(super) fn advance(&self, by: Duration) {
        let by = by.as_millis() as u64;
        let seconds = (self.ahead_ms.fetch_add(by, SeqCst) + by) as f64 / 1000.0;
        // The binary must never read half a file.
        let next = self.file.with_extension("next");
        std::fs::write(&next, format!("+{seconds:.3}\n")).unwrap();
        std::fs::rename(next, &self.file).unwrap();
    }

    pub(super) async fn serve(&self, config: &Path) -> Process {
        let mut command = Command::new(Process::BINARY);
        command.arg("run").arg("--config").arg(config).env("FAKETIME_TIMESTAMP_FILE", &self.file).envs([
            ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("NO_FAKE_STAT", "1"),
        ]);
        Process::serve_by(&mut command).await
    }
}

/// Sends SIGHUP, and reads from the log what `Server::reload` would return.
pub(super) async fn reload(process: &Process) -> Result<Vec<&'static str>, String> {
    let before = process.log().len();
    process.signal(Signal::HUP);
    let outcome = || {
        process.log()[before..].lines().find_map(|line| {
            if let Some((_, error)) = line.split_once("the old config stays: ") {
                return Some(Err(error.to_owned()));
            }
            let keys = line.split_once("reloaded the config")?.1.split_once("restart: ");
            Some(Ok(keys.map_or(Vec::new(), |(_, keys)| keys.to_owned().leak().split(", ").collect())))
        })
    };
    eventually(async || outcome().is_some()).await;
    outcome().unwrap()
}
