//! `session.cookies = "per-site"`.

use std::collections::BTreeMap;

use http::Response;
use wixgate::sim::Role;

use crate::harness::*;

const CONFIG: &str = "[session]\nenabled = true\ncookies = 'per-site'";

/// A browser's cookies, by path and name.
#[derive(Default)]
struct Browser(BTreeMap<(String, String), String>);

impl Browser {
    fn header(&self, target: &str) -> String {
        let sent = self.0.iter().filter(|((path, _), _)| target.starts_with(path));
        sent.map(|((_, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    /// Loads a page whose backend sets `lines`, and returns the cookies that the backend saw.
    async fn load(&mut self, rig: &Rig, target: &str, lines: &[&str]) -> String {
        let lines: Vec<String> = lines.iter().map(|line| line.to_string()).collect();
        rig.backend.set_rule(move |_| {
            Some(lines.iter().fold(Response::builder(), |head, line| head.header("set-cookie", line)))
        });
        let request = rig.request("GET", target).header("sec-fetch-dest", "iframe");
        let reply = request.header("cookie", self.header(target)).fetch().await;
        for line in reply.headers.get_all("set-cookie") {
            let cookie = cookie::Cookie::parse(line.to_str().unwrap()).unwrap();
            let key = (cookie.path().unwrap_or("/").to_owned(), cookie.name().to_owned());
            match cookie.value() {
                "" => self.0.remove(&key),
                value => self.0.insert(key, value.to_owned()),
            };
        }
        reply.seen().header("cookie").unwrap_or_default().to_owned()
    }
}

async fn two_owners() -> (Rig, String, [String; 2]) {
    let rig = Rig::start(CONFIG).await;
    let sites = [rig.install().await, rig.install().await];
    let pages = sites.each_ref().map(|site| rig.signed("/", site, Role::Owner));
    (rig, sites[0].clone(), pages)
}

#[tokio::test]
async fn each_site_and_user_has_its_own_cookies_and_a_request_with_no_caller_has_none_of_them() {
    let (rig, site, [a, b]) = two_owners().await;
    let mut browser = Browser::default();
    browser.load(&rig, &a, &["id=a", "__Host-x=a; Path=/; Secure", "gone=1"]).await;
    assert_eq!(browser.load(&rig, &b, &["id=b"]).await, "");
    assert_eq!(browser.load(&rig, &a, &["gone=; Max-Age=0"]).await, "__Host-x=a; gone=1; id=a");
    assert_eq!(browser.load(&rig, &a, &[]).await, "__Host-x=a; id=a");
    assert_eq!(browser.load(&rig, &b, &[]).await, "id=b");
    assert_eq!(browser.load(&rig, &rig.signed("/", &site, Role::Admin), &[]).await, "");
    assert_eq!(browser.load(&rig, "/", &[]).await, "");

    // A browser would have stored this name with none of the checks that `__Host-` asks for.
    let own = browser
        .0
        .iter()
        .find(|((_, name), value)| name.ends_with("_id") && *value == "b")
        .unwrap()
        .0
        .1
        .clone();
    browser.0.insert(("/".into(), own.replace("_id", "___Host-x")), "planted".into());
    assert_eq!(browser.load(&rig, &b, &[]).await, "id=b");
}

#[tokio::test]
async fn a_cookie_keeps_its_value_and_gets_the_attributes_for_a_frame() {
    let (rig, _, [page, _]) = two_owners().await;
    let line =
        "__Secure-a=\"b=c\";samesite=Strict; HttpOnly; Domain=example.test; SECURE; Path=/p; Max-Age=9";
    rig.backend.set_rule(move |_| Some(Response::builder().header("set-cookie", line)));
    let reply = rig.get(&page).await;
    let (name, rest) =
        reply.header("set-cookie").unwrap().split_once('_').unwrap().1.split_once("_a=").unwrap();
    assert!(name.starts_with("_Secure-wg"), "{name}");
    assert_eq!(rest, "\"b=c\"; HttpOnly; Path=/p; Max-Age=9; SameSite=None; Secure; Partitioned");
    assert_eq!(rig.get("/").await.header("set-cookie"), Some(line));
}

#[tokio::test]
async fn cookies_from_an_open_page_go_to_the_first_caller_alone_who_can_replace_and_delete_them() {
    let (rig, _, [a, b]) = two_owners().await;
    let mut browser = Browser::default();
    browser.load(&rig, "/", &["id=open", "login=1"]).await;
    assert_eq!(browser.load(&rig, &a, &["id=a"]).await, "id=open; login=1");
    assert_eq!(browser.load(&rig, &b, &["login=; Max-Age=0"]).await, "");
    assert_eq!(
        browser.load(&rig, &a, &["login=; Expires=Thu, 01-Jan-1970 00:00:01 GMT"]).await,
        "id=a; login=1"
    );
    assert_eq!(browser.load(&rig, &a, &[]).await, "id=a");
    assert_eq!(browser.load(&rig, "/", &[]).await, "id=open");
}

#[tokio::test]
async fn a_browser_that_has_seen_a_hundred_sites_sends_little_and_keeps_the_recent_ones() {
    let rig =
        Rig::start(&format!("{CONFIG}\n[[route]]\npath = '/app'\naccess = 'admin'\ntoken = false")).await;
    let mut browser = Browser::default();
    browser.load(&rig, "/", &["open=1"]).await;
    let page = |site| rig.signed("/app/page", &rig.sim.bulk_site(site).0, Role::Owner);
    let large = format!("large={}", "x".repeat(300));
    for site in 0..100 {
        rig.advance(SECOND);
        let seen = browser.load(&rig, &page(site), &[&large, &format!("site={site}; Path=/app/")]).await;
        assert_eq!(seen, if site == 0 { "open=1" } else { "" });
        assert!(browser.header("/app/page").len() < 7000);
        // This site stays in use.
        if site > 0 {
            assert_eq!(browser.load(&rig, &page(1), &[]).await, format!("{large}; site=1"));
        }
    }
    assert_eq!(browser.load(&rig, &page(90), &[]).await, format!("{large}; site=90"));
    assert_eq!(browser.load(&rig, &page(2), &[]).await, "");
}

#[tokio::test]
async fn by_default_cookies_are_unchanged_and_one_that_a_frame_would_lose_is_warned_of_once() {
    let mut rig = Rig::start_binary(Store::Sled, "[session]\nenabled = true").await;
    let page = rig.signed("/", &rig.install().await, Role::Owner);
    for line in ["a=1; SameSite=None; Secure", "a=1", "b=2; SameSite=Lax"] {
        let head = move || Response::builder().header("set-cookie", line).header("content-type", "text/html");
        rig.backend.set_rule(move |_| Some(head().header("x-frame-options", "ALLOWALL")));
        let reply = rig.request("GET", &page).header("sec-fetch-dest", "iframe").fetch().await;
        assert_eq!(reply.header("set-cookie"), Some(line));
    }
    rig.process().terminate().await;
    let log = rig.process().log();
    assert_eq!(log.matches("session.cookies").count(), 1, "{log}");
    // Browsers ignore that value of X-Frame-Options.
    assert!(!log.contains("allow_wix_frames"), "{log}");

    rig.configure("[session]\nenabled = false\ncookies = 'per-site'");
    rig.command(&["check"]).await.expect(2).says("session.enabled");
}

#[tokio::test]
async fn a_visitor_does_not_get_the_cookies_of_a_sign_up_page() {
    let rig = Rig::start(&format!("[install]\nthen = '/signup'\n{CONFIG}")).await;
    let site = rig.sim.new_site();
    let sign_up = rig.get(&rig.consent(&site).await).await.location().replace(PUBLIC_URL, "");
    let mut browser = Browser::default();
    browser.load(&rig, &sign_up, &["id=admin"]).await;
    assert_eq!(browser.load(&rig, &rig.signed("/", &site, Role::Visitor), &[]).await, "");
    assert_eq!(browser.load(&rig, &sign_up, &[]).await, "id=admin");
}
