//! Where credentials are looked for, what happens when there are several, and where the token goes.

use wixgate::sim::{Role, Subject};

use super::{TAG_KEY, every_route};
use crate::harness::*;

#[tokio::test]
async fn credentials_for_different_installations_conflict() {
    let rig = Rig::start(&every_route()).await;
    let site = rig.install().await;
    let other = rig.install().await;
    let mine = rig.signed("/admin", &site, Role::Owner);
    let theirs = rig.sim.signed_instance(&other, Role::Owner);
    let get = |target: &str| rig.request("GET", target);
    for request in [
        get(&mine).header("authorization", &theirs),
        get(&mine).header("authorization", rig.sim.frontend_token(&other, Subject::Visitor)),
        get(&mine).header("referer", format!("{PUBLIC_URL}/?instance={theirs}")),
        get(&mine).header("x-wix-instance-id", &other),
        get(&mine).header("x-wix-instance-id", &other).header("x-wixgate-key", TAG_KEY),
        get(&format!("{mine}&instance={theirs}")),
        get(&format!("{mine}&%69nstance=3")),
        get("/admin")
            .header("authorization", rig.sim.signed_instance(&site, Role::Owner))
            .header("authorization", &theirs),
        get(&format!("/admin?instanceId={site}&instanceId={other}")).header("x-wixgate-key", TAG_KEY),
        get(&format!("/admin?instanceId={site}"))
            .header("x-wix-instance-id", &other)
            .header("x-wixgate-key", TAG_KEY),
    ] {
        request.fetch().await.refused(400, "conflicting_credentials");
    }
    assert!(rig.backend.seen().is_empty());
    // Nothing vouches for this one, so it is only the app's own parameter.
    rig.assert_token(&rig.get(&format!("{mine}&instanceId={other}")).await.seen(), &site);
}

#[tokio::test]
async fn credentials_for_one_installation_give_the_highest_role_and_its_bare_id_adds_none() {
    let rig = Rig::start(&every_route()).await;
    let site = rig.install().await;
    let visitor = rig.signed("/optional", &site, Role::Visitor);
    let both =
        rig.request("GET", &visitor).header("authorization", rig.sim.frontend_token(&site, Subject::Member));
    assert_eq!(both.fetch().await.seen().header("x-wixgate-role"), Some("member"));
    let seen = rig.request("GET", &visitor).header("x-wix-instance-id", &site).fetch().await.seen();
    assert_eq!((seen.header("x-wixgate-role"), seen.header("authorization")), (Some("visitor"), None));
}

#[tokio::test]
async fn a_referer_counts_only_from_our_own_origin() {
    let rig = Rig::start(&every_route()).await;
    let site = rig.install().await;
    let query = rig.signed("/page", &site, Role::Owner);
    for origin in [
        "https://evil.example",
        "http://app.example.test",
        "https://app.example.test.evil.example",
        "https://app.example.test:8443",
        "https://app.example.test@evil.example",
    ] {
        rig.request("GET", "/admin")
            .header("referer", format!("{origin}{query}"))
            .fetch()
            .await
            .refused(401, "missing_credential");
    }

    rig.advance(5 * HOUR);
    let from_old_page = || rig.request("GET", "/admin").header("referer", format!("{PUBLIC_URL}{query}"));
    from_old_page().fetch().await.refused(401, "expired_credential");
    rig.assert_token(
        &from_old_page()
            .header("authorization", rig.sim.signed_instance(&site, Role::Admin))
            .fetch()
            .await
            .seen(),
        &site,
    );
}

#[tokio::test]
async fn a_network_vouches_for_tags_only_by_the_clients_own_address() {
    let mut rig = Rig::start("[access]\ntag_networks = ['10.0.0.0/8']").await;
    let site = rig.install().await;
    let tagged = async |rig: &Rig, chain: &str| {
        rig.request("GET", "/")
            .header("x-wix-instance-id", &site)
            .header("x-forwarded-for", chain)
            .fetch()
            .await
    };
    let refusal = tagged(&rig, "10.0.0.1").await.refused(401, "untrusted_tag").text();
    assert!(refusal.contains("access.tag_keys") && refusal.contains("access.tag_networks"));

    rig.reload("[server]\ntrusted_proxies = ['127.0.0.1']").await.unwrap();
    tagged(&rig, "10.0.0.1, 203.0.113.9").await.refused(401, "untrusted_tag");
    let seen = tagged(&rig, "10.0.0.1").await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!(seen.header("x-wixgate-role"), Some("service"));
}

#[tokio::test]
async fn a_tag_must_be_a_guid_and_its_key_does_not_reach_the_backend() {
    let rig = Rig::start(&every_route()).await;
    let site = rig.install().await;
    let tagged = |id: &str| {
        rig.request("GET", "/?instanceId=7").header("x-wix-instance-id", id).header("x-wixgate-key", TAG_KEY)
    };
    for id in ["", "7", "../x"] {
        tagged(id).fetch().await.refused(400, "bad_request");
    }
    let seen = tagged(&site.to_uppercase()).fetch().await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!((seen.header("x-wixgate-key"), seen.target.as_str()), (None, "/?instanceId=7"));
}

#[tokio::test]
async fn the_clients_own_authorization_moves_aside_for_a_caller() {
    let rig = Rig::start("").await;
    let site = rig.install().await;
    let send = async |target: &str| {
        rig.request("GET", target).header("authorization", "Basic b3du").fetch().await.seen()
    };
    for role in [Role::Owner, Role::Visitor] {
        let seen = send(&rig.signed("/", &site, role)).await;
        assert_eq!(seen.header("x-wixgate-original-authorization"), Some("Basic b3du"));
        assert_eq!(seen.header("authorization").is_some(), role == Role::Owner);
    }
    let seen = send("/").await;
    assert_eq!(
        (seen.header("authorization"), seen.header("x-wixgate-original-authorization")),
        (Some("Basic b3du"), None)
    );
}

#[tokio::test]
async fn the_token_can_go_in_another_header_with_a_prefix() {
    let rig = Rig::start(
        "[tokens]\nheader = 'X-Wix-Token'\nprefix = 'Bearer '\n[backend]\nheaders = { X-Secret = 'ours' }",
    )
    .await;
    let site = rig.install().await;
    let send = async |target: &str| {
        let request =
            rig.request("GET", target).header("authorization", "Basic b3du").header("x-wix-token", "forged");
        request.header("x-secret", "forged").fetch().await.seen()
    };
    let seen = send(&rig.signed("/", &site, Role::Owner)).await;
    let token = seen.header("x-wix-token").unwrap().strip_prefix("Bearer ").unwrap();
    assert_eq!(rig.sim.inspect_token(token).unwrap().instance_id, site);
    assert_eq!((seen.header("authorization"), seen.header("x-secret")), (Some("Basic b3du"), Some("ours")));
    assert_eq!(send("/").await.header("x-wix-token"), None);
    rig.finished(&site).await;
}

#[tokio::test]
async fn a_refusal_is_json_or_a_page_and_any_origin_can_read_it() {
    let rig = Rig::start(&every_route()).await;
    let reply = rig
        .request("GET", "/admin")
        .header("origin", "https://site.example")
        .fetch()
        .await
        .refused(401, "missing_credential");
    assert_eq!(reply.json()["error"], "missing_credential");
    assert_eq!(reply.json()["request_id"].as_str(), reply.header("x-request-id"));
    assert!(reply.json()["message"].is_string());
    assert_eq!(reply.header("access-control-allow-origin"), Some("https://site.example"));
    assert!(reply.header("access-control-expose-headers").unwrap().contains("X-Wixgate-Error"));
    assert_eq!(reply.header("cache-control"), Some("no-store"));

    let page = rig.request("GET", "/admin").header("accept", "text/html,*/*").fetch().await.expect(401);
    assert!(
        page.header("content-type").unwrap().starts_with("text/html")
            && page.text().contains("Open this app from Wix")
    );
}

#[tokio::test]
async fn trace_a_plain_options_and_a_disguised_path_do_not_slip_through() {
    let rig = Rig::start(&every_route()).await;
    let site = rig.install().await;
    rig.request("TRACE", &rig.signed("/", &site, Role::Owner))
        .fetch()
        .await
        .refused(405, "method_not_allowed");
    rig.request("OPTIONS", "/admin")
        .header("origin", "https://site.example")
        .fetch()
        .await
        .refused(401, "missing_credential");
    for path in ["/ADMIN", "//admin", "/%61dmin/x", "/admin;a=b"] {
        rig.get(path).await.refused(401, "missing_credential");
    }
    rig.get("/public/..%2fadmin").await.refused(400, "bad_path");
    assert!(rig.backend.seen().is_empty());
    assert_eq!(rig.get("/_wix/health").await.expect(200).json()["status"], "ok");
}
