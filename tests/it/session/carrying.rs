//! How a session begins, travels and ends.

use wixgate::sim::{Role, Subject};

use super::{CONFIG, from_page, session_from, session_of};
use crate::harness::*;

#[tokio::test]
async fn a_session_says_what_its_credential_said_and_the_backend_never_sees_it() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    rig.sim.set_plan(&site, Some("gold"));
    let first = rig.open(&site).await.seen();
    let session = session_of(&rig, &site, Role::Owner).await;
    let page = format!("/page?a=1+%2f&wixgate_session={session}&b");
    for (request, target) in [
        (from_page(&rig, "GET", &page, &page, "iframe"), "/page?a=1+%2f&b"),
        (from_page(&rig, "POST", "/admin/api", &page, "empty"), "/admin/api"),
        (from_page(&rig, "GET", &format!("/?wixgate%5Fsession={session}"), &page, "empty"), "/"),
    ] {
        let seen = request.fetch().await.seen();
        rig.assert_token(&seen, &site);
        for name in ["x-wixgate-role", "x-wixgate-user-id", "x-wixgate-plan"] {
            assert_eq!(seen.header(name), Some(first.header(name).unwrap()));
        }
        assert_eq!(
            (&*seen.target, seen.header("referer")),
            (target, Some(&*format!("{PUBLIC_URL}/page?a=1+%2f&b")))
        );
    }
    let seen = from_page(&rig, "GET", &format!("/public?wixgate_session={session}"), &page, "iframe")
        .fetch()
        .await
        .seen();
    assert!(seen.header("x-wixgate-role").is_none() && !format!("{seen:?}").contains("wixgate_session"));
    let of_visitor = session_of(&rig, &site, Role::Visitor).await;
    rig.get(&format!("/admin?wixgate_session={of_visitor}")).await.refused(403, "role_too_low");
}

#[tokio::test]
async fn each_kind_of_request_is_redirected_identified_or_left_anonymous() {
    let rig = Rig::start(CONFIG).await;
    let page = rig.signed("/", &rig.install().await, Role::Owner);
    for (destination, on_optional, on_guarded) in [
        ("iframe", "redirect", "redirect"),
        ("document", "redirect", "redirect"),
        ("worker", "redirect", "redirect"),
        ("script", "anonymous", "redirect"),
        ("style", "anonymous", "redirect"),
        ("image", "anonymous", "token"),
        ("font", "anonymous", "token"),
        ("empty", "token", "token"),
        ("websocket", "token", "token"),
    ] {
        for (path, expected) in
            [("//a?b=c", on_optional), ("/admin?b=c", on_guarded), ("/public?b=c", "anonymous")]
        {
            let reply = from_page(&rig, "POST", path, &page, destination).fetch().await;
            let outcome = match reply.status {
                307 => {
                    assert!(reply.location().starts_with(&format!("{PUBLIC_URL}{path}&wixgate_session=")));
                    assert_eq!(reply.header("cache-control"), Some("no-store"));
                    "redirect"
                }
                _ if reply.seen().header("authorization").is_some() => "token",
                _ => "anonymous",
            };
            assert_eq!(outcome, expected, "{destination} {path}");
        }
    }
}

#[tokio::test]
async fn a_session_begins_from_a_wix_token_and_expires_with_it() {
    let rig = Rig::start(&format!(
        "[app]\nname = 'Tips & <Tricks>'\nsupport_url = 'https://help.example/?a=\"'\n{CONFIG}"
    ))
    .await;
    let site = rig.install().await;
    let other = rig.install().await;
    let session =
        session_from(&rig, &format!("/?instance={}", rig.sim.frontend_token(&site, Subject::User))).await;
    let target = format!("/admin?wixgate_session={session}");
    rig.advance(3 * HOUR);
    rig.assert_token(&rig.get(&target).await.seen(), &site);

    rig.advance(2 * HOUR);
    let page = rig
        .request("GET", &target)
        .header("accept", "text/html")
        .fetch()
        .await
        .refused(401, "expired_credential")
        .text();
    for text in
        ["Reload your Wix dashboard", "Tips &amp; &lt;Tricks&gt;", "href=\"https://help.example/?a=%22\""]
    {
        assert!(page.contains(text), "{page}");
    }
    from_page(&rig, "GET", "/api", &target, "empty").fetch().await.refused(401, "expired_credential");

    let newer = |site: &str| rig.sim.signed_instance(site, Role::Admin);
    let with_both = format!("{target}&instance={}", newer(&site));
    for request in [
        rig.request("GET", &with_both),
        rig.request("GET", &target).header("authorization", newer(&site)),
        from_page(&rig, "GET", "/api", &with_both, "empty"),
        from_page(&rig, "GET", "/api", &target, "empty").header("authorization", newer(&site)),
    ] {
        rig.assert_token(&request.fetch().await.seen(), &site);
    }
    rig.request("GET", &target)
        .header("authorization", newer(&other))
        .fetch()
        .await
        .refused(401, "expired_credential");
}

#[tokio::test]
async fn a_forged_session_another_sites_and_one_from_another_origin_are_refused() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let other = rig.install().await;
    let session = session_of(&rig, &site, Role::Owner).await;
    let theirs = session_of(&rig, &other, Role::Owner).await;
    let page = format!("/admin?wixgate_session={session}");
    rig.get(&page).await.expect(200);
    // The gateway now remembers this session, which must not excuse its signature.
    let forged = format!("{}{}", &session[..session.len() - 20], &theirs[theirs.len() - 20..]);
    for value in [&forged, "x", "%C3%A9"] {
        rig.get(&format!("/admin?wixgate_session={value}")).await.refused(401, "invalid_credential");
    }
    from_page(&rig, "GET", &format!("/admin?wixgate_session={theirs}"), &page, "empty")
        .fetch()
        .await
        .refused(400, "conflicting_credentials");
    let by_way_of_another = rig
        .request("GET", "/admin")
        .header("referer", format!("{PUBLIC_URL}{page}"))
        .header("sec-fetch-site", "cross-site");
    let from_another = rig.request("GET", "/admin").header("referer", format!("https://evil.example{page}"));
    for request in [by_way_of_another, from_another] {
        request.fetch().await.refused(401, "missing_credential");
    }
}

#[tokio::test]
async fn a_sign_up_of_several_pages_ends_at_done_and_only_its_own_session_gets_a_token() {
    let rig = Rig::start(&format!("[install]\nthen = '/admin/signup'\n{CONFIG}")).await;
    let site = rig.sim.new_site();
    let first_page = rig.get(&rig.consent(&site).await).await.location().replace(PUBLIC_URL, "");
    let other_site = rig.install().await;
    let of_owner = session_of(&rig, &other_site, Role::Owner).await;
    let end = rig.get(&format!("/_wix/done?wixgate_session={of_owner}")).await;
    assert!(end.location().ends_with(&format!("/my-account/app/{}/{other_site}", rig.sim.app_id())));
    rig.finished(&other_site).await;

    let second_page = format!("/admin/2?wixgate_session={}", session_from(&rig, &first_page).await);
    let third_page = format!("/admin/3?wixgate_session={}", session_from(&rig, &second_page).await);
    let done = async |page: &str| from_page(&rig, "POST", "/_wix/done", page, "document").fetch().await;
    assert!(parameter(done(&third_page).await.location(), "access_token").is_some());
    rig.finished(&site).await;
    rig.advance(65 * SECOND);
    for page in [&third_page, &first_page] {
        assert!(done(page).await.expect(200).text().contains("The app is installed"));
    }
    rig.advance(30 * MINUTE);
    done(&third_page).await.refused(401, "expired_credential");
}

#[tokio::test]
async fn without_sessions_nothing_changes_and_a_lost_credential_is_warned_of_once() {
    let mut rig = Rig::start_binary(Store::Sled, "").await;
    let page = rig.signed("/", &rig.install().await, Role::Owner);
    from_page(&rig, "GET", "/logo.png", &page, "image").fetch().await.expect(200);
    for destination in ["empty", "iframe"] {
        let seen = from_page(&rig, "GET", "/a?wixgate_session=x", &page, destination).fetch().await.seen();
        assert_eq!((&*seen.target, seen.header("authorization")), ("/a?wixgate_session=x", None));
    }
    assert_eq!(rig.get("/_wix/session.js").await.seen().target, "/_wix/session.js");
    let update = rig.request("GET", "/_wix/session-worker.js").header("service-worker", "script");
    assert!(update.fetch().await.text().contains("unregister()"));
    rig.process().terminate().await;
    let log = rig.process().log();
    assert_eq!(log.matches("`[session]` with `enabled = true`").count(), 1, "{log}");
}

#[tokio::test]
async fn a_navigation_that_a_service_worker_passes_on_is_still_a_page() {
    let rig = Rig::start(CONFIG).await;
    let page = rig.signed("/", &rig.install().await, Role::Owner);
    let in_firefox = from_page(&rig, "GET", "/next", &page, "empty").header("sec-fetch-mode", "same-origin");
    in_firefox.header("accept", "text/html,application/xhtml+xml,*/*;q=0.8").fetch().await.expect(307);
    from_page(&rig, "GET", "/next", &page, "empty")
        .header("sec-fetch-mode", "navigate")
        .fetch()
        .await
        .expect(307);
}

#[tokio::test]
async fn text_that_a_script_appends_to_the_pages_url_goes_where_it_was_meant_to() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let session = session_of(&rig, &site, Role::Owner).await;
    for (page, ending) in [("/a?", "?page=2"), ("/a?", "/export"), ("/a?", ".json"), ("/a?b=c&", ".d")] {
        let reply = rig.get(&format!("{page}wixgate_session={session}{ending}")).await.expect(307);
        let seen = rig.get(reply.location()).await.seen();
        rig.assert_token(&seen, &site);
        assert_eq!(seen.target, format!("{}{ending}", &page[..page.len() - 1]));
    }
}

#[tokio::test]
async fn the_newest_signed_instance_names_the_plan() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let older = rig.sim.signed_instance(&site, Role::Owner);
    rig.advance(MINUTE);
    rig.sim.set_plan(&site, Some("silver"));
    let page = format!("/?wixgate_session={}", session_of(&rig, &site, Role::Owner).await);
    rig.advance(MINUTE);
    rig.sim.set_plan(&site, Some("gold"));
    for (instance, plan) in [(older, "silver"), (rig.sim.signed_instance(&site, Role::Owner), "gold")] {
        for request in [
            rig.request("GET", &format!("{page}&instance={instance}")),
            rig.request("GET", &page).header("authorization", &instance),
            from_page(&rig, "GET", "/api", &format!("{page}&instance={instance}"), "empty"),
        ] {
            assert_eq!(request.fetch().await.seen().header("x-wixgate-plan"), Some(plan));
        }
    }
}
