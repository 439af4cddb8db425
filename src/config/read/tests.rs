mod reference;

use std::collections::BTreeSet;

use super::*;

const EXAMPLE: &str = include_str!("../../../config.toml.example");
const MINIMAL: &str = "[app]\nid = 'app'\nsecret = 'hush'\n[server]\npublic_url = 'https://app.example.com'\n\
                       [backend]\nurl = 'http://127.0.0.1:3000'\n";

/// The four required keys, followed by `more`.
pub(crate) fn sample(more: &str) -> Config {
    parse(&format!("{MINIMAL}{more}")).0.unwrap()
}

fn parse(text: &str) -> (Result<Config, ConfigError>, BTreeSet<String>) {
    parse_from(text, &Source::default())
}

fn parse_from(text: &str, source: &Source) -> (Result<Config, ConfigError>, BTreeSet<String>) {
    let env =
        |name: &str| source.variable(name).or((name == "WIX_APP_SECRET").then_some("hush")).map(String::from);
    let text = Document::new(Path::new("config.toml"), text, source, &env);
    (document(&text), text.known.take())
}

fn pairs(pairs: &[(&str, &str)]) -> std::collections::BTreeMap<String, String> {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

fn with_variables(text: &str, variables: &[(&str, &str)]) -> Result<Config, ConfigError> {
    parse_from(text, &Source { environment: pairs(variables), ..Source::default() }).0
}

fn problems(text: &str) -> String {
    parse(text).0.unwrap_err().to_string()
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
        (
            "[install]\npath = '/signup'\nthen = '/signup'",
            "`install.then` is the same path as `install.path`",
        ),
        ("[install]\ncallback_path = '/_wix/health'", "the gateway's health check"),
        ("[wix]\nproxy = 'socks5://proxy:1080'", "an HTTP proxy"),
        ("[server.acme]\nemail = 'nobody'", "one email address"),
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

#[test]
fn every_key_outside_routes_is_read_from_a_variable_of_its_own() {
    let (_, known) = parse(EXAMPLE);
    let is_table = |key: &str| known.iter().any(|other| other.starts_with(&format!("{key}.")));
    let mut names = BTreeSet::new();
    for key in known.iter().filter(|key| !is_table(key) && !key.starts_with("route.")) {
        let name = source::variable_for(key);
        let report = with_variables(MINIMAL, &[(&name, "hunter2\u{1}?")]).unwrap_err().to_string();
        assert!(report.contains(&format!("{name}: `{key}` ")) && !report.contains("hunter2"), "{report}");
        assert!(names.insert(name));
    }
}

#[test]
fn lists_and_tables_in_variables_read_as_they_do_in_the_file() {
    let in_file = sample("headers = { X-A = 'a=1', X-B = 'b' }\n[internal]\nkeys = ['k1', 'k2']");
    for (keys, headers) in [
        ("k1,k2", "X-A=a=1,X-B=b"),
        (" k1 ,\r\nk2, ", "X-A: a=1, X-B: b"),
        (r#"["k1", 'k2']"#, r#"{ X-A = "a=1", "X-B": "b" }"#),
    ] {
        let variables = [("WIXGATE_INTERNAL_KEYS", keys), ("WIXGATE_BACKEND_HEADERS", headers)];
        let config = with_variables(MINIMAL, &variables).unwrap();
        assert_eq!(config.backend.headers, in_file.backend.headers);
        assert_eq!(config.internal.unwrap().keys.keys(), in_file.internal.as_ref().unwrap().keys.keys());
    }
}

#[test]
fn a_variable_replaces_its_alternative_but_not_a_value_that_is_built_from_it() {
    let text = MINIMAL
        .replace("secret = 'hush'", "secret_file = 'absent'")
        .replace("127.0.0.1:3000", "${WIXGATE_BACKEND_URL}");
    let config =
        with_variables(&text, &[("WIXGATE_APP_SECRET", "a${b"), ("WIXGATE_BACKEND_URL", "app:1")]).unwrap();
    assert_eq!((config.app.secret.expose(), &*config.backend.target.to_string()), ("a${b", "http://app:1"));
    assert_eq!(config.notes.origins["backend.url"], "config.toml, line 7, with ${WIXGATE_BACKEND_URL}");
}

#[test]
fn a_default_applies_to_a_variable_that_is_unset_or_empty() {
    let text = format!("{MINIMAL}timeout = '${{WAIT:-7s}}'");
    for (variables, seconds) in [(&[][..], 7), (&[("WAIT", "")], 7), (&[("WAIT", "9s")], 9)] {
        assert_eq!(with_variables(&text, variables).unwrap().backend.timeout.as_secs(), seconds);
    }
}

#[test]
fn a_misspelled_variable_is_warned_of_and_a_platforms_own_is_not() {
    let variables = [
        ("WIXGATE_LOG_LEVL", "debug"),
        ("WIXGATE_ROUTE_PATH", "/a"),
        ("WIXGATE_INTERNAL_PORT", "tcp://10.0.0.1:8081"),
        ("WIXGATE_INTERNAL_URL", "http://127.0.0.1:8482"),
        ("WIXGATE_SERVICE_HOST", "10.0.0.1"),
        ("WIXGATE_APP_TITLE", "Mine"),
    ];
    let config =
        with_variables(&MINIMAL.replace("[app]", "[app]\nname = '${WIXGATE_APP_TITLE}'"), &variables)
            .unwrap();
    let [misspelled, route] = &config.notes.warnings[..] else { panic!("{:?}", config.notes.warnings) };
    assert!(misspelled.ends_with("did you mean WIXGATE_LOG_LEVEL?") && route.ends_with("only in the file"));
    assert!(config.internal.is_none() && config.routes.is_empty());
}

#[test]
fn replaced_and_ignored_keys_need_none_of_their_variables() {
    let text = format!(
        "{}[store]\nurl = '${{DB}}'\nkeys = ['${{KEY}}']\n[access]\ntag_keys = ['${{TAG}}']",
        MINIMAL.replace("hush", "${SECRET}")
    );
    let source = Source {
        replaced: pairs(&[("app.secret", "local"), ("store.path", "here")]),
        ignored: vec!["store"],
        ..Source::default()
    };
    let report = parse_from(&text, &source).0.unwrap_err().to_string();
    assert!(report.contains("1 problem") && report.contains("TAG"), "{report}");
    let config = parse_from(&text, &Source { unset_reads_as_name: true, ..source }).0.unwrap();
    assert_eq!((config.app.secret.expose(), config.access.tag_keys.keys()[0].expose()), ("local", "TAG"));
    assert!(matches!(config.store.place, Place::Sled { path, .. } if path == Path::new("here")));
}

#[test]
fn a_listener_may_be_a_port_alone_and_follows_the_platform_only_with_a_child() {
    for (written, public, internal) in
        [("':81'", "0.0.0.0:81", "0.0.0.0:81"), ("81", "0.0.0.0:81", "127.0.0.1:81")]
    {
        let text = MINIMAL
            .replace("[server]", &format!("[internal]\nlisten = {written}\n[server]\nlisten = {written}"));
        let config = parse(&text).0.unwrap();
        assert_eq!(
            [config.server.listen, config.internal.unwrap().listen].map(|at| at.to_string()),
            [public, internal]
        );
    }
    let beside = Source { environment: pairs(&[("PORT", "5000")]), ..Source::default() };
    let parent =
        Source { backend: BackendSource::Child { port: 1, key: Secret::new("k") }, ..beside.clone() };
    let listen = |text: &str, source| {
        let config = parse_from(text, source).0.unwrap();
        (config.server.listen.port(), config.notes.warnings.len())
    };
    assert_eq!((listen(MINIMAL, &beside), listen(MINIMAL, &parent)), ((8080, 0), (5000, 0)));
    assert_eq!(listen(&MINIMAL.replace("[server]", "[server]\nlisten = 81"), &parent), (81, 1));
}
