//! What a session changes in a reply, and what it leaves alone.

use std::io::Write;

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
    let reply =
        exchange(&backend, navigate(&rig, &first_page), headers, b"<!DOCTYPE html>\n<html><head a='>'><p>")
            .await;
    let page = reply.text();
    assert!(page.starts_with("<!DOCTYPE html>\n<html><head a='>'><script src=\"/_wix/session.js?"), "{page}");
    assert!(page.ends_with(" nonce=\"a&quot;b\"></script><p>"), "{page}");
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
        (navigate(&rig, &first_page), "Content-Type: text/html\r\nContent-Disposition: download"),
        (navigate(&rig, &first_page), "Content-Type: text/html\r\nContent-Disposition: filename=inline.html"),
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
    assert_eq!(exchange.header("accept-encoding"), Some("gzip"));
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
            (&first_page, "/public", "image", expected),
            (&first_page, "/optional", "image", expected),
            (&later_page, "/admin", "empty", expected),
            (&later_page, "/public", "image", expected),
            ("/", "/public", "image", policy),
        ] {
            let reply = from_page(&rig, "GET", path, page, destination).fetch().await.expect(302);
            assert_eq!(reply.header("referrer-policy"), Some(expected), "{path} from {page}");
        }
    }
}

#[tokio::test]
async fn a_policy_that_would_block_the_script_allows_that_one_script() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    let url = format!("{PUBLIC_URL}/_wix/session.js");
    for (policy, expected) in [
        ("img-src 'none'", "img-src 'none'".to_owned()),
        ("default-src 'none'; script-src 'self'", "default-src 'none'; script-src 'self'".into()),
        ("script-src 'none'; img-src *", format!("script-src {url}; img-src *")),
        ("default-src 'unsafe-inline'", format!("default-src 'unsafe-inline' {url}")),
        (
            "script-src 'nonce-a',script-src 'nonce-b'",
            format!("script-src 'nonce-a',script-src 'nonce-b' {url}"),
        ),
        ("script-src 'self' 'strict-dynamic'", "script-src 'self' 'strict-dynamic' 'HASH'".into()),
    ] {
        for name in ["content-security-policy", "content-security-policy-report-only"] {
            let headers = format!("Content-Type: text/html\r\n{name}: {policy}");
            let reply = exchange(&backend, navigate(&rig, &first_page), &headers, b"<p>").await;
            let page = reply.text();
            let hash =
                page.split_once("integrity=\"").map_or("", |(_, rest)| rest.split('"').next().unwrap());
            assert_eq!(reply.header(name), Some(&*expected.replace("HASH", hash)));
        }
    }
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::GzBuilder::new().filename("padding").write(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

const GZIP_PAGE: &str = "Content-Type: text/html\r\nContent-Encoding: gzip";

#[tokio::test]
async fn a_compressed_page_stays_about_as_small_as_the_app_made_it() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    let rows: String = (0..4000)
        .map(|row| format!("<tr><td>Order {row}</td><td>{}</td></tr>\n", row * 7919 % 1000))
        .collect();
    let packed = gzip(&format!("<!doctype html>{rows}"));
    let reply = exchange(&backend, navigate(&rig, &first_page), GZIP_PAGE, &packed).await;
    assert!(reply.body.len() < packed.len() + 400, "{} for {}", reply.body.len(), packed.len());
    // This decoder, like Chromium, reads only the first of several gzip streams.
    let mut decoder = flate2::read::GzDecoder::new(&reply.body[..]);
    let page = std::io::read_to_string(&mut decoder).unwrap();
    assert!(page.starts_with("<!doctype html><script ") && page.ends_with(&format!("</script>{rows}")));
    assert_eq!(decoder.header().unwrap().filename(), Some(&b"padding"[..]));

    let answer = async {
        let mut exchange = backend.next().await;
        exchange
            .send([format!("HTTP/1.1 200 OK\r\n{GZIP_PAGE}\r\n\r\n").as_bytes(), &packed[..999]].concat())
            .await;
    };
    let read = async { navigate(&rig, &first_page).send().await?.bytes().await };
    assert!(tokio::join!(read, answer).0.is_err(), "a page that was cut short must not look whole");
}

#[tokio::test]
async fn a_compressed_pages_size_does_not_show_whether_its_text_has_the_session() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    let session = session_from(&rig, &first_page).await;
    let mut growth = Vec::new();
    for guess in [session.clone(), session.chars().rev().collect()] {
        let packed = gzip(&format!("<!--data-session=\"{guess}\"--><p>"));
        let before = exchange(&backend, navigate(&rig, &first_page), GZIP_PAGE, &packed).await;
        let packed = gzip(&format!("<p>data-session=\"{guess}\""));
        let after = exchange(&backend, navigate(&rig, &first_page), GZIP_PAGE, &packed).await;
        growth.push([before.body.len(), after.body.len()]);
    }
    // A match would save nearly the session's whole length.
    assert!((0..2).all(|place| growth[0][place].abs_diff(growth[1][place]) < 10), "{growth:?}");
}

#[tokio::test]
async fn a_compressed_page_streams_and_is_asked_for_only_by_a_browser_that_reads_gzip() {
    let backend = RawBackend::start().await;
    let (rig, first_page) = in_front_of(&backend).await;
    for (accepted, asked) in [("br, GZIP;q=0.5", "gzip"), ("br", "identity"), ("gzip; q=0", "identity")] {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(b"<p>first").unwrap();
        encoder.flush().unwrap();
        let begin = async {
            let mut exchange = backend.next().await;
            exchange
                .send(
                    [format!("HTTP/1.1 200 OK\r\n{GZIP_PAGE}\r\n\r\n").as_bytes(), encoder.get_ref()]
                        .concat(),
                )
                .await;
            exchange
        };
        let request = rig
            .request("GET", &first_page)
            .header("sec-fetch-dest", "iframe")
            .header("accept-encoding", accepted);
        let (response, exchange) = tokio::join!(request.send(), begin);
        assert_eq!(exchange.header("accept-encoding"), Some(asked));
        let mut response = response.unwrap();
        let mut decoder = flate2::write::GzDecoder::new(Vec::new());
        while !decoder.get_ref().ends_with(b"</script><p>first") {
            decoder.write_all(&response.chunk().await.unwrap().unwrap()).unwrap();
            decoder.flush().unwrap();
        }
    }
}
