//! Finding a command's config. `named` is the value of `--config`.

use std::path::Path;

use super::Outcome;
use crate::config::Config;

pub(super) fn file(named: Option<&Path>) -> &Path {
    named.unwrap_or(Path::new("config.toml"))
}

pub(super) fn load(named: Option<&Path>) -> Outcome<Config> {
    Ok(Config::load(file(named))?)
}
