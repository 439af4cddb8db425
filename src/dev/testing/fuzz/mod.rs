//! The parsers that we wrote, and a whole connection, each wrapped to take any bytes and to panic if a
//! rule of its own is broken. tests/fuzz drives them with libFuzzer, and a seeded test keeps them running.
#![allow(clippy::unwrap_used)]

pub mod connection;
mod import;

use std::path::Path;
use std::sync::LazyLock;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::{HeaderMap, HeaderValue, LOCATION};

use crate::access::{Routes, Signer};
use crate::config::text;
use crate::config::{Access, Config, Role, Source};
use crate::proxy::location::LocationRewrite;
use crate::store;
use crate::types::clock::Time;
use crate::web::path;
use crate::wix::instance::Verifier;
use crate::wix::jwt;

/// Each by name, with an input that gets deep into it.
pub const TARGETS: [Target; 14] = [
    Target {
        name: "session",
        run: crate::gateway::fuzz_session_headers,
        seed: "/a?@.é;wg0123456789ab_x=%3F@&b;wixgate_return_1=@#c",
    },
    Target {
        name: "html",
        run: crate::gateway::fuzz_script_insertion,
        seed: "\u{feff} <!-- a --!><?xml?><!DOCTYPE html>\n<!--><html>",
    },
    Target {
        name: "instance",
        run: instance,
        seed: r#"{"instanceId":"3f2b8c1e-5d47-4a09-9c63-7e1f0a2b4d58","appDefId":"app","signDate":"2026-01-02T03:04:05.678Z","uid":"u","permissions":"OWNER","siteOwnerId":"u","aid":null}"#,
    },
    Target {
        name: "state",
        run: state,
        seed: "AAABmZ7xQ2EBPyuMHl1HSgmcY34fCitNWHNpZ25hdHVyZSBvZiB0aGlydHktdHdvIGJ5dGVzLi4u",
    },
    Target { name: "path", run: route, seed: "/Admin;x=1/%2561/..%2f\\open" },
    Target {
        name: "envelope",
        run: envelope,
        seed: r#"{"iat":1,"exp":"2","data":"{\"eventType\":\"x\",\"instanceId\":\"3f2b8c1e-5d47-4a09-9c63-7e1f0a2b4d58\",\"data\":\"{\\\"id\\\":\\\"e\\\"}\",\"identity\":\"[]\"}"}"#,
    },
    Target {
        name: "config",
        run: config,
        seed: "headers = { A = '${B:-x}$${C}' }\ntimeout = '1s'\n[limits]\nper_client = '5/s'\nbody_size = '1MiB'\n[[route]]\npath = '/é'\naccess = 'admin'",
    },
    Target {
        name: "import",
        run: import::run,
        seed: "sep=;\nInstance ID;refresh_token\n3f2b8c1e-5d47-4a09-9c63-7e1f0a2b4d58;\"OAUTH2.a\"\n[{\"instanceId\":\"3f2b8c1e-5d47-4a09-9c63-7e1f0a2b4d59\",\"refreshToken\":null}]",
    },
    Target {
        name: "journal",
        run: store::fuzz_journal,
        seed: "\0\0\0\u{3}\0\0\0\u{5}keyvalue\u{f7}wxg\0\0\0\u{39}",
    },
    Target { name: "backup", run: store::backup::fuzz, seed: "wixgate backup 1\n{\"format\":2}" },
    Target {
        name: "database-url",
        run: store::fuzz_url,
        seed: "me:a?b%40@one:5432,[::1]:6432/app?schema=s&connection_limit=3&ssl=true",
    },
    Target {
        name: "variables",
        run: variables,
        seed: "[\"10.0.0.0/8\", '::1']\0{ X-A = \"b\", X-C: d }\0:8080\0http://me:pw@proxy:3128",
    },
    Target { name: "location", run: location, seed: "HTTP://Backend:3000/app/a?b=//c#d" },
    Target { name: "connection", run: connection::run, seed: "1k{ 9!fy05Ad~(0Bbx 1Cky!!!a{.77" },
];

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    pub seed: &'static str,
}

const SECRET: &str = "hush";
const REQUIRED: &str = "[app]\nid = 'app'\nsecret = 'hush'\n[server]\npublic_url = 'https://a.test'\nworkers = 1\n[backend]\nurl = 'http://b.test'\n";

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let routes =
        "[[route]]\npath = '/admin'\naccess = 'admin'\n[[route]]\npath = '/admin/open'\naccess = 'public'";
    Config::draft(Path::new(""), &format!("{REQUIRED}{routes}")).unwrap()
});

/// Nothing unsigned verifies, and nothing signed is taken for the app's own value.
fn instance(bytes: &[u8]) {
    let verifier = Verifier::new(&CONFIG.app);
    let data = URL_SAFE_NO_PAD.encode(bytes);
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), data.as_bytes());
    for unsigned in [String::from_utf8_lossy(bytes).into_owned(), format!(".{data}")] {
        assert!(!matches!(verifier.verify(&unsigned), Some(Ok(_))));
    }
    if let Ok(instance) = verifier.verify(&format!("{}.{data}", URL_SAFE_NO_PAD.encode(signature))).unwrap() {
        assert!(instance.role == Role::Visitor || instance.user_id.is_some());
    }
}

/// Nothing unsigned opens, and an app's state comes back as it went.
fn state(bytes: &[u8]) {
    let signer = Signer::new(&CONFIG.app);
    let now = Time::default();
    let text = String::from_utf8_lossy(bytes);
    assert!(signer.read_state(&text, now).is_err() && !signer.names_a_caller(&text));
    let state = signer.state(&text, now);
    assert_eq!(signer.read_state(&state, now).unwrap(), text);
    assert!(!signer.names_a_caller(&state));
}

/// A path that a simple backend would take for the guarded one is guarded, or refused.
fn route(bytes: &[u8]) {
    static ROUTES: LazyLock<Routes> = LazyLock::new(|| Routes::new(&CONFIG));
    let Ok(target) = http::uri::PathAndQuery::try_from(bytes) else { return };
    let (path, Ok(policy)) = (target.path(), ROUTES.find(target.path())) else { return };
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    for reading in [
        path.to_owned(),
        path.to_lowercase(),
        decoded.to_string(),
        decoded.replace('\\', "/").replace("//", "/"),
    ] {
        assert!(!reading.split('/').any(|segment| segment == ".."), "{path}");
        if path::is_under(&reading, "/admin") && !path::is_under(&reading, "/admin/open") {
            assert_eq!(policy.access, Access::AtLeast(Role::Admin), "{path}");
        }
    }
}

fn envelope(bytes: &[u8]) {
    if let Some((event_type, event_id, payload)) = jwt::unverified(bytes) {
        assert!(payload.is_object() && !event_type.is_empty() && !event_id.is_empty());
    }
}

/// A refusal names a problem, and never quotes the secret.
fn config(bytes: &[u8]) {
    let more = text::decode_lossy(bytes);
    // Keys that name files would have the fuzzer read this machine's.
    if more.contains("file")
        || more.contains("tls")
        || more.contains(['\\'])
        || more.to_lowercase().contains(SECRET)
    {
        return;
    }
    match Config::draft(Path::new(""), &format!("{REQUIRED}{more}")) {
        Ok(config) => drop((config.warnings(), Routes::new(&config))),
        Err(error) => assert!(error.to_string().contains('\n') && !error.to_string().contains(SECRET)),
    }
}

/// A problem with an environment variable names a variable, and never quotes the secret.
fn variables(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if text.to_lowercase().contains(SECRET) {
        return;
    }
    let names = ["SERVER_TRUSTED_PROXIES", "BACKEND_HEADERS", "SERVER_LISTEN", "WIX_PROXY", "APP_ID"];
    let required = [
        ("APP_ID", "app"),
        ("APP_SECRET", SECRET),
        ("SERVER_PUBLIC_URL", "https://a.test"),
        ("BACKEND_URL", "http://b.test"),
    ];
    let given = required.into_iter().chain(names.into_iter().zip(text.split('\0')));
    let environment = given.map(|(name, value)| (format!("WIXGATE_{name}"), value.to_owned())).collect();
    match Config::load_from(Path::new(""), Source { environment, without_file: true, ..Source::default() }) {
        Ok(config) => drop(config.warnings()),
        Err(error) => assert!(error.to_string().contains("WIXGATE_") && !error.to_string().contains(SECRET)),
    }
}

/// A redirect is either left alone, or leads to the origin of `public_url`.
fn location(bytes: &[u8]) {
    let Ok(sent) = HeaderValue::from_bytes(bytes) else { return };
    let mut headers = HeaderMap::from_iter([(LOCATION, sent.clone())]);
    let backend = "backend:3000".parse().unwrap();
    let public_url = CONFIG.server.public_url.clone();
    LocationRewrite { backend, public_url }.apply(&mut headers);
    if headers[LOCATION] != sent {
        let url = url::Url::parse(str::from_utf8(headers[LOCATION].as_bytes()).unwrap()).unwrap();
        assert_eq!(url.origin().ascii_serialization(), CONFIG.server.public_url.origin);
    }
}
