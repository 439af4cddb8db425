//! `/v1/auth`, alone and under the nginx and Caddy configs that we ship.

use std::process::Command;

use serde_json::json;
use wixgate::sim::{self, Role, Sim};

use crate::harness::*;

const CONFIG: &str = "[server]\ntrusted_proxies = ['127.0.0.1/32']\n\
    [[route]]\npath = '/admin'\naccess = 'admin'\n[[route]]\npath = '/public'\naccess = 'public'\n\
    [[route]]\npath = '/paid'\naccess = 'admin'\nplans = 'paid'\n\
    [[route]]\npath = '/webhooks'\naccess = 'webhook'\n";
const IDENTITY: [&str; 10] = [
    "x-wix-instance-id",
    "x-wixgate-role",
    "x-wixgate-user-id",
    "x-wixgate-plan",
    "x-wixgate-site-id",
    "x-wixgate-origin-instance-id",
    "x-wixgate-token-expires",
    "x-wixgate-event",
    "x-wixgate-event-id",
    "x-wixgate-original-authorization",
];

#[tokio::test]
async fn it_decides_as_the_proxy_does() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let mut targets = vec!["/".to_owned(), "/ADMIN".into(), format!("/?instanceId={site}")];
    for path in ["/", "/admin", "/public", "/paid"] {
        targets.extend([Role::Visitor, Role::Owner].map(|role| rig.signed(path, &site, role)));
    }
    for target in targets {
        let proxied = rig.request("GET", &target).header("authorization", "theirs").fetch().await;
        let ask = rig.internal("GET", "/v1/auth").header("x-forwarded-uri", &target);
        let judged = ask.header("authorization", "theirs").fetch().await.expect(proxied.status);
        let seen = (proxied.status == 200).then(|| proxied.seen());
        for name in IDENTITY.into_iter().chain(["authorization"]) {
            assert_eq!(
                judged.header(name),
                seen.as_ref().and_then(|seen| seen.header(name)),
                "{name} for {target}"
            );
        }
    }
}

#[tokio::test]
async fn it_refuses_what_the_asking_proxy_could_get_wrong() {
    let rig = Rig::start(&format!(
        "[access]\ntag_networks = ['127.0.0.0/8']\ntag_keys = ['{INTERNAL_KEY}']\n{CONFIG}"
    ))
    .await;
    let site = rig.install().await;
    for (target, (name, value), status, code) in [
        ("admin", ("a", "1"), 400, "bad_request"),
        ("/public#/../admin", ("a", "1"), 400, "bad_request"),
        ("/public/../admin", ("a", "1"), 400, "bad_path"),
        ("/", ("x-forwarded-uri", "/admin"), 400, "bad_request"),
        ("/", ("x_wixgate_role", "owner"), 400, "bad_request"),
        ("/", ("x-forwarded-method", "TRACE"), 405, "method_not_allowed"),
        ("/", ("x-original-url", "/admin"), 400, "bad_request"),
        ("/webhooks", ("a", "1"), 403, "needs_proxy"),
        // Neither the proxy's own key nor its own address vouches for a client's tag.
        ("/", ("x-wix-instance-id", &site), 401, "untrusted_tag"),
    ] {
        let ask = rig.internal("GET", "/v1/auth").header("x-forwarded-uri", target).header(name, value);
        ask.fetch().await.refused(status, code);
    }
    let keyless = rig.http.get(format!("http://{}/v1/auth", rig.internal_address()));
    keyless
        .header("x-forwarded-uri", rig.signed("/", &site, Role::Owner))
        .fetch()
        .await
        .refused(401, "invalid_key");
}

/// With tokens as large as Wix's may be.
async fn rig_and_example(file: &str) -> (Rig, String) {
    let sim = Sim::start(sim::Options { token_size: 16_000, ..sim::Options::default() }).await.unwrap();
    let mut rig = Rig::around(sim, Store::Sled, CONFIG).await;
    rig.run().await;
    let example = std::fs::read_to_string(format!("{ROOT}/examples/{file}"))
        .unwrap()
        .replace("127.0.0.1:8080", &rig.address().to_string())
        .replace("127.0.0.1:8081", &rig.internal_address().to_string())
        .replace("127.0.0.1:3000", rig.backend.url.trim_start_matches("http://"))
        .replace("ONE-OF-INTERNAL-AUTH-KEYS", INTERNAL_KEY);
    (rig, example)
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_gives_the_token_to_the_backend_alone() {
    let (rig, example) = rig_and_example("nginx.conf").await;
    let port = free_port();
    let paths =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;"));
    let example = example.replace("listen 80;", &format!("listen 127.0.0.1:{port};"));
    let config = format!(
        "daemon off; pid pid; error_log stderr notice; events {{}} http {{ access_log off; {}\n{example}}}",
        paths.concat()
    );
    std::fs::write(rig.directory.path().join("nginx.conf"), config).unwrap();
    let mut nginx = Program::start(
        Command::new("/usr/sbin/nginx").args(["-c", "nginx.conf", "-p"]).arg(rig.directory.path()),
    );
    nginx.said("start worker process").await;
    assert_guards_the_backend(&rig, port).await;
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy_gives_the_token_to_the_backend_alone() {
    let (rig, example) = rig_and_example("Caddyfile").await;
    let port = free_port();
    let example = example.replace("app.example.com {", &format!("http://:{port} {{\nbind 127.0.0.1"));
    let home = rig.directory.path();
    std::fs::write(home.join("Caddyfile"), format!("{{\nadmin off\n}}\n{example}")).unwrap();
    let mut caddy = Program::start(Command::new("caddy").arg("run").current_dir(home).env("HOME", home));
    caddy.said("serving initial configuration").await;
    assert_guards_the_backend(&rig, port).await;
}

async fn assert_guards_the_backend(rig: &Rig, port: u16) {
    let url = |target: &str| format!("http://127.0.0.1:{port}{}", target.trim_start_matches(PUBLIC_URL));
    let get = |target: &str| rig.http.get(url(target));
    let site = rig.sim.new_site();
    let callback = rig.sim.consent(get("/_wix/install").fetch().await.location(), &site).unwrap();
    get(&callback).fetch().await.expect(302);

    let owner = rig.signed("/admin/a%2Fb", &site, Role::Owner);
    let reply = rig.http.post(url(&owner)).header("authorization", "{env.HOME}").body("hi").fetch().await;
    let seen = reply.seen();
    let token = rig.assert_token(&seen, &site);
    assert_eq!((&seen.target, &*seen.body), (&owner, "hi"));
    assert_eq!(seen.header("x-wixgate-original-authorization"), Some("{env.HOME}"));
    assert!(!format!("{:?}", reply.headers).contains(&token[..60]));
    assert_eq!(
        get("/").header("authorization", "theirs").fetch().await.seen().header("authorization"),
        Some("theirs")
    );
    let seen = get(&owner).header("connection", "x-wix-instance-id, authorization").fetch().await.seen();
    rig.assert_token(&seen, &site);

    let others = ["x-wixgate-key", "x-wixgate-new", "x_wix_instance_id", "X-Wixgate.Role"];
    for target in ["/public", "/", &rig.signed("/", &site, Role::Visitor), &owner] {
        for name in IDENTITY.into_iter().chain(others) {
            let reply = get(target).header(name, "forged").fetch().await;
            assert!(reply.status == 200 || reply.header("x-wixgate-error").is_some(), "{reply:?}");
        }
    }
    let forged =
        |(_, value): &(String, String)| value.is_empty() || value == "forged" || value.contains("{http");
    assert_eq!(rig.backend.seen().into_iter().flat_map(|seen| seen.headers).find(forged), None);
    let anonymous = get("/public").fetch().await.seen();
    assert!(IDENTITY.into_iter().chain(["authorization"]).all(|name| anonymous.header(name).is_none()));

    let by_referer =
        get("/admin").header("referer", format!("{PUBLIC_URL}{owner}")).fetch().await.expect(200);
    assert_eq!(by_referer.header("cache-control"), Some("private, no-store"));
    assert_eq!(get(&owner).fetch().await.header("cache-control"), None);
    assert_eq!(
        get("/").header("x-forwarded-uri", "/admin").fetch().await.seen().header("x-forwarded-uri"),
        None
    );
    let preflight =
        rig.http.request(http::Method::OPTIONS, url("/admin")).header("origin", "https://site.example");
    assert_eq!(preflight.header("access-control-request-method", "GET").fetch().await.expect(200).text(), "");

    let forwarded = rig.backend.seen().len();
    get("/admin").header("x-forwarded-uri", "/public").fetch().await.refused(401, "missing_credential");
    get(&rig.signed("/admin", &site, Role::Member)).fetch().await.refused(403, "role_too_low");
    let refusal = get(&rig.signed("/paid", &site, Role::Owner)).fetch().await.refused(402, "plan_required");
    assert_eq!(refusal.json()["upgrade_url"], rig.sim.upgrade_url(&site));
    assert_eq!(rig.backend.seen().len(), forwarded);
    let copy = rig.sim.clone_site(&site);
    rig.sim.set_plan(&copy, Some("pro"));
    let seen = get(&rig.signed("/paid", &copy, Role::Owner)).fetch().await.seen();
    assert_eq!(
        ["x-wixgate-plan", "x-wixgate-site-id", "x-wixgate-origin-instance-id"].map(|name| seen.header(name)),
        ["pro", &rig.sim.site_id(&copy), &site].map(Some)
    );
    let webhook = rig.http.post(url("/webhooks")).body(rig.sim.webhook_jwt(&site, "OrderPaid", &json!({})));
    rig.assert_token(&webhook.fetch().await.seen(), &site);
    rig.sim.set_outage(true);
    rig.advance(HOUR);
    get(&owner).fetch().await.refused(503, "wix_unavailable");
}
