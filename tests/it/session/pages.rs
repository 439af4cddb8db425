//! What a session changes in a reply, and what it leaves alone.

use http::Response;
use wixgate::sim::Role;

use super::{CONFIG, from_page, session_from, session_of};
use crate::harness::*;

const SAFARI: &str =
    "Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.0 Safari/605.1.15";

fn navigate(rig: &Rig, target: &str) -> reqwest::RequestBuilder {
    rig.request("GET", target).header("sec-fetch-dest", "iframe").header("accept-encoding", "gzip")
}

/// A gateway, and the URL of an owner's first page.
async fn in_front_of(backend: &RawBackend) -> (Rig, String) {
    let rig = Rig::start(&format!("{}{CONFIG}", backend.config())).await;
    let first_page = rig.signed("/", &rig.install().await, Role::Owner);
    (rig, first_page)
}

async fn exchange(
    backend: &RawBackend,
    request: reqwest::RequestBuilder,
    headers: &str,
    body: &[u8],
) -> Reply {
    let answer = async {
        let head = format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n\r\n",
            body.len()
        );
        backend.next().await.send([head.as_bytes(), body].concat()).await;
    };
    tokio::join!(request.fetch(), answer).0
}

#[tokio::test]
async fn the_script_follows_the_doctype_with_the_pages_nonce_and_is_served_by_the_gateway() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    let headers = "Content-Type: text/HTML; charset=utf-8\r\nETag: \"1\"\r\n\
                   Content-Security-Policy: style-src 'nonce-other'; default-src 'nonce-other'; script-src 'nonce-a\"b' 'strict-dynamic'";
    let reply = exchange(&backend, navigate(&rig, &first_page), headers, b"<!DOCTYPE html>\n<html>").await;
    let page = reply.text();
    assert!(page.starts_with("<!DOCTYPE html>\n<script src=\"/_wix/session.js?"), "{page}");
    assert!(page.ends_with(" nonce=\"a&quot;b\"></script><html>"), "{page}");
    assert_eq!(reply.header("etag"), Some("W/\"1\""));
    let script = rig.get(page.split('"').nth(1).unwrap()).await.expect(200);
    assert!(
        script.text().contains("pushState") && script.header("cache-control").unwrap().contains("immutable")
    );
}

#[tokio::test]
async fn every_other_reply_is_byte_for_byte_the_backends() {
    const HTML: &str = "Content-Type: text/html";
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    for (request, headers) in [
        (navigate(&rig, "/"), HTML),
        (rig.request("GET", &first_page), HTML),
        (rig.request("GET", &first_page).header("sec-fetch-dest", "empty"), HTML),
        (navigate(&rig, &first_page), "Content-Type: application/json"),
        (navigate(&rig, &first_page), "Content-Type: text/html; charset=UTF-16"),
        (navigate(&rig, &first_page), "Content-Type: text/html\r\nContent-Encoding: br"),
        (navigate(&rig, &first_page), "Content-Type: text/html\r\nContent-Disposition: attachment"),
    ] {
        let reply = exchange(&backend, request, headers, b"<p>\xff").await;
        assert_eq!(
            (&reply.body[..], reply.header("content-length")),
            (&b"<p>\xff"[..], Some("4")),
            "{headers}"
        );
    }
}

#[tokio::test]
async fn a_large_page_streams() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    let begin = async {
        let mut exchange = backend.next().await;
        exchange.send("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<!doctype html><p>first").await;
        exchange
    };
    let (response, mut exchange) = tokio::join!(navigate(&rig, &first_page).send(), begin);
    assert_eq!(exchange.header("accept-encoding"), Some("identity"));
    let mut response = response.unwrap();
    let mut start = Vec::new();
    while !start.ends_with(b"</script><p>first") {
        start.extend(response.chunk().await.unwrap().unwrap());
    }
    let rest = vec![b'x'; 8 << 20];
    let (received, ()) = tokio::join!(response.bytes(), async {
        exchange.send(&rest).await;
        drop(exchange)
    });
    assert!(received.unwrap() == rest);
}

#[tokio::test]
async fn only_a_redirect_that_stays_on_our_origin_gets_the_session() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let first_page = rig.signed("/a/b", &site, Role::Owner);
    let ours = format!("wixgate_session={}", session_from(&rig, &first_page).await);
    for (location, expected) in [
        ("/next".to_owned(), Some(format!("/next?{ours}"))),
        ("c?x=1&wixgate_session=old#top".into(), Some(format!("c?x=1&{ours}#top"))),
        (format!("{PUBLIC_URL}/next"), Some(format!("{PUBLIC_URL}/next?{ours}"))),
        ("https://evil.example/".into(), None),
        ("//evil.example/".into(), None),
        ("/\\evil.example/".into(), None),
        ("/\t/evil.example/".into(), None),
        (format!("{PUBLIC_URL}@evil.example/"), None),
        ("http://app.example.test/".into(), None),
    ] {
        let sent = location.clone();
        rig.backend.set_rule(move |_| Some(Response::builder().status(302).header("location", &sent)));
        assert_eq!(navigate(&rig, &first_page).fetch().await.location(), expected.unwrap_or(location));
    }
}

#[tokio::test]
async fn the_referrer_policy_sends_the_url_to_our_origin_and_no_query_to_any_other() {
    const DEFAULT: &str = "strict-origin-when-cross-origin";
    let rig = Rig::start(CONFIG).await;
    let session = session_of(&rig, &rig.install().await, Role::Owner).await;
    for (policy, expected) in
        [("no-referrer", "same-origin"), ("origin", DEFAULT), ("no-referrer, unsafe-url", DEFAULT)]
    {
        rig.backend.set_rule(move |_| Some(Response::builder().header("referrer-policy", policy)));
        for path in ["/admin", "/public"] {
            let reply = navigate(&rig, &format!("{path}?wixgate_session={session}")).fetch().await;
            assert_eq!(reply.header("referrer-policy"), Some(expected));
        }
        assert_eq!(navigate(&rig, "/").fetch().await.header("referrer-policy"), Some(policy));
    }
}

#[tokio::test]
async fn only_webkits_first_framed_page_starts_the_service_worker() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let first_page = rig.signed("/", &site, Role::Owner);
    let start = navigate(&rig, &first_page).header("user-agent", SAFARI).fetch().await.text();
    assert!(start.contains("/_wix/session-start.js") && rig.backend.seen().is_empty(), "{start}");
    let again = format!("{first_page}&wixgate_session={}", start.split('"').nth(3).unwrap());
    for request in [
        navigate(&rig, &again).header("user-agent", SAFARI),
        navigate(&rig, &first_page).header("user-agent", format!("{SAFARI} Chrome/140.0")),
        rig.request("GET", &first_page).header("user-agent", SAFARI).header("sec-fetch-dest", "document"),
    ] {
        let seen = request.fetch().await.seen();
        rig.assert_token(&seen, &site);
        assert_eq!(seen.target, first_page);
    }
}

#[tokio::test]
async fn a_redirect_neither_drops_the_pages_referer_nor_sends_it_to_another_origin() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let later_page = format!("/?wixgate_session={}", session_of(&rig, &site, Role::Owner).await);
    let first_page = rig.signed("/", &site, Role::Owner);
    for (policy, expected) in
        [("no-referrer", "same-origin"), ("unsafe-url", "strict-origin-when-cross-origin")]
    {
        rig.backend
            .set_rule(move |_| Some(Response::builder().status(302).header("referrer-policy", policy)));
        for (page, path, destination, expected) in [
            (first_page.as_str(), "/admin", "empty", expected),
            (&later_page, "/admin", "empty", expected),
            (&later_page, "/public", "image", expected),
            ("/", "/public", "image", policy),
        ] {
            let reply = from_page(&rig, "GET", path, page, destination).fetch().await.expect(302);
            assert_eq!(reply.header("referrer-policy"), Some(expected), "{path} from {page}");
        }
    }
}
