use std::collections::BTreeSet;

use super::super::document::Document;
use super::*;

const EXAMPLE: &str = include_str!("../../../config.toml.example");
const MINIMAL: &str = "[app]\nid = 'app'\nsecret = 'hush'\n[server]\npublic_url = 'https://app.example.com'\n\
                       [backend]\nurl = 'http://127.0.0.1:3000'\n";

/// The four required keys, followed by `more`.
pub(crate) fn sample(more: &str) -> Config {
    parse(&format!("{MINIMAL}{more}")).0.unwrap()
}

fn parse(text: &str) -> (Result<Config, ConfigError>, BTreeSet<String>) {
    let env = |name: &str| (name == "WIX_APP_SECRET").then(|| "hush".to_owned());
    let document = Document::new(Path::new("config.toml"), text, &env);
    (document.read(config), document.known.take())
}

fn problems(text: &str) -> String {
    parse(text).0.unwrap_err().to_string()
}

/// The keys and tables that a TOML text sets or shows in a comment.
fn keys_shown(text: &str) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    let mut table = "";
    for line in text.lines().map(|line| line.trim_start_matches("# ")) {
        if line.starts_with('[') {
            table = line.trim_start_matches('[').split(']').next().unwrap();
            keys.insert(table.to_owned());
        } else if let Some((key, _)) = line.split_once(" = ").filter(|(key, _)| !key.contains(' ')) {
            keys.insert(format!("{table}.{key}"));
        }
    }
    keys
}

#[test]
fn the_example_is_valid_and_shows_every_key() {
    let (config, known) = parse(EXAMPLE);
    config.unwrap();
    assert_eq!(keys_shown(EXAMPLE), known);
}

#[test]
fn the_example_sets_only_defaults() {
    let (mut example, minimal) = (parse(EXAMPLE).0.unwrap(), sample(""));
    example.app.id = minimal.app.id.clone();
    assert_eq!(format!("{example:#?}"), format!("{minimal:#?}"));
}

#[test]
fn the_manual_lists_every_key_with_its_true_default() {
    let (_, table) = include_str!("../../../docs/configuration.md").split_once("## Keys").unwrap();
    let mut listed = BTreeSet::new();
    for row in table.lines().filter(|row| row.starts_with("| `")) {
        let [_, keys, default, ..] = row.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        for key in keys.split('`').skip(1).step_by(2) {
            listed.insert(key.to_owned());
            if let Some(default) = default.strip_prefix('`').and_then(|default| default.strip_suffix('`')) {
                // The example sets only defaults, and shows the others' in comments.
                let (table, name) = key.split_once('.').unwrap();
                let (_, section) = EXAMPLE.split_once(&format!("[{table}]")).unwrap();
                let shown = section
                    .lines()
                    .find_map(|line| line.trim_start_matches("# ").strip_prefix(name)?.strip_prefix(" = "));
                assert!(
                    key == "internal.keys" || shown.unwrap().split('#').next().unwrap().trim() == default,
                    "{key}"
                );
            }
        }
    }
    let (_, mut known) = parse(EXAMPLE);
    known.retain(|key| key.contains('.') && key != "server.tls");
    assert_eq!(listed, known);
}

#[test]
fn every_problem_is_reported_at_once_with_its_key_line_and_fix() {
    let text = "[app]\nid = 'a'\nsecret = '${NOPE}'\n[server]\npublic-url = 'https://a.example'\n\
                [backend]\nurl = 'http://b/api'\ntimeout = 60\nlisten = 'x'\n[limts]\n[[route]]\npath = 'x'\n";
    let report = problems(text);
    for expected in [
        "line 3: `app.secret` uses the environment variable NOPE, which is not set",
        "line 4: `server.public_url` is missing; add it",
        "line 5: `server.public-url` is not a known key; did you mean `server.public_url`?",
        "line 7: `backend.url` cannot have a path",
        "line 8: `backend.timeout` must be a time above zero with its unit",
        "line 9: `backend.listen` is not a known key; did you mean `",
        "line 10: `limts` is not a known key; did you mean `limits`?",
        "line 11: `route.access` is missing",
        "line 12: `route.path` must be a plain path",
        "the config has 9 problems",
    ] {
        assert!(report.contains(expected), "no {expected:?} in {report}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    for (more, expected) in [
        ("[wix]\napi_url = 'http://wix.example'", "in the clear"),
        ("[store]\nurl = 'postgres://db/x'", "`store.keys` must hold a key"),
        ("[store]\nkeys = ['c2hvcnQ=']", "32 bytes"),
        ("[tokens]\nmin_life = '5m'", "shorter than"),
        ("[tokens]\nheader = 'Content-Length'", "manages itself"),
        ("headers = { X_Wixgate_Role = 'owner' }", "manages itself"),
        ("headers = { Authorization = 'x' }", "carries the token"),
        ("[install]\nflow = 'oauth'\nthen = 'close-window'", "shows no token"),
        ("[install]\nthen = '//evil.example'", "a path such as"),
        ("[install]\ndone_path = '/_wix/install'", "give each its own"),
        ("[access]\ndefault = 'webhook'", "one of: public, optional, visitor, member, admin, owner"),
        ("[access]\ntag_keys = ['']", "is empty"),
        ("[limits]\nper_client = '0/s'", "must be a rate"),
        ("timeout\u{a0}= '5s'", "line 8: this is not valid TOML: it has curly quotes or an invisible"),
        ("[route]\npath = '/a'", "[[route]]"),
        ("[[route]]\npath = '/a'\naccess = 'webhook'", "`app.public_key` is needed"),
        ("[[route]]\npath = '/a/*'\naccess = 'admin'", "no wildcard"),
        ("[[route]]\npath = '/a'\naccess = 'admin'\ndelivery = 'queue'", "applies only"),
        (
            "[[route]]\npath = '/a'\naccess = 'admin'\n[[route]]\npath = '/A/'\naccess = 'public'",
            "earlier route",
        ),
    ] {
        let report = problems(&format!("{MINIMAL}{more}"));
        assert!(report.contains(expected), "no {expected:?} in {report}");
    }
}

#[test]
fn no_problem_quotes_a_secret() {
    const SECRET: &str = "Zk9hunter2hunter2hunter2hunter2";
    let (_, known) = parse(MINIMAL);
    let misplaced = known.iter().map(|key| format!("{key} = 'x://{SECRET} ?'\nbad = 1"));
    let broken =
        [format!("a = {SECRET}"), format!("a = \"{SECRET}"), format!("{SECRET} = 1"), SECRET.to_owned()];
    for text in misplaced.chain(broken) {
        let report = problems(&text);
        assert!(!report.contains("hunter2"), "{report}");
    }
}
