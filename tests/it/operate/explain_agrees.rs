//! `wixgate explain` and a running gateway agree on random requests, under several configs.

use std::collections::BTreeSet;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wixgate::sim::{Role, Subject};

use crate::harness::*;

const TAG_KEY: &str = "a-key-for-tags-in-tests";
const ROUTES: &str = "[[route]]\npath = '/admin'\naccess = 'admin'\n\
    [[route]]\npath = '/:area/quiet'\naccess = 'visitor'\ntoken = false\n\
    [[route]]\npath = '/assets'\naccess = 'public'\n\
    [[route]]\npath = '/hook'\naccess = 'webhook'\n\
    [[route]]\npath = '/plugin'\naccess = 'plugin'";
const SAFARI: &str = "User-Agent: Mozilla/5.0 AppleWebKit/605.1.15 Version/18.0 Safari/605.1.15";
const RANDOM_CASES: usize = 80;

#[derive(Clone, Debug)]
struct Case {
    method: &'static str,
    target: String,
    headers: Vec<String>,
    body: Option<String>,
}

/// The values that requests are made of.
struct Pieces {
    site: String,
    /// The first is the owner's signed instance.
    credentials: Vec<String>,
    bodies: [String; 3],
}

impl Pieces {
    async fn new(rig: &Rig) -> Self {
        let site = rig.import(1).await.remove(0);
        let sim = &rig.sim;
        let credentials = vec![
            sim.signed_instance(&site, Role::Owner),
            sim.signed_instance(&site, Role::Member),
            sim.frontend_token(&site, Subject::User),
            sim.sign_instance(&sim.instance_claims(&site, Role::Owner), "another secret"),
        ];
        let bodies = [
            sim.webhook_jwt(&site, "OrderPaid", &json!({})),
            sim.plugin_jwt(&site, &json!({})),
            "junk".into(),
        ];
        Self { site, credentials, bodies }
    }

    /// One request of each kind that chance might miss.
    fn fixed_cases(&self) -> Vec<Case> {
        let owner = &self.credentials[0];
        let case = |method, target: &str, headers: &[&str]| Case {
            method,
            target: target.into(),
            headers: headers.iter().map(|header| header.to_string()).collect(),
            body: None,
        };
        let referer = format!("Referer: {PUBLIC_URL}/?instance={owner}");
        vec![
            case("GET", "/_wix/session.js", &[]),
            case("GET", "/admin", &[&referer, "Sec-Fetch-Dest: iframe"]),
            case("GET", &format!("/admin?instance={owner}"), &[SAFARI, "Sec-Fetch-Dest: iframe"]),
            case("GET", &format!("/admin?instance={owner}"), &[]),
            case("POST", "/_wix/install", &[]),
            case("GET", "/_wix/callback", &[]),
            case("GET", "/assets/../admin", &[]),
            case("GET", &format!("/admin&instance={owner}"), &[]),
            case("GET", &format!("/assets/{TAG_KEY}"), &[]),
            Case { body: Some(self.bodies[0].clone()), ..case("POST", "/hook", &[]) },
        ]
    }

    fn random_case(&self, random: &mut fastrand::Rng) -> Case {
        let mut credential = || random.choice(&self.credentials).unwrap();
        let [in_path, in_query, in_header, in_referer] = [(); 4].map(|()| credential());
        let app_paths = format!(
            "/ /admin /admin/x /ADMIN /%61dmin //admin /admin/quiet /x/quiet /assets/a.js /assets/%2e%2e/admin \
             /admin/./x /assets\\..\\admin /hook /HOOK /plugin /x/{in_path}"
        );
        let own_paths =
            "/_wix/health /_wix/install /_wix/callback /_wix/done /_wix/session.js /_wix/session-worker.js";
        let paths: Vec<_> = app_paths.split(' ').chain(own_paths.split(' ')).collect();
        let queries = [
            String::new(),
            String::new(),
            format!("?instance={in_query}"),
            format!("?instance={in_query}&x=1"),
            format!("?instanceId={}", self.site),
            "?wixgate_session=junk".into(),
            "?code=1&state=junk".into(),
        ];
        let mut headers = vec![
            format!("Authorization: {in_header}"),
            format!("Referer: {PUBLIC_URL}/?instance={in_referer}"),
            format!("X-Wixgate-Key: {TAG_KEY}"),
            "Sec-Fetch-Dest: iframe".into(),
            "Service-Worker: script".into(),
            SAFARI.into(),
        ];
        headers.retain(|_| random.u8(..3) == 0);
        let method =
            random.choice(["GET", "GET", "GET", "POST", "POST", "HEAD", "OPTIONS", "TRACE"]).unwrap();
        if method == "OPTIONS" {
            headers.extend(["Origin: https://site.test".into(), "Access-Control-Request-Method: PUT".into()]);
        }
        let prefix = random.choice(["", "", "", "/app"]).unwrap();
        let target = [prefix, random.choice(paths).unwrap(), random.choice(&queries).unwrap()].concat();
        let body = (method == "POST").then(|| random.choice(&self.bodies).unwrap().clone());
        Case { method, target, headers, body }
    }
}

/// What the running gateway does with the request, as the words that `explain` must then print.
async fn outcome(rig: &Rig, case: &Case) -> Vec<String> {
    let Case { method, target, headers, body } = case;
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let body = body.as_deref().unwrap_or_default();
    // An HTTP client would resolve the dot segments.
    let request = format!(
        "{method} {target} HTTP/1.1\r\nHost: app.example.test\r\nConnection: close\r\n\
         Content-Length: {}\r\n{headers}\r\n{body}",
        body.len()
    );
    let forwarded_before = rig.backend.seen().len();
    let mut stream = tokio::net::TcpStream::connect(rig.address()).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut reply = String::new();
    soon(stream.read_to_string(&mut reply)).await.unwrap();

    let status = reply.split(' ').nth(1).unwrap();
    let lower_case = reply.to_lowercase();
    let error = lower_case.lines().find_map(|line| line.strip_prefix("x-wixgate-error: "));
    match (error, rig.backend.seen().get(forwarded_before)) {
        (Some(code), _) => vec![format!("refused with {status} {code}")],
        (None, None) => vec![format!("answered by the gateway with {status}")],
        (None, Some(seen)) => vec![
            format!("Token       {}", seen.header("x-wixgate-token-expires").map_or("no", |_| "yes")),
            seen.header("x-wixgate-role")
                .map_or("anonymous".into(), |role| format!("Caller      role {role}")),
            "Decision    forwarded".into(),
        ],
    }
}

/// Returns each kind of outcome that was seen.
async fn assert_agreement(seed: u64, toml: &str) -> BTreeSet<String> {
    let mut rig = Rig::stopped(Store::Sled, &format!("[access]\ntag_keys = ['{TAG_KEY}']\n{ROUTES}")).await;
    rig.configure(toml);
    rig.run().await;
    let pieces = Pieces::new(&rig).await;
    let mut random = fastrand::Rng::with_seed(seed);
    let random_cases = (0..RANDOM_CASES).map(|_| pieces.random_case(&mut random));
    let mut kinds = BTreeSet::new();
    for case in pieces.fixed_cases().into_iter().chain(random_cases) {
        let mut arguments = vec!["explain", "--online", "-X", case.method, &case.target];
        arguments.extend(case.headers.iter().flat_map(|header| ["-H", header]));
        arguments.extend(case.body.iter().flat_map(|_| ["--body", "-"]));
        let output = rig.command_with_input(&arguments, case.body.as_deref().unwrap_or("").as_bytes()).await;
        let printed = format!("{}{}", output.stdout, output.stderr);

        let words = outcome(&rig, &case).await;
        assert!(words.iter().all(|words| printed.contains(words)), "{case:#?}\n{words:?}\n{printed}");
        assert_eq!(output.code, Some(words[0].starts_with("refused").into()), "{case:#?}\n{printed}");
        let parts = pieces.credentials.iter().flat_map(|credential| credential.split('.'));
        for secret in parts.filter(|part| part.len() > 16).chain([TAG_KEY]) {
            assert!(!printed.contains(secret), "{case:#?}\n{printed}");
        }
        kinds.extend(words);
    }
    kinds
}

#[tokio::test]
async fn with_sessions_and_a_guarded_default() {
    let kinds = assert_agreement(1, "[access]\ndefault = 'admin'\n[session]\nenabled = true").await;
    for kind in ["with 200", "with 307", "bad_path", "install_cancelled", "with 405", "Token       yes"] {
        assert!(kinds.iter().any(|seen| seen.contains(kind)), "no {kind} in {kinds:#?}");
    }
}

#[tokio::test]
async fn with_the_oauth_flow_under_a_prefix() {
    assert_agreement(2, &format!("[server]\npublic_url = '{PUBLIC_URL}/app'\n[install]\nflow = 'oauth'"))
        .await;
}
