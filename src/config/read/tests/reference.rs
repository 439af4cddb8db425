//! Ties each key in `read` to its row in docs/configuration.md and its line in config.toml.example.
//! All three must have the same keys and defaults, and must agree on which keys need a restart.

use std::collections::BTreeMap;

use super::*;

const MANUAL: &str = include_str!("../../../../docs/configuration.md");

/// Values to try, so that each key gets one that is valid and is not its default. The words in
/// backticks in the key's row are tried too.
const OTHER_VALUES: &[&str] = &[
    "admin",
    "true",
    "false",
    "101",
    "77s",
    "77m",
    "7KiB",
    "7MiB",
    "7/s",
    "/other",
    "10.7.0.0/16",
    "http://127.0.0.1:7",
    "https://other.example",
    "ops@other.example",
    "postgres://other/db",
    "BBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBBA=",
];

/// One key, as the manual describes it.
struct Row {
    key: &'static str,
    /// As TOML. `None` if the manual gives the default in words.
    default: Option<&'static str>,
    needs_restart: bool,
    meaning: &'static str,
}

fn manual() -> Vec<Row> {
    let (_, tables) = MANUAL.split_once("## Keys").unwrap();
    let mut rows = Vec::new();
    for line in tables.lines().filter(|line| line.starts_with("| `")) {
        let [_, keys, default, meaning, ..] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let default = default.strip_prefix('`').and_then(|default| default.strip_suffix('`'));
        let needs_restart = keys.contains('↻');
        rows.extend(in_backticks(keys).map(|key| Row { key, default, needs_restart, meaning }));
    }
    rows
}

fn in_backticks(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The tables and keys that the example sets or shows in a comment, each key with the rest of its line.
fn example() -> BTreeMap<String, &'static str> {
    let mut shown = BTreeMap::new();
    let mut table = "";
    for line in EXAMPLE.lines().map(|line| line.trim_start_matches("# ")) {
        if line.starts_with('[') {
            table = line.trim_start_matches('[').split(']').next().unwrap();
            shown.insert(table.to_owned(), "");
        } else if let Some((key, rest)) = line.split_once(" = ").filter(|(key, _)| !key.contains(' ')) {
            shown.insert(format!("{table}.{key}"), rest);
        }
    }
    shown
}

/// Builds configs that differ in one key.
struct Configs {
    directory: tempfile::TempDir,
    public_key: String,
}

impl Configs {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
        let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
        std::fs::write(directory.path().join("cert.pem"), certificate.pem()).unwrap();
        std::fs::write(directory.path().join("public.pem"), key.public_key_pem()).unwrap();
        std::fs::write(directory.path().join("secret"), "another").unwrap();
        Self { directory, public_key: key.public_key_pem() }
    }

    /// The values for keys that name a file or hold a public key, and a table.
    fn special_values(&self) -> [String; 5] {
        let file = |name| format!("{:?}", self.directory.path().join(name));
        [
            file("cert.pem"),
            file("public.pem"),
            file("secret"),
            format!("{:?}", self.public_key),
            "{ X-A = 'b' }".into(),
        ]
    }

    /// A config in which the table of `key` is present. `None` if `value` is not valid for the key.
    fn with(&self, key: &str, value: Option<&str>) -> Option<Config> {
        let [certificate, _, _, public_key, _] = self.special_values();
        let mut keys = BTreeMap::from([
            ("app.id", "'app'"),
            ("app.secret", "'hush'"),
            ("server.public_url", "'https://app.example.com'"),
            ("backend.url", "'http://127.0.0.1:3000'"),
            ("store.keys", "'AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA='"),
            ("internal.auth_keys", "[]"),
            ("route.path", "'/route'"),
            ("route.access", "'admin'"),
        ]);
        if key.starts_with("server.tls.") {
            keys.extend([("server.tls.cert", &*certificate), ("server.tls.key", &*certificate)]);
        } else if key == "session.cookies" {
            keys.insert("session.enabled", "true");
        } else if key == "route.events" {
            keys.extend([("route.access", "'webhook'"), ("app.public_key", &*public_key)]);
        } else if key == "server.proxy_protocol" {
            keys.insert("server.trusted_proxies", "'10.0.0.1'");
        } else if key.starts_with("server.acme.") {
            keys.insert("server.acme.email", "'ops@example.com'");
        }
        if let Some(value) = value {
            keys.remove(key.trim_end_matches("_file"));
            keys.insert(key, value);
        }
        let lines = keys.iter().map(|(key, value)| format!("{key} = {value}\n"));
        let (route, others): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("route."));
        let text = format!("{}[[route]]\n{}", others.concat(), route.concat().replace("route.", ""));
        Some(Config { notes: Notes::default(), ..parse(&text).0.ok()? })
    }
}

#[test]
fn the_manual_and_the_example_have_every_key_and_no_other() {
    let (_, mut known) = parse(EXAMPLE);
    assert_eq!(example().into_keys().collect::<BTreeSet<_>>(), known);
    known.retain(|key| key.contains('.') && !["server.tls", "server.acme"].contains(&&**key));
    assert_eq!(manual().iter().map(|row| row.key.to_owned()).collect::<BTreeSet<_>>(), known);
}

#[test]
fn the_example_is_valid_and_sets_only_defaults() {
    let mut example = parse(EXAMPLE).0.unwrap();
    let minimal = sample("");
    example.app.id = minimal.app.id.clone();
    assert_eq!(format!("{example:#?}"), format!("{minimal:#?}"));
}

#[test]
fn the_example_gives_the_manuals_defaults_and_marks_the_same_keys_for_a_restart() {
    let example = example();
    for Row { key, default, needs_restart, .. } in manual() {
        let (value, comment) = example[key].split_once('#').unwrap_or((example[key], ""));
        // The example shows where a key for the internal API would go.
        if let Some(default) = default.filter(|_| key != "internal.keys") {
            assert_eq!(value.trim(), default, "{key}");
        }
        assert_eq!(comment.split(['.', ';']).any(|part| part.trim() == "restart"), needs_restart, "{key}");
    }
}

#[test]
fn setting_a_key_to_the_manuals_default_changes_nothing() {
    let configs = Configs::new();
    for Row { key, default, .. } in manual() {
        let Some(default) = default else { continue };
        let [unset, set] = [None, Some(default)].map(|value| {
            let mut config = configs.with(key, value).unwrap();
            // Whether this key is set is kept only for a warning.
            config.install.finish = config.install.auto_finish().then_some(Finish::Auto);
            format!("{config:?}")
        });
        assert_eq!(unset, set, "{key}");
    }
}

#[test]
fn a_reload_holds_back_exactly_the_keys_that_the_manual_marks() {
    let configs = Configs::new();
    for Row { key, needs_restart, meaning, .. } in manual() {
        let running = configs.with(key, None).unwrap();
        let words = OTHER_VALUES.iter().copied().chain(in_backticks(meaning));
        let values =
            words.map(|word| format!("{:?}", word.trim_matches('"'))).chain(configs.special_values());
        let edited: Vec<_> = values.filter_map(|value| configs.with(key, Some(&value))).collect();
        assert!(!edited.is_empty(), "add a valid value for {key} to OTHER_VALUES");

        let mut is_held_back = false;
        for mut config in edited {
            if let [named] = config.keep_fixed_settings(&running)[..] {
                assert!(named.contains(key) || key.starts_with(named), "{key} is reported as {named}");
                assert_eq!(format!("{config:?}"), format!("{running:?}"), "{key}");
                is_held_back = true;
            }
        }
        assert_eq!(is_held_back, needs_restart, "{key}");
    }
}
