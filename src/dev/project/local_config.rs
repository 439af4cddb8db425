//! The user's config, with local values in place of everything that could reach production.

use std::net::IpAddr;
use std::path::Path;

use super::folder::Folder;
use crate::command::{Failure, Outcome, settings};
use crate::config::{BackendSource, Config, Source, Target};
use crate::dev::sim;

/// Tables are dropped whole, so that no key in them, present or future, can lead away from loopback.
const IGNORED: [&str; 5] = ["server", "store", "internal", "wix", "app.previous_secrets"];
/// These count only if `backend.url` is on this machine.
const BACKEND_KEYS: [&str; 2] = ["backend.url", "backend.ca_file"];

/// The config as the latest `wixgate dev` ran it, with the same secrets and ports, but with no backend.
/// It reads `.wixgate-dev/` and changes nothing. `named` is the value of `--config`.
pub(crate) fn load(named: Option<&Path>) -> Outcome<Config> {
    let file = settings::file(named);
    let folder = Folder::beside(file);
    let secrets = folder.secrets()?;
    let ports = folder.ports()?;
    let simulator = format!("http://127.0.0.1:{}", ports.simulator);
    let replaced = [
        ("app.public_key", folder.public_key(&secrets)?),
        ("app.id", secrets.app_id),
        ("app.secret", secrets.app_secret),
        // To a browser, localhost and 127.0.0.1 are two sites, as the app and Wix are.
        ("server.public_url", format!("http://localhost:{}", ports.gateway)),
        ("server.listen", format!("127.0.0.1:{}", ports.gateway)),
        ("server.workers", "1".into()),
        ("store.path", ".wixgate-dev/store".into()),
        ("store.keys", secrets.store_key),
        ("internal.listen", format!("127.0.0.1:{}", ports.internal)),
        ("internal.keys", secrets.internal_key),
        // A page with live reloading holds a stream open, and Ctrl-C should not wait long for it.
        ("limits.drain_timeout", "2s".into()),
        ("wix.api_url", simulator.clone()),
        ("wix.site_url", simulator),
    ];
    let source = Source {
        // WIXGATE_* and HTTPS_PROXY may hold production's settings.
        environment: [].into(),
        without_file: named.is_none() && file.symlink_metadata().is_err(),
        backend: BackendSource::Unused,
        replaced: replaced.map(|(key, value)| (key.to_owned(), value)).into(),
        ignored: [&IGNORED[..], &BACKEND_KEYS].concat(),
        unset_reads_as_name: true,
        page_script: Some(sim::PAGE_SCRIPT),
    };
    Ok(Config::load_from(file, source)?)
}

/// `config` with the file's own `backend.url`, if it has one and that is on this machine.
pub(super) fn with_own_backend(file: &Path, config: &Config) -> Option<Config> {
    let source =
        Source { backend: BackendSource::Required, ignored: IGNORED.into(), ..Source::clone(&config.source) };
    Config::load_from(file, source).ok().filter(|config| is_local(&config.backend.target))
}

pub(super) fn with_backend(file: &Path, config: &Config, url: &str) -> Outcome<Config> {
    let mut source = Source::clone(&config.source);
    source.replaced.insert("backend.url".into(), url.into());
    Config::load_from(file, source)
        .map_err(|error| Failure::Usage(format!("--backend is not valid. With it, {error}")))
}

pub(super) fn is_local(backend: &Target) -> bool {
    let Target::Tcp { authority, .. } = backend else { return true };
    let host = authority.host().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}
