//! What tabs share never carries a site, and a session goes nowhere but to its own pages.

use http::Response;
use serde_json::json;
use wixgate::sim::Role;

use super::{CONFIG, from_page, session_of};
use crate::harness::*;

/// A gateway, a site, and its owner's session.
async fn signed_in(config: &str) -> (Rig, String, String) {
    let rig = Rig::start(&format!("{CONFIG}{config}")).await;
    let site = rig.install().await;
    let session = session_of(&rig, &site, Role::Owner).await;
    (rig, site, session)
}

#[tokio::test]
async fn a_worker_that_tabs_share_has_a_caller_only_if_its_url_names_the_site() {
    let (rig, site, session) = signed_in("").await;
    let page = format!("/?wixgate_session={session}");
    for destination in ["sharedworker", "serviceworker"] {
        let seen = from_page(&rig, "GET", "/w.js", &page, destination).fetch().await.seen();
        assert_eq!(seen.header("x-wix-instance-id"), None);
        from_page(&rig, "GET", "/admin/w.js", &page, destination)
            .fetch()
            .await
            .refused(401, "missing_credential");
    }
    let named = format!("/w.js?wixgate_session={session}");
    rig.assert_token(&from_page(&rig, "GET", &named, &page, "sharedworker").fetch().await.seen(), &site);
    let reply = from_page(&rig, "GET", &named, &page, "serviceworker").fetch().await;
    assert_eq!(reply.seen().header("x-wix-instance-id"), None);
    assert_eq!(reply.header("referrer-policy"), Some("strict-origin"));
}

#[tokio::test]
async fn no_cache_of_the_browsers_keeps_a_guarded_file() {
    let (rig, _, session) = signed_in("").await;
    rig.backend.set_rule(|_| Some(Response::builder().header("cache-control", "max-age=60")));
    let page = format!("/?wixgate_session={session}");
    let named = |path| format!("{path}?wixgate_session={session}");
    for request in [
        from_page(&rig, "GET", "/admin/a", &page, "image"),
        from_page(&rig, "GET", &named("/admin/a"), &page, "script"),
        from_page(&rig, "GET", &named("/admin/a"), &page, "style"),
        from_page(&rig, "GET", "/admin/a", &page, "empty").header("sec-fetch-mode", "no-cors"),
    ] {
        let reply = request.fetch().await.expect(200);
        assert_eq!(
            (reply.header("cache-control"), reply.header("vary")),
            (Some("private, no-store"), Some("*"))
        );
    }
    let reply = from_page(&rig, "GET", &named("/a"), &page, "script").fetch().await;
    assert_eq!(
        (reply.header("cache-control"), reply.seen().header("authorization")),
        (Some("max-age=60"), None)
    );
}

#[tokio::test]
async fn a_reply_that_holds_the_session_is_kept_from_shared_caches() {
    let (rig, site, _) = signed_in("").await;
    for status in [200, 302, 304] {
        rig.backend.set_rule(move |_| {
            let head = Response::builder()
                .status(status)
                .header("content-type", "text/html")
                .header("location", "/b");
            Some(
                head.header("cache-control", "Public, s-maxage=600, max-age=5")
                    .header("cdn-cache-control", "max-age=9"),
            )
        });
        let reply = rig
            .request("GET", &rig.signed("/", &site, Role::Owner))
            .header("sec-fetch-dest", "iframe")
            .fetch()
            .await;
        assert_eq!(
            (reply.header("cache-control"), reply.header("cdn-cache-control")),
            (Some("private, max-age=5"), None)
        );
    }
}

#[tokio::test]
async fn the_backend_sees_the_session_in_no_header_or_parameter_however_it_is_encoded() {
    let (rig, _, session) = signed_in("").await;
    for (sent, expected) in [
        ("https://a/b?wixgate_session=@#top", "https://a/b#top"),
        ("/b?x=1&wixgate_session=@", "/b?x=1"),
        ("%2Fb%3Fwixgate_session%3D@%26x", "%2Fb%3Fwixgate_session%3D%26x"),
        ("wixgate_session%253D@", "wixgate_session%253D"),
        (r#"{"url":"/b?wixgate_session=@","n":1}"#, r#"{"url":"/b?wixgate_session=","n":1}"#),
        ("%7B%22wixgate_session%22%3A%22@%22%7D", "%7B%22wixgate_session%22%3A%22%22%7D"),
        ("about wixgate_sessions", "about wixgate_sessions"),
    ] {
        let request = rig
            .request("GET", &format!("/?next=%2Fb%3Fwixgate_session%3D{session}&wixgate_session={session}"));
        let seen = request.header("hx-current-url", sent.replace('@', &session)).fetch().await.seen();
        assert_eq!(
            (seen.header("hx-current-url"), &*seen.target),
            (Some(expected), "/?next=%2Fb%3Fwixgate_session%3D")
        );
    }
}

#[tokio::test]
async fn a_removed_site_is_refused_on_routes_that_get_no_token_until_it_is_installed_again() {
    let (rig, site, session) = signed_in(
        "[[route]]\npath = '/plain'\naccess = 'visitor'\ntoken = false\n\
         [[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'none'",
    )
    .await;
    let targets = [format!("/plain?wixgate_session={session}"), rig.signed("/plain", &site, Role::Visitor)];
    rig.finished(&site).await;
    for target in &targets {
        rig.get(target).await.expect(200);
    }
    rig.sim.uninstall(&site);
    rig.webhook("/hook", &site, "AppRemoved", &json!({"appId": rig.sim.app_id()})).await.expect(200);
    eventually(async || rig.get(&targets[0]).await.status != 200).await;
    for target in &targets {
        rig.get(target).await.refused(403, "token_refused");
    }
    rig.get(&rig.consent(&site).await).await.expect(302);
    assert_eq!(rig.get(&targets[0]).await.seen().header("authorization"), None);
}

#[tokio::test]
async fn a_websocket_and_an_event_stream_end_with_the_session() {
    use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
    const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    let backend = RawBackend::start().await;
    let rig = Rig::start(&format!("{}{CONFIG}", backend.config())).await;
    let session = session_of(&rig, &rig.install().await, Role::Owner).await;
    let mut streams = Vec::new();
    for (asked, answered) in [
        (UPGRADE, format!("101 Switching Protocols\r\n{UPGRADE}")),
        ("Connection: close\r\n", "200 OK\r\nContent-Type: text/event-stream\r\n".to_owned()),
    ] {
        let mut client = BufReader::new(tokio::net::TcpStream::connect(rig.address()).await.unwrap());
        let request = format!("GET /?wixgate_session={session} HTTP/1.1\r\nHost: a\r\n{asked}\r\n");
        client.write_all(request.as_bytes()).await.unwrap();
        let mut exchange = backend.next().await;
        exchange.send(format!("HTTP/1.1 {answered}\r\nin time\n")).await;
        let mut received = String::new();
        while !received.ends_with("in time\n") {
            assert_ne!(soon(client.read_line(&mut received)).await.unwrap(), 0, "{received}");
        }
        streams.push((client, exchange));
    }
    rig.advance(5 * HOUR);
    for (client, exchange) in &mut streams {
        exchange.send("too late\n").await;
        let mut rest = String::new();
        soon(client.read_to_string(&mut rest)).await.unwrap();
        assert!(!rest.contains("too late"), "{rest}");
    }
}

#[tokio::test]
async fn a_return_from_another_provider_is_signed_in_only_with_the_browsers_cookie() {
    let (rig, site, session) = signed_in("").await;
    let leave = async |location: String| {
        rig.backend.set_rule(move |_| Some(Response::builder().status(302).header("location", &location)));
        let connect = rig.request("GET", &format!("/admin/connect?wixgate_session={session}"));
        connect.header("sec-fetch-dest", "document").fetch().await
    };
    for query in [
        format!("redirect_uri={PUBLIC_URL}/admin/back"),
        "state=s&redirect_uri=https://other.example/".into(),
    ] {
        assert_eq!(leave(format!("https://provider.example/?{query}")).await.header("set-cookie"), None);
    }
    let provider = format!("https://provider.example/?state=a+b&redirect_uri={PUBLIC_URL}%2Fadmin%2Fback");
    let left = leave(provider.clone()).await;
    assert_eq!(left.location(), provider);
    let (cookie, attributes) = left.header("set-cookie").unwrap().split_once("; ").unwrap();
    assert_eq!(attributes, "Path=/admin/back; Max-Age=900; HttpOnly; SameSite=Lax; Secure");

    rig.backend.set_status(200);
    let come_back = |target: &str, destination: &str, cookie: &str| {
        let request = rig.request("GET", target).header("sec-fetch-site", "cross-site");
        request.header("sec-fetch-dest", destination).header("cookie", cookie).fetch()
    };
    let back = "/admin/back?code=1&state=a%20b";
    let two_sites = format!("{cookie}; {}", cookie.replace(&site, &rig.sim.new_site()));
    for (target, destination, cookie) in [
        (back, "document", "a=1"),
        (back, "document", &two_sites),
        (back, "image", cookie),
        ("/admin/back?state=c", "document", cookie),
    ] {
        come_back(target, destination, cookie).await.refused(401, "missing_credential");
    }
    let returned = come_back(back, "document", cookie).await.expect(307);
    let deleted = format!("{}=; Path=/admin/back; Max-Age=0;", cookie.split_once('=').unwrap().0);
    assert!(returned.header("set-cookie").unwrap().starts_with(&deleted));
    let other_tabs = format!("wixgate_return_0={session}; a=1");
    let seen = come_back(returned.location(), "document", &other_tabs).await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!((&*seen.target, seen.header("cookie")), (back, Some("a=1")));
}
