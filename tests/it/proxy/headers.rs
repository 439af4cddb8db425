//! Headers that a client cannot forge, and those that keep a page out of Wix's frames.

use wixgate::sim::Role;

use super::wire::*;
use crate::harness::*;

/// Each is forged in spellings that some backend reads as the same name.
const PROTECTED: [&str; 12] = [
    "x-wix-instance-id",
    "x-wixgate-role",
    "x-wixgate-user-id",
    "x-wixgate-original-authorization",
    "x-wixgate-anything",
    "x-app-token",
    "x-gateway-secret",
    "x-request-id",
    "x-forwarded-for",
    "x-forwarded-proto",
    "x-real-ip",
    "forwarded",
];

#[tokio::test]
async fn no_spelling_of_a_protected_header_or_trailer_passes_and_connection_removes_none() {
    let scene = Scene::start(
        "[tokens]\nheader = 'X-App-Token'\n[backend]\nheaders = { X-Gateway-Secret = 'shared' }\n\
         [[route]]\npath = '/public'\naccess = 'public'",
    )
    .await;
    let site = scene.rig.install().await;
    let targets = ["/public".to_owned(), "/".to_owned(), scene.rig.signed("/", &site, Role::Owner)];
    let mut random = fastrand::Rng::with_seed(3);
    for round in 0..300 {
        let mut respell = |letter: char| match letter {
            '-' => random.choice(['-', '-', '_', '.', '~']).unwrap(),
            _ if random.bool() => letter.to_ascii_uppercase(),
            _ => letter,
        };
        let names = PROTECTED.map(|name| name.chars().map(&mut respell).collect::<String>());
        let line = |name: &String| format!("{name}: forged\n");
        let target = &targets[round % 3];
        let signed = round % 3 == 2;
        // Rightly spelled, the first is a tag, which is refused, and the second is passed on by design.
        let has_a_meaning = |name: &&String| {
            (target != "/public" && name.eq_ignore_ascii_case("x-wix-instance-id"))
                || (signed && name.eq_ignore_ascii_case("x-app-token"))
        };
        let headers: String = names.iter().filter(|name| !has_a_meaning(name)).map(line).collect();
        let trailers: String = names.iter().map(line).collect();
        let connection = if random.bool() { PROTECTED.join(", ") } else { "keep-alive".into() };
        let request = format!(
            "POST {target} HTTP/1.1\nHost: a\n{headers}Connection: {connection}\nTrailer: X-Sum, {}\n\
             Transfer-Encoding: chunked\n\n2\nhi\n0\n{trailers}X-Sum: 1\n\n",
            names.join(", ")
        );
        let mut client = scene.client(&request).await;
        let mut backend = scene.backend().await;
        let (head, body) = backend.message().await;
        assert!(!head.contains("forged"), "{head}");
        assert_eq!(body, "hi|X-Sum: 1");
        assert_eq!(header(&head, "x-gateway-secret"), Some("shared"));
        assert_eq!(header(&head, "x-forwarded-for"), Some("127.0.0.1"));
        assert_eq!(header(&head, "x-wix-instance-id"), signed.then_some(&*site));
        assert_eq!(header(&head, "x-app-token").is_some(), signed);
        backend.send(OK).await;
        assert_eq!(client.status().await, 200);
    }
}

#[tokio::test]
async fn a_configured_header_replaces_the_gateways_own() {
    let scene =
        Scene::start("[backend]\nheaders = { X-Forwarded-Proto = 'https', X-Request-Id = 'fixed' }").await;
    let _client = scene.client(GET).await;
    let (_, head) = scene.answer(OK).await;
    for (name, value) in
        [("X-Forwarded-Proto", "https"), ("X-Request-Id", "fixed"), ("X-Forwarded-For", "127.0.0.1")]
    {
        assert_eq!(header(&head, name), Some(value));
    }
}

#[tokio::test]
async fn a_token_never_joins_another_clients_unfinished_upload() {
    let scene = Scene::start("").await;
    let site = scene.rig.install().await;
    let (mut stranger, mut first) =
        scene.begin("PUT / HTTP/1.1\nHost: a\nContent-Length: 5\n\n", OK_KEPT).await;
    stranger.until("ok").await;
    let _owner = scene
        .client(&format!("GET {} HTTP/1.1\nHost: a\n\n", scene.rig.signed("/", &site, Role::Owner)))
        .await;
    let (_, head) = scene.answer(OK).await;
    assert!(header(&head, "authorization").is_some(), "{head}");
    // It ends as a head does.
    stranger.send("x\n\n").await;
    assert_eq!(first.rest().await, "x\n\n");
}

#[tokio::test]
async fn the_client_is_the_right_most_address_that_is_not_a_trusted_proxy() {
    let scene = Scene::start("[server]\ntrusted_proxies = ['127.0.0.1/32', '10.0.0.0/8']").await;
    for (sent, name, expected) in [
        ("X-A: 1", "x-forwarded-for", Some("127.0.0.1")),
        (
            "X-Forwarded-For: 10.0.0.9, 192.0.2.1, 10.0.0.1",
            "x-forwarded-for",
            Some("192.0.2.1, 10.0.0.1, 127.0.0.1"),
        ),
        (
            "X-Forwarded-For: 192.0.2.9\nX-Forwarded-For: 192.0.2.1:80",
            "x-forwarded-for",
            Some("192.0.2.1, 127.0.0.1"),
        ),
        ("X-Forwarded-For: 10.0.0.9, unknown", "x-forwarded-for", Some("0.0.0.0, 127.0.0.1")),
        (
            "Forwarded: for=192.0.2.9, For=\"[2001:db8::1]:80\";by=_a",
            "x-forwarded-for",
            Some("2001:db8::1, 127.0.0.1"),
        ),
        ("X-Forwarded-Proto: https", "x-forwarded-proto", Some("https")),
        ("X-Forwarded-Host: b.test", "x-forwarded-host", Some("b.test")),
        ("X-Real-IP: 192.0.2.1", "x-real-ip", Some("192.0.2.1")),
        ("X-Request-Id: abc-1", "x-request-id", Some("abc-1")),
        ("X_Forwarded_For: 192.0.2.1", "x_forwarded_for", None),
    ] {
        let _client = scene.client(&format!("GET / HTTP/1.1\nHost: a\n{sent}\n\n")).await;
        assert_eq!(header(&scene.answer(OK).await.1, name), expected, "{sent}");
    }
}

#[tokio::test]
async fn allow_wix_frames_changes_only_who_may_frame_the_page() {
    const CSP: &str = "content-security-policy";
    let rig = Rig::start("[[route]]\npath = '/framed'\naccess = 'public'\nallow_wix_frames = true").await;
    let wix = format!("frame-ancestors 'self' https://wix.com https://*.wix.com {}", rig.sim.url());
    for (name, value, expected) in [
        ("x-frame-options", "DENY", Some(wix.clone())),
        (CSP, "img-src *; Frame-Ancestors 'none'; sandbox", Some(format!("img-src *; {wix}; sandbox"))),
        (CSP, "img-src *", Some("img-src *".into())),
        (CSP, "frame-ancestors *", Some("frame-ancestors *".into())),
        ("x-other", "1", None),
    ] {
        rig.backend.set_rule(move |_| Some(http::Response::builder().header(name, value)));
        let reply = rig.get("/framed").await;
        assert_eq!((reply.header(CSP), reply.header("x-frame-options")), (expected.as_deref(), None));
        assert_eq!(rig.get("/other").await.header(name), Some(value));
    }
}

#[tokio::test]
async fn a_page_that_wix_cannot_frame_is_warned_of_once() {
    let routes = "[[route]]\npath = '/page'\naccess = 'optional'";
    let mut rig = Rig::start_binary(Store::Sled, routes).await;
    let site = rig.install().await;
    let page =
        || http::Response::builder().header("content-type", "text/html").header("x-frame-options", "DENY");
    rig.backend
        .set_rule(move |_| Some(page().header("content-security-policy", "frame-ancestors *.wix.com")));
    rig.open(&site).await.expect(200);
    rig.backend.set_rule(move |_| Some(page()));
    rig.get("/").await.expect(200);
    for _ in 0..3 {
        rig.get(&rig.signed("/page", &site, Role::Owner)).await.expect(200);
    }
    rig.process().terminate().await;
    let log = rig.process().log();
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("allow_wix_frames = true")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("under /page")), "{log}");
}
