//! No cache may give one site's reply to another site, or to a stranger.

use std::process::Command;

use http::Response;
use wixgate::sim::Role;

use super::{TAG_KEY, every_route};
use crate::harness::*;

const CACHEABLE: [(&str, &str); 9] = [
    ("cache-control", "public, max-age=60, s-maxage=600"),
    ("etag", "\"same\""),
    ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
    ("expires", "Fri, 01 Jan 2100 00:00:00 GMT"),
    ("cdn-cache-control", "max-age=60"),
    ("vercel-cdn-cache-control", "max-age=60"),
    ("surrogate-control", "max-age=60"),
    ("x-accel-expires", "60"),
    ("vary", "Accept-Encoding"),
];

/// A backend that gives every caller the same validators, and lets anyone cache its replies.
async fn careless() -> (Rig, String, String) {
    let rig = Rig::start(&every_route()).await;
    rig.backend.set_rule(|seen| {
        let unchanged =
            seen.header("if-none-match") == Some("\"same\"") || seen.header("if-modified-since").is_some();
        let reply = Response::builder().status(if unchanged { 304 } else { 200 });
        Some(CACHEABLE.iter().fold(reply, |reply, (name, value)| reply.header(*name, *value)))
    });
    let sites = (rig.install().await, rig.install().await);
    (rig, sites.0, sites.1)
}

fn page_of(rig: &Rig, site: &str) -> String {
    format!("{PUBLIC_URL}{}", rig.signed("/page", site, Role::Owner))
}

#[tokio::test]
async fn a_reply_is_private_unless_the_url_or_authorization_names_its_caller() {
    let (rig, site, _) = careless().await;
    let by_tag = rig.request("GET", &format!("/admin?instanceId={site}")).header("x-wixgate-key", TAG_KEY);
    let by_referer = rig.request("GET", "/admin").header("referer", page_of(&rig, &site));
    // The URL names a visitor, but the reply is for the owner.
    let by_both = rig
        .request("GET", &rig.signed("/visitor", &site, Role::Visitor))
        .header("referer", page_of(&rig, &site));
    for request in [by_tag, by_referer, by_both] {
        let reply = request.fetch().await.expect(200);
        assert_eq!(reply.header("cache-control"), Some("private, no-cache"));
        assert!(reply.header("etag").unwrap().starts_with("\"same-"));
        assert!(CACHEABLE[2..8].iter().all(|(name, _)| reply.header(name).is_none()), "{reply:?}");
    }
    for target in ["/public".to_owned(), rig.signed("/admin", &site, Role::Owner)] {
        let reply = rig.request("GET", &target).header("referer", page_of(&rig, &site)).fetch().await;
        assert_eq!(CACHEABLE.map(|(name, _)| reply.header(name)), CACHEABLE.map(|(_, value)| Some(value)));
    }
    let reply = rig
        .request("GET", "/admin")
        .header("authorization", rig.sim.signed_instance(&site, Role::Owner))
        .fetch()
        .await;
    assert_eq!(reply.header("cache-control"), Some(CACHEABLE[0].1));
    assert_eq!(reply.header("vary"), Some("Accept-Encoding, Authorization"));
}

#[tokio::test]
async fn only_the_callers_own_copy_gets_a_304() {
    let (rig, site, other) = careless().await;
    let get = |site: &str| rig.request("GET", "/admin").header("referer", page_of(&rig, site));
    let etag = get(&site).fetch().await.header("etag").unwrap().to_owned();
    let again = get(&site).header("if-none-match", format!("\"x\", {etag}")).fetch().await.expect(304);
    assert_eq!(
        (again.header("etag"), again.header("cache-control")),
        (Some(etag.as_str()), Some("private, no-cache"))
    );
    for (name, value) in [
        ("if-none-match", etag.as_str()),
        ("if-none-match", "\"same\""),
        ("if-modified-since", CACHEABLE[2].1),
    ] {
        rig.assert_token(&get(&other).header(name, value).fetch().await.expect(200).seen(), &other);
    }
    let write = rig.request("PUT", &rig.signed("/admin", &site, Role::Owner)).header("if-match", &etag);
    assert_eq!(write.fetch().await.seen().header("if-match"), Some("\"same\""));
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_caching_nginx_gives_one_sites_reply_to_nobody_else() {
    let (rig, site, other) = careless().await;
    let port = free_port();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid pid; error_log stderr notice; events {{}} http {{ access_log off; {temporary}
         proxy_cache_path cache keys_zone=all:1m;
         server {{ listen 127.0.0.1:{port}; location / {{ proxy_cache all; proxy_pass http://{}; }} }} }}",
        rig.address()
    );
    std::fs::write(rig.directory.path().join("nginx.conf"), config).unwrap();
    let _nginx = Program::start(
        Command::new("/usr/sbin/nginx").args(["-c", "nginx.conf", "-p"]).arg(rig.directory.path()),
    );
    let get = |path: &str| rig.http.get(format!("http://127.0.0.1:{port}{path}"));
    eventually(async || get("/public").send().await.is_ok()).await;
    get("/public").fetch().await.expect(200);
    assert_eq!(rig.backend.seen().len(), 1, "nginx does cache");

    for site in [&site, &other] {
        rig.assert_token(&get("/admin").header("referer", page_of(&rig, site)).fetch().await.seen(), site);
        let signed = rig.sim.signed_instance(site, Role::Owner);
        rig.assert_token(&get("/owner").header("authorization", signed).fetch().await.seen(), site);
    }
    for path in ["/admin", "/owner"] {
        get(path).fetch().await.refused(401, "missing_credential");
    }
}
