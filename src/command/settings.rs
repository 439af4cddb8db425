//! Finding a command's config. `named` is the value of `--config`.

use std::path::Path;

use super::Outcome;
use crate::config::{BackendSource, Config, Source};

pub(crate) fn file(named: Option<&Path>) -> &Path {
    named.unwrap_or(Path::new("config.toml"))
}

/// The config for a command that serves no requests.
pub(crate) fn load(named: Option<&Path>) -> Outcome<Config> {
    load_with(named, BackendSource::Unused)
}

/// Reads the file and the environment. The file may be absent if it was not named and the environment
/// holds settings.
pub(crate) fn load_with(named: Option<&Path>, backend: BackendSource) -> Outcome<Config> {
    let mut source = Source::from_process(backend);
    // A dangling link, or a directory that cannot be searched, is an error and not an absent file.
    let is_absent =
        file(named).symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    source.without_file = named.is_none() && is_absent && source.has_settings();
    Ok(Config::load_from(file(named), source)?)
}
