//! Real backends and real clients: each case must come out the same through the gateway as directly.

use std::process::Command;

use super::wire::TLS;
use crate::harness::*;

const HERE: &str = "tests/outside/interop";

/// The path, curl's options, and the status.
const CASES: [(&str, &[&str], u16); 14] = [
    ("/echo/a%2Fb;c?x=%20+&x=%ff", &["-b", "a=1; b=2"], 200),
    ("/echo", &["-X", "DELETE"], 200),
    ("/echo", &["-d", "a=1"], 200),
    ("/echo", &["-T", "upload", "-H", "Expect: 100-continue"], 200),
    ("/echo", &["-T", "upload", "-H", "Transfer-Encoding: chunked"], 200),
    ("/cookies", &[], 200),
    ("/redirect", &[], 302),
    ("/empty", &[], 204),
    ("/file", &["--head"], 200),
    ("/file", &["-r", "5-20"], 206),
    ("/file", &["-H", "If-None-Match: *"], 304),
    ("/gzip", &["--compressed"], 200),
    ("/events", &[], 200),
    ("/missing", &[], 404),
];

struct App {
    _program: Program,
    url: String,
}

impl App {
    async fn start(command: &mut Command) -> Self {
        let mut program = Program::start(command);
        Self { url: program.url().await, _program: program }
    }

    async fn gateway(&self, toml: &str) -> Rig {
        let mut rig = Rig::stopped(Store::Sled, &format!("{toml}[backend]\nurl = '{}'", self.url)).await;
        Identity::new().write(rig.directory.path());
        std::fs::write(rig.directory.path().join("upload"), "0123456789".repeat(300_000)).unwrap();
        rig.run().await;
        rig
    }

    async fn assert_unchanged_by_the_gateway(&self) {
        let plain = self.gateway("").await;
        let secure = self.gateway(TLS).await;
        let http = format!("http://{}", plain.address());
        let https = format!("https://{}", secure.address());
        let curl = |base: &str, version, path, options: &[&str]| {
            let common = ["-qsSik", "--noproxy", "*", "-m", "100", "-H", "Host: app.test", version];
            run(&plain, "curl", &[&common, options, &[&format!("{base}{path}")]].concat())
        };
        for (path, options, status) in CASES {
            let direct = essence(&curl(&self.url, "--http1.1", path, options));
            assert_eq!(direct.0, status, "{path} {options:?}");
            for (base, version) in [(&http, "--http1.1"), (&https, "--http1.1"), (&https, "--http2")] {
                assert_eq!(
                    essence(&curl(base, version, path, options)),
                    direct,
                    "{base} {version} {options:?}"
                );
            }
        }
        for (path, for_nghttp, for_curl) in [
            ("/echo?a=%2f", &["-H", "cookie: a=1", "-H", "cookie: b=2"][..], &["-b", "a=1; b=2"][..]),
            ("/echo", &["-d", "upload"], &["--data-binary", "@upload"]),
            ("/echo", &["-d", "upload", "--no-content-length"], &["--data-binary", "@upload"]),
            ("/file", &["-w", "6"], &[]),
            ("/events", &[], &[]),
        ] {
            let url = format!("{https}{path}");
            let body = run(
                &plain,
                "nghttp",
                &[&["-t", "100", "-H", ":authority: app.test", &url], for_nghttp].concat(),
            );
            assert_eq!(
                body,
                essence(&curl(&self.url, "--http1.1", path, for_curl)).2,
                "{path} {for_nghttp:?}"
            );
        }
    }
}

fn run(rig: &Rig, program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).current_dir(rig.directory.path()).output().unwrap();
    assert!(output.status.success(), "{program} {arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The status, the end-to-end headers and the body.
fn essence(output: &str) -> (u16, Vec<(String, String)>, String) {
    let (head, body) = output.split_once("\r\n\r\n").unwrap();
    let status = head.split(' ').nth(1).unwrap().parse().unwrap();
    if status == 100 {
        return essence(body);
    }
    let fields = head.lines().filter_map(|line| line.split_once(": "));
    let mut headers: Vec<_> = fields.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    headers.retain(|(name, _)| !["date", "connection", "keep-alive", "transfer-encoding"].contains(&&**name));
    headers.sort();
    (status, headers, body.to_owned())
}

#[tokio::test]
#[ignore = "needs Node.js, curl and nghttp"]
async fn express_and_its_websockets_work_as_they_do_directly() {
    let app = App::start(Command::new("node").arg(format!("{ROOT}/{HERE}/express.js"))).await;
    app.assert_unchanged_by_the_gateway().await;
    let rig = app.gateway("").await;
    let talk = |url: &str| run(&rig, "node", &[&format!("{ROOT}/{HERE}/websocket.js"), url]);
    let direct = talk(&app.url);
    assert_eq!(direct, "chat permessage-deflate\nfalse true\nfalse true\ntrue true\n4000 done\n");
    assert_eq!(talk(&format!("http://{}", rig.address())), direct);
}

#[tokio::test]
#[ignore = "needs gunicorn, curl and nghttp"]
async fn flask_under_gunicorn_works_as_it_does_directly() {
    for worker in ["sync", "gthread"] {
        let app = App::start(Program::gunicorn(HERE).args(["--worker-class", worker, "flask_app:app"])).await;
        app.assert_unchanged_by_the_gateway().await;
    }
}
