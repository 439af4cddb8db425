//! What a careless backend, or a disguised request, must not give away.

use http::Response;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wixgate::sim::{Role, Subject};

use super::every_route;
use crate::harness::*;

const REMOVED: &str = "wixgate_reply_secrets_removed_total";

#[tokio::test]
async fn a_backend_that_copies_request_headers_gives_away_no_token_and_no_secret() {
    let headers = "X-Gateway-Secret = 'a secret/with+signs', X-Shared = 's3cr3t-99', X-Api-Key = '1'";
    let mut rig = Rig::start_binary(
        Store::Sled,
        &format!("[tokens]\nprefix = 'Bearer '\n[backend]\nheaders = {{ {headers} }}"),
    )
    .await;
    let site = rig.install().await;
    assert_eq!(rig.metric(REMOVED).await, 0.0);
    rig.backend.set_rule(|seen| {
        let bare = seen.header("authorization").map_or("", |value| value.trim_start_matches("Bearer "));
        let reply = Response::builder()
            .header("set-cookie", format!("t={bare}; Path=/"))
            .header("set-cookie", "own=1");
        let reply = reply.header("location", "/?s=a%20secret%2Fwith%2Bsigns");
        let copied = seen.headers.iter().filter(|(name, _)| name != "host");
        Some(copied.fold(reply, |reply, (name, value)| {
            reply.header(name, value).header(format!("x-middleware-request-{name}"), value)
        }))
    });
    for reply in [rig.open(&site).await, rig.get("/").await] {
        let shown = format!("{:?}", reply.headers);
        assert!(rig.sim.issued_secrets().iter().all(|secret| !shown.contains(secret)), "{shown}");
        assert!(["secret", "s3cr3t", "api-key"].iter().all(|secret| !shown.contains(secret)), "{shown}");
        assert!(shown.contains("own=1") && shown.contains("x-middleware-request-x-request-id"), "{shown}");
    }
    assert_eq!(rig.metric(REMOVED).await, 10.0 + 7.0);
    rig.process().terminate().await;
    let log = rig.process().log();
    assert_eq!(log.matches("copying request headers").count(), 1, "{log}");
}

#[tokio::test]
async fn harmless_values_cost_a_reply_none_of_its_own_headers() {
    let headers =
        "X-Env = 'production', X-Key = '1', Accept = 'application/json', X-Base = 'https://cdn.example.test'";
    let rig = Rig::start(&format!("[backend]\nheaders = {{ {headers} }}")).await;
    let own = [
        ("x-env", "production"),
        ("x-version", "1"),
        ("content-type", "application/json"),
        ("link", "<https://cdn.example.test/a>"),
    ];
    rig.backend.set_rule(move |_| {
        Some(own.iter().fold(Response::builder(), |reply, (name, value)| reply.header(*name, *value)))
    });
    let reply = rig.get("/").await;
    assert_eq!(own.map(|(name, _)| reply.header(name)), own.map(|(_, value)| Some(value)));
    assert_eq!(rig.metric(REMOVED).await, 0.0);
}

#[tokio::test]
async fn a_trailer_that_holds_the_token_is_removed() {
    let backend = RawBackend::start().await;
    let rig = Rig::start(&backend.config()).await;
    let target = rig.signed("/", &rig.install().await, Role::Owner);
    let mut client = tokio::net::TcpStream::connect(rig.address()).await.unwrap();
    let request =
        format!("GET {target} HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nConnection: TE, close\r\n\r\n");
    client.write_all(request.as_bytes()).await.unwrap();
    let mut exchange = backend.next().await;
    let token = exchange.header("authorization").unwrap().to_owned();
    let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: x-echo, x-sum\r\n\r\n";
    exchange.send(format!("{head}1\r\na\r\n0\r\nx-echo: {token}\r\nx-sum: 97\r\n\r\n")).await;
    let mut reply = String::new();
    soon(client.read_to_string(&mut reply)).await.unwrap();
    assert!(reply.ends_with(": 97\r\n\r\n") && !reply.contains(&token), "{reply}");
}

#[tokio::test]
async fn token_false_sends_the_identity_and_no_token_on_every_kind_of_route() {
    let routes = [
        ("/page", "admin"),
        ("/open", "optional"),
        ("/hook", "webhook"),
        ("/plugin", "plugin"),
        ("/queued", "webhook"),
    ];
    let routes = routes
        .map(|(path, access)| format!("[[route]]\npath = '{path}'\naccess = '{access}'\ntoken = false\n"));
    let rig = Rig::start(&(routes.concat() + "delivery = 'queue'")).await;
    let site = rig.install().await;
    for path in ["/page", "/open"] {
        rig.request("GET", &rig.signed(path, &site, Role::Owner))
            .header("authorization", "theirs")
            .fetch()
            .await
            .expect(200);
    }
    rig.request("POST", "/plugin").body(rig.sim.plugin_jwt(&site, &json!({}))).fetch().await.expect(200);
    for path in ["/hook", "/queued"] {
        rig.webhook(path, &site, "OrderPaid", &json!({})).await.expect(200);
    }
    for seen in rig.backend.until(|seen| seen.len() == 5).await {
        let told =
            ["x-wix-instance-id", "authorization", "x-wixgate-token-expires"].map(|name| seen.header(name));
        assert_eq!(told, [Some(site.as_str()), None, None], "{}", seen.target);
    }
    rig.internal("GET", "/wix/apps/v1/instance").header("x-wix-instance-id", &site).fetch().await.expect(200);
}

fn preflight(rig: &Rig, target: &str) -> reqwest::RequestBuilder {
    let request = rig.request("OPTIONS", target).header("origin", "https://site.example");
    request
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization")
}

#[tokio::test]
async fn a_preflight_has_no_body_and_no_method_override_and_wixs_routes_take_none() {
    let rig = Rig::start(&every_route()).await;
    for request in [
        preflight(&rig, "/owner").body("unsigned"),
        preflight(&rig, "/owner").header("x-http-method-override", "DELETE"),
        preflight(&rig, "/owner").header("x_http_method", "DELETE"),
        preflight(&rig, "/owner?%5FMethod=DELETE"),
        preflight(&rig, "/webhook").body("unsigned"),
        preflight(&rig, "/webhook"),
        preflight(&rig, "/plugin"),
    ] {
        request.fetch().await.refused(401, "missing_credential");
    }
    assert!(rig.backend.seen().is_empty());
}

#[tokio::test]
async fn a_preflight_to_a_guarded_route_gets_only_the_status_and_cors_headers() {
    let rig = Rig::start(&every_route()).await;
    let reply = || {
        Response::builder().status(202).header("access-control-allow-origin", "*").header("x-private", "1")
    };
    rig.backend.set_rule(move |_| Some(reply()));
    for (path, is_whole) in [("/owner", false), ("/optional", true)] {
        let reply = preflight(&rig, path).fetch().await.expect(202);
        assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
        assert_eq!((reply.header("x-private").is_some(), !reply.body.is_empty()), (is_whole, is_whole));
    }
}

#[tokio::test]
async fn while_the_backend_is_down_a_preflight_lets_the_page_read_the_502() {
    let rig = Rig::start("[backend]\nurl = 'unix:/nobody/listens'\nconnect_timeout = '10ms'").await;
    let allowed = preflight(&rig, "/api").fetch().await.expect(204);
    let names = ["allow-origin", "allow-methods", "allow-headers", "max-age", "allow-credentials"];
    assert_eq!(
        names.map(|name| allowed.header(&format!("access-control-{name}"))),
        [Some("https://site.example"), Some("POST"), Some("authorization"), Some("0"), None]
    );
    let failed = rig.request("POST", "/api").header("origin", "https://site.example").fetch().await;
    assert!(failed.refused(502, "backend_failed").header("access-control-allow-origin").is_some());
}

#[tokio::test]
async fn a_clients_own_forwarding_header_vouches_for_no_tag() {
    let mut rig =
        Rig::start("[server]\ntrusted_proxies = ['127.0.0.1']\n[access]\ntag_networks = ['10.0.0.0/8']")
            .await;
    let site = rig.install().await;
    let tagged = async |rig: &Rig, headers: &[(&str, &str)]| {
        let request = rig.request("GET", "/").header("x-wix-instance-id", &site);
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).fetch().await
    };
    let forged = ("x-forwarded-for", "10.0.0.1");
    let inside = ("forwarded", "for=10.0.0.1");
    let outside = ("forwarded", "for=203.0.113.9");
    for of_proxy in [outside, ("x-real-ip", "203.0.113.9"), ("cf-connecting-ip", "203.0.113.9")] {
        tagged(&rig, &[forged, of_proxy]).await.refused(401, "untrusted_tag");
    }
    rig.assert_token(&tagged(&rig, &[forged, inside]).await.seen(), &site);

    rig.reload("[server]\nclient_address_header = 'Forwarded'").await.unwrap();
    tagged(&rig, &[forged, outside]).await.refused(401, "untrusted_tag");
    tagged(&rig, &[forged]).await.refused(401, "untrusted_tag");
    let seen =
        tagged(&rig, &[inside, ("x-forwarded-for", "192.0.2.1"), ("x-real-ip", "192.0.2.1")]).await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!(
        (seen.header("x-forwarded-for"), seen.header("x-real-ip")),
        (Some("10.0.0.1, 127.0.0.1"), None)
    );
}

#[tokio::test]
async fn a_header_that_overrides_the_path_does_not_pass_even_a_trusted_proxy() {
    let rig = Rig::start("[server]\ntrusted_proxies = ['127.0.0.1']").await;
    for name in ["x-original-url", "x-rewrite-url", "x-original-uri", "x_original_url", "x-forwarded-uri"] {
        assert_eq!(rig.request("GET", "/").header(name, "/admin").fetch().await.seen().header(name), None);
    }
}

#[tokio::test]
async fn a_placeholder_guards_its_paths_and_a_loose_reading_gives_no_token() {
    let routes = "[[route]]\npath = '/sites/:id/admin'\naccess = 'admin'\n[[route]]\npath = '/widget'\naccess = 'visitor'";
    let rig = Rig::start(routes).await;
    let site = rig.install().await;
    rig.get("/sites/7/admin").await.refused(401, "missing_credential");
    rig.assert_token(&rig.get(&rig.signed("/widget/A%20b", &site, Role::Visitor)).await.seen(), &site);
    for path in ["/%3Fx/widget", "/WIDGET", "//widget", "/;a/widget"] {
        rig.get(path).await.refused(401, "missing_credential");
        let seen = rig.get(&rig.signed(path, &site, Role::Visitor)).await.seen();
        assert_eq!(
            (seen.header("x-wixgate-role"), seen.header("authorization")),
            (Some("visitor"), None),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_forward_auth_key_opens_nothing_else() {
    let rig = Rig::start("[internal]\nauth_keys = ['the key in the nginx config']").await;
    let site = rig.install().await;
    let send = async |method: &str, path: &str| {
        let request =
            rig.http.request(method.parse().unwrap(), format!("http://{}{path}", rig.internal_address()));
        let request =
            request.header("x-wixgate-key", "the key in the nginx config").header("x-wix-instance-id", &site);
        request.header("x-forwarded-uri", rig.signed("/", &site, Role::Owner)).fetch().await
    };
    assert!(send("GET", "/v1/auth").await.expect(200).header("authorization").is_some());
    let record = format!("/v1/installs/{site}");
    for (method, path) in [
        ("GET", &*format!("{record}/token")),
        ("DELETE", &record),
        ("GET", "/v1/installs"),
        ("GET", "/wix/echo"),
    ] {
        send(method, path).await.refused(401, "invalid_key");
    }
}

#[tokio::test]
async fn further_headers_and_parameters_are_read_only_when_named_and_stay_out_of_the_log() {
    let mut rig = Rig::start("").await;
    let site = rig.install().await;
    let signed = rig.sim.signed_instance(&site, Role::Owner);
    let token = rig.sim.frontend_token(&site, Subject::User);
    let requests = |rig: &Rig| {
        let by = |value: &str| {
            [
                rig.request("GET", "/").header("x-wix-instance", value),
                rig.request("GET", &format!("/?t={value}")),
            ]
        };
        by(&signed).into_iter().chain(by(&token))
    };
    for request in requests(&rig) {
        assert_eq!(request.fetch().await.seen().header("authorization"), None);
    }
    rig.stop().await;
    rig.configure("[access]\nheaders = ['X-Wix-Instance']\nparameters = ['t']");
    rig.run_binary().await;
    for request in requests(&rig) {
        let reply = request.fetch().await;
        rig.assert_token(&reply.seen(), &site);
        assert_eq!(reply.header("cache-control"), Some("private, no-cache"));
    }
    rig.get(&format!("/?t={signed}&t=x")).await.refused(400, "conflicting_credentials");
    rig.process().terminate().await;
    let log = rig.process().log();
    assert!(
        log.contains("/?t=[redacted]") && !log.contains(&signed[..30]) && !log.contains(&token[..30]),
        "{log}"
    );
}

#[tokio::test]
async fn allow_wix_frames_keeps_the_backends_own_ancestors() {
    let rig = Rig::start("[[route]]\npath = '/widget'\naccess = 'public'\nallow_wix_frames = true").await;
    rig.backend.set_rule(|_| {
        Some(
            Response::builder()
                .header("content-security-policy", "frame-ancestors https://shop.example; img-src *"),
        )
    });
    let expected = format!(
        "frame-ancestors https://shop.example https://wix.com https://*.wix.com {}; img-src *",
        rig.sim.url()
    );
    assert_eq!(rig.get("/widget").await.header("content-security-policy"), Some(expected.as_str()));
}
