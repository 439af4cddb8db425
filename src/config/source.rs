//! The sources of config values other than the file: `WIXGATE_<TABLE>_<KEY>` variables, and values that
//! the running command supplies, as `wixgate dev` does for its simulator.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::types::secret::Secret;

const PREFIX: &str = "WIXGATE_";
/// Variables that the gateway sets for the app. They are not config keys, and get no warning for that.
const GIVEN_TO_THE_APP: [&str; 2] = ["WIXGATE_INTERNAL_URL", "WIXGATE_INTERNAL_KEY"];

/// Pairs of keys of which only one may be set. A variable for either one hides both in the file.
const ALTERNATIVES: [[&str; 2]; 3] = [
    ["app.secret", "app.secret_file"],
    ["app.public_key", "app.public_key_file"],
    ["store.path", "store.url"],
];

/// What a config is read from, besides its file. The default adds nothing to the file, in which
/// strings can still use `${NAME}`.
#[derive(Clone, Default)]
pub(crate) struct Source {
    /// The variables that may set keys, and those such as `PORT` and `HTTPS_PROXY`.
    pub environment: BTreeMap<String, String>,
    /// Set if every key comes from the environment. A reload then looks for no file either.
    pub without_file: bool,
    pub backend: BackendSource,
    /// Values by `table.key` that win over the file and the environment. They are written as in a variable.
    pub replaced: BTreeMap<String, String>,
    /// Keys, or whole tables, that are read as if the file did not have them.
    pub ignored: Vec<&'static str>,
    /// If this is set, a `${NAME}` that is not set is no error, and reads as `NAME`.
    pub unset_reads_as_name: bool,
    /// The simulator's script, which the gateway adds to each of the app's pages.
    pub page_script: Option<&'static str>,
}

/// What stands in for `backend.url` if that is not set.
#[derive(Clone, Default)]
pub(crate) enum BackendSource {
    #[default]
    Required,
    /// The command does not serve requests.
    Unused,
    /// The app is the gateway's child. `key` opens the internal listener, beside `internal.keys`.
    Child { port: u16, key: Secret },
}

/// What was noticed while reading a config, for `wixgate check` and the log.
#[derive(Clone, Default)]
pub(crate) struct Notes {
    /// Each key that was given a value, outside routes, and where that value came from.
    pub origins: BTreeMap<String, String>,
    /// Variables that were set and had no effect.
    pub warnings: Vec<String>,
}

impl Source {
    /// Takes the process's environment. An empty variable counts as unset, because Compose and most
    /// platforms pass a missing value that way.
    pub(crate) fn from_process(backend: BackendSource) -> Self {
        let variables =
            std::env::vars_os().filter(|(_, value)| !without_quotes(&value.to_string_lossy()).is_empty());
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let environment = variables.map(|(name, value)| (text(name), text(value))).collect();
        Self { environment, backend, ..Self::default() }
    }

    /// Whether the environment sets a key in one of the tables that hold the required keys.
    pub(crate) fn has_settings(&self) -> bool {
        let tables = ["app.", "server.", "backend."].map(variable_for);
        self.environment.keys().any(|name| tables.iter().any(|table| name.starts_with(table)))
    }

    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.environment.get(name).map(|value| without_quotes(value))
    }

    /// The ways in which `text` would read if a variable in it had kept its quotes.
    pub(super) fn with_quotes_kept(&self, text: &str) -> impl Iterator<Item = String> {
        let quoted = self.environment.values().filter(|value| without_quotes(value) != *value);
        quoted
            .filter(|value| text.contains(unquote(value)))
            .map(|value| text.replacen(unquote(value), value, 1))
    }

    /// The value that `key` is given from outside the file, with the name of what gave it.
    pub(super) fn value(&self, key: &str) -> Option<(String, &str)> {
        if let Some(value) = self.replaced.get(key) {
            return Some(("the command".into(), value));
        }
        let name = variable_for(key);
        self.variable(&name).map(|value| (name, value))
    }

    /// Whether the file's value for `key` does not count, although nothing replaces it.
    pub(super) fn ignores(&self, key: &str) -> bool {
        let mut others = ALTERNATIVES.iter().filter(|pair| pair.contains(&key)).flatten();
        self.ignored.contains(&key) || others.any(|other| *other != key && self.value(other).is_some())
    }

    /// The platform, if it is one that throws away the disk at every restart.
    pub(super) fn platform_without_lasting_disk(&self) -> Option<&'static str> {
        let signs = [("DYNO", "Heroku"), ("K_SERVICE", "Cloud Run or Knative")];
        signs.into_iter().find_map(|(variable, platform)| self.variable(variable).map(|_| platform))
    }

    /// A warning for each variable that looks like a setting but names no key. These are not errors, because
    /// platforms and the app may have variables of their own that begin the same way.
    pub(super) fn misspelled(&self, keys: &BTreeSet<String>, used_in_file: &BTreeSet<String>) -> Vec<String> {
        let (settings, tables): (Vec<_>, Vec<_>) = keys.iter().partition(|key| key.contains('.'));
        let settings = settings.into_iter().filter(|key| !key.starts_with("route."));
        let settings: Vec<_> = settings.map(|key| variable_for(key)).collect();
        let looks_like_one =
            |name: &str| tables.iter().any(|table| name.starts_with(&variable_for(&format!("{table}."))));
        // Kubernetes sets such variables for a Service named, say, wixgate-internal.
        let is_service_link = |name: &str| name.contains("_PORT") || name.contains("_SERVICE_");
        let names = self.environment.keys().filter(|name| {
            looks_like_one(name)
                && !is_service_link(name)
                && !GIVEN_TO_THE_APP.contains(&name.as_str())
                && !settings.contains(name)
                && !used_in_file.contains(*name)
        });
        let warning = |name: &String| {
            let nearest =
                settings.iter().map(|known| (strsim::damerau_levenshtein(name, known), known)).min();
            let fix = match nearest {
                _ if name.starts_with(&variable_for("route.")) => "routes can be set only in the file".into(),
                Some((..=3, meant)) => format!("did you mean {meant}?"),
                _ => "see config.toml.example for the keys".into(),
            };
            format!("the variable {} is not a setting, and has no effect; {fix}", name.escape_debug())
        };
        names.map(warning).collect()
    }
}

/// The variable that sets a key: `WIXGATE_SERVER_TLS_CERT` for `server.tls.cert`.
pub(super) fn variable_for(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "_").to_ascii_uppercase())
}

/// The items of a list in a variable. Commas separate them. A list that was copied from a file, with its
/// brackets and quotes, reads the same.
pub(super) fn items(list: &str) -> impl Iterator<Item = &str> {
    let inside = |open, close| list.trim().strip_prefix(open)?.strip_suffix(close);
    let bare = inside('[', ']').or_else(|| inside('{', '}')).unwrap_or(list);
    bare.split([',', '\n']).map(unquote).filter(|item| !item.is_empty())
}

/// A variable's value, less a pair of quotes around it. `docker run --env-file` and some dashboards keep
/// the quotes that a shell would remove.
pub(super) fn without_quotes(value: &str) -> &str {
    Some(unquote(value)).filter(|bare| *bare != value.trim()).unwrap_or(value)
}

pub(super) fn unquote(text: &str) -> &str {
    let text = text.trim();
    let inside =
        |quote| text.strip_prefix(quote)?.strip_suffix(quote).filter(|rest: &&str| !rest.contains(quote));
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}

/// Prints no field, because the environment holds secrets.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Source(..)")
    }
}

/// Prints no field, so that tests can compare two configs by their values alone.
impl fmt::Debug for Notes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Notes(..)")
    }
}
