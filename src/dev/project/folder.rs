//! `.wixgate-dev/`, which holds everything that lasts from one run to the next.

use std::fmt::Display;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::command::output::quoted;
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::dev::files;
use crate::dev::sim::Keys;
use crate::types::secret::{hex, random};

const SECRETS: &str = "secrets.json";
const PORTS: &str = "ports.json";

pub(super) struct Folder(PathBuf);

/// Made on the first run. They open nothing but the simulator and the local store.
#[derive(Serialize, Deserialize)]
pub(super) struct Secrets {
    pub app_id: String,
    pub app_secret: String,
    pub internal_key: String,
    pub store_key: String,
    pub simulator_keys: Keys,
}

/// The loopback ports of the latest run.
#[derive(Serialize, Deserialize)]
pub(super) struct Ports {
    pub gateway: u16,
    pub simulator: u16,
    /// 0 for any free port.
    pub internal: u16,
}

impl Folder {
    pub(super) fn beside(config_file: &Path) -> Self {
        Self(config_file.with_file_name(".wixgate-dev"))
    }

    /// Makes the folder and its secrets if they do not exist. The file that is returned keeps a second
    /// `wixgate dev` out for as long as it is open, and holds this process's id for that one to name.
    pub(super) fn open(&self) -> Outcome<(File, Secrets)> {
        let cannot = |error| Failure::Failed(format!("cannot use {}: {error}", self.0.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0).map_err(cannot)?;
        let mut lock =
            File::options().read(true).append(true).create(true).open(self.0.join("lock")).map_err(cannot)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                let id = io::read_to_string(&lock).ok().and_then(|text| text.parse::<u32>().ok());
                let other = id.map_or("it".into(), |id| format!("process {id}"));
                Failure::Failed(format!(
                    "another `wixgate dev` is using {}; stop {other} first",
                    self.0.display()
                ))
            }
            TryLockError::Error(error) => cannot(error),
        })?;
        lock.set_len(0).and_then(|()| write!(lock, "{}", std::process::id())).map_err(cannot)?;
        self.write(&self.0.join(".gitignore"), "*\n")?;
        if !self.0.join(SECRETS).exists() {
            self.write_json(SECRETS, &Secrets::generate()?)?;
        }
        let secrets = self.secrets()?;
        self.write(&self.public_key_file(), &self.public_key(&secrets)?)?;
        Ok((lock, secrets))
    }

    pub(super) fn secrets(&self) -> Outcome<Secrets> {
        self.read_json(SECRETS)
    }

    pub(super) fn public_key(&self, secrets: &Secrets) -> Outcome<String> {
        secrets.simulator_keys.public_key_pem().map_err(|error| self.damaged(format!("{SECRETS}: {error}")))
    }

    pub(super) fn ports(&self) -> Outcome<Ports> {
        self.read_json(PORTS)
    }

    pub(super) fn save_ports(&self, ports: &Ports) -> Outcome {
        self.write_json(PORTS, ports)
    }

    /// Writes a config with which commands such as `installs` and `import` reach the local store.
    pub(super) fn save_store_config(&self, secrets: &Secrets, config: &Config) -> Outcome {
        let text = format!(
            include_str!("store.toml"),
            app_id = quoted(&secrets.app_id),
            app_secret = quoted(&secrets.app_secret),
            public_url = quoted(&config.public("")),
            store_key = quoted(&secrets.store_key),
            wix = quoted(&config.wix.api_url.base),
        );
        self.write(&self.store_config_file(), &text)
    }

    /// Writes the variables in a form that both a shell and `node --env-file` read.
    pub(super) fn save_variables(&self, variables: &[(String, String)]) -> Outcome {
        let line = |(name, value): &(String, String)| match value.contains(['"', '$', '`', '\\']) {
            true => format!("{name}='{}'\n", value.replace('\'', r"'\''")),
            false => format!("{name}=\"{value}\"\n"),
        };
        let lines: String = variables.iter().map(line).collect();
        self.write(&self.variables_file(), &lines)
    }

    pub(super) fn proxy_folder(&self) -> PathBuf {
        self.0.join("proxy")
    }

    pub(super) fn sites_file(&self) -> PathBuf {
        self.0.join("sites.json")
    }

    pub(super) fn public_key_file(&self) -> PathBuf {
        self.0.join("public-key.pem")
    }

    pub(super) fn store_config_file(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub(super) fn variables_file(&self) -> PathBuf {
        self.0.join("env")
    }

    pub(super) fn damaged(&self, problem: impl Display) -> Failure {
        let folder = self.0.display();
        Failure::Failed(format!(
            "{folder} is damaged ({problem}); delete it to start afresh, with new sites and keys"
        ))
    }

    fn read_json<T: DeserializeOwned>(&self, name: &str) -> Outcome<T> {
        let file = self.0.join(name);
        let bytes = std::fs::read(&file).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                Failure::Usage(format!("there is no {}; run `wixgate dev` first", file.display()))
            }
            _ => Failure::Failed(format!("cannot read {}: {error}", file.display())),
        })?;
        serde_json::from_slice(&bytes).map_err(|error| self.damaged(format!("{name}: {error}")))
    }

    fn write_json(&self, name: &str, value: &impl Serialize) -> Outcome {
        self.write(&self.0.join(name), &serde_json::to_string_pretty(value).map_err(Failure::of)?)
    }

    fn write(&self, file: &Path, text: &str) -> Outcome {
        files::replace(file, text)
            .map_err(|error| Failure::Failed(format!("cannot write {}: {error}", file.display())))
    }
}

impl Secrets {
    fn generate() -> io::Result<Self> {
        let guid = || uuid::Builder::from_random_bytes(random()).into_uuid().to_string();
        Ok(Self {
            app_id: guid(),
            app_secret: guid(),
            internal_key: hex(&random::<16>()),
            store_key: BASE64_STANDARD.encode(random::<32>()),
            simulator_keys: Keys::generate()?,
        })
    }
}
