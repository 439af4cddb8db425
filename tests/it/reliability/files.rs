//! What the tests of the embedded store's files share: a store with a history, and ways to damage it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::NO_JOBS;
use crate::harness::*;

/// The app of the stores in tests/fixtures.
pub const FIXTURE_APP: &str = "[app]\nid = '00000000-0000-4000-8000-000000000001'\n";

/// Every file under a directory, by its path from there.
#[derive(PartialEq)]
pub struct Files(pub BTreeMap<PathBuf, Vec<u8>>);

impl Files {
    pub fn read(directory: &Path) -> Self {
        let files = files_under(directory).into_iter().filter(|file| file.is_file());
        Self(
            files
                .map(|file| (file.strip_prefix(directory).unwrap().into(), fs::read(&file).unwrap()))
                .collect(),
        )
    }

    pub fn fixture(format: u32) -> Self {
        Self::read(&Path::new(ROOT).join(format!("tests/fixtures/format-{format}/sled/store")))
    }

    /// Makes `directory` hold these files and no others.
    pub fn write(&self, directory: &Path) {
        let _ = fs::remove_dir_all(directory);
        fs::create_dir_all(directory).unwrap();
        for (name, bytes) in &self.0 {
            fs::create_dir_all(directory.join(name).parent().unwrap()).unwrap();
            fs::write(directory.join(name), bytes).unwrap();
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    FlipBit,
    Truncate,
    Delete,
}

impl Harm {
    pub const ALL: [Self; 3] = [Self::FlipBit, Self::Truncate, Self::Delete];

    /// Damages the file at a random place, and returns that place.
    pub fn apply(self, file: &Path, random: &mut fastrand::Rng) -> usize {
        let mut bytes = fs::read(file).unwrap();
        // Much of sled's log is unused zeros, where damage would prove little.
        let used: Vec<usize> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let at = random.choice(used).unwrap();
        match self {
            Self::FlipBit => bytes[at] ^= 1 << random.u8(..8),
            Self::Truncate => bytes.truncate(at),
            Self::Delete => return fs::remove_file(file).map(|()| 0).unwrap(),
        }
        fs::write(file, bytes).map(|()| at).unwrap()
    }
}

/// How many times to repeat a seeded trial.
pub fn rounds(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |rounds| rounds.parse().unwrap())
}

impl Rig {
    pub fn store_path(&self, name: &str) -> PathBuf {
        self.directory.path().join("wixgate-data").join(name)
    }

    /// A stopped gateway whose store made its own key and holds 100 installations. Five more were
    /// removed, some before a restart and some by the last writes. It ended by a kill if `killed`.
    pub async fn with_history(killed: bool) -> Self {
        let mut rig = Self::stopped(Store::Sled, &format!("{NO_JOBS}[store]\nkeys =")).await;
        let mut sites = rig.import(101).await;
        for removals in [2, 3] {
            rig.run_binary().await;
            for site in &sites[..5] {
                rig.token(site).await;
            }
            rig.install().await;
            rig.install().await;
            for site in sites.drain(..removals) {
                rig.remove(&site).await;
            }
            if killed && removals == 3 { rig.process().kill() } else { rig.stop().await }
        }
        rig
    }

    pub async fn remove(&self, site: &str) {
        self.internal("DELETE", &format!("/v1/installs/{site}")).fetch().await.expect(200);
    }

    /// The export, which must succeed.
    pub async fn export(&self) -> String {
        self.command(&["export"]).await.expect(0).stdout
    }
}

/// The instance ids of an export.
pub fn exported_sites(export: &str) -> Vec<String> {
    let lines = export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter_map(|line| Some(line["instance_id"].as_str()?.to_owned())).collect()
}
