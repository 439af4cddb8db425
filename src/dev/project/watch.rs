//! Reloading the config when it is saved.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Signal, getpid, kill_process};

use super::{local_config, simulator};
use crate::config::{Config, Source};
use crate::dev::sim::Sim;

/// Reading the file this often works with every editor and on every file system, which change
/// notifications do not.
const POLL: Duration = Duration::from_millis(150);

pub(super) struct Watcher {
    file: PathBuf,
    /// `None` while the file cannot be read.
    contents: Option<Vec<u8>>,
}

impl Watcher {
    /// Made before the config is first loaded, so that a save during the start is not missed.
    pub(super) fn before_loading(file: &Path) -> Self {
        Self { file: file.into(), contents: std::fs::read(file).ok() }
    }

    /// Never returns. A config that cannot be used is reported, and the old one stays.
    pub(super) async fn reload_on_save(
        &mut self,
        sim: &Sim,
        running: &Config,
        dashboard_path: Option<&str>,
        any_backend: bool,
    ) {
        loop {
            self.saved().await;
            match self.load(&running.source, any_backend) {
                Ok(mut config) => {
                    let fixed = config.keep_fixed_settings(running).join(", ");
                    simulator::register(sim, &config, dashboard_path);
                    sim.set_notice((!fixed.is_empty()).then(|| {
                        format!("The config was reloaded. To change {fixed}, restart `wixgate dev`.")
                    }));
                    // The gateway then reloads, and logs it, exactly as it does in production.
                    let _ = kill_process(getpid(), Signal::HUP);
                }
                Err(problem) => {
                    let notice = format!("The old config stays, because {problem}");
                    note!("{notice}");
                    sim.set_notice(Some(notice));
                }
            }
        }
    }

    /// Waits until the contents have changed and then stayed the same, since an editor may write in steps.
    async fn saved(&mut self) {
        let mut previous = self.contents.clone();
        loop {
            tokio::time::sleep(POLL).await;
            let current = std::fs::read(&self.file).ok();
            if current == previous && current != self.contents {
                self.contents = current;
                return;
            }
            previous = current;
        }
    }

    fn load(&self, source: &Source, any_backend: bool) -> Result<Config, String> {
        if source.without_file {
            return Err(format!("{} is new; restart `wixgate dev` to use it", self.file.display()));
        }
        let config = Config::load_from(&self.file, source.clone()).map_err(|error| error.to_string())?;
        if !any_backend && !local_config::is_local(&config.backend.target) {
            return Err("`backend.url` is no longer on this machine; restart with --backend".into());
        }
        Ok(config)
    }
}
