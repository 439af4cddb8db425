//! Wix access tokens from `fetchWithAuth`, which only Wix can check.

use tokio::task::JoinSet;
use wixgate::sim::{Endpoint, Fault, Options, Quirks, Role, Sim, Subject};

use super::every_route;
use crate::harness::*;

async fn installed(toml: &str) -> (Rig, String) {
    let rig = Rig::start(&format!("{toml}\n{}", every_route())).await;
    let site = rig.sim.new_site();
    rig.sim.install(&site);
    (rig, site)
}

async fn send(rig: &Rig, path: &str, token: &str) -> Reply {
    rig.request("GET", path).header("authorization", token).fetch().await
}

#[tokio::test]
async fn many_requests_with_one_token_ask_wix_once_and_again_after_five_minutes() {
    let (rig, site) = installed("").await;
    let token = rig.sim.frontend_token(&site, Subject::Member);
    let gate = rig.sim.on(Endpoint::TokenInfo).hold();
    let requests: JoinSet<_> =
        (0..50).map(|_| rig.request("GET", "/member").header("authorization", &token).send()).collect();
    eventually(async || rig.metric("wixgate_token_info_cache_lookups_total{result=\"miss\"}").await == 50.0)
        .await;
    gate.release();
    assert!(requests.join_all().await.into_iter().all(|reply| reply.unwrap().status() == 200));

    let seen = send(&rig, "/member", &token).await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!(seen.header("x-wixgate-original-authorization"), Some(token.as_str()));
    assert_eq!(seen.header("x-wixgate-user-id"), Some(rig.sim.user_id(&site, Role::Member).as_str()));
    send(&rig, "/admin", &token).await.refused(403, "role_too_low");
    assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 1);

    rig.sim.revoke_access_tokens(&site);
    rig.advance(5 * MINUTE);
    send(&rig, "/member", &token).await.refused(401, "invalid_credential");
}

#[tokio::test]
async fn a_remembered_token_expires_on_time_whichever_types_wix_uses() {
    for token_info_strings in [false, true] {
        let sim = Sim::start(Options { oauth_token_life: 3 * MINUTE, ..Options::default() }).await.unwrap();
        sim.set_quirks(Quirks { token_info_strings, ..Quirks::default() });
        let mut rig = Rig::around(sim, Store::Sled, "").await;
        rig.run().await;
        let token = rig.sim.frontend_token(&rig.install().await, Subject::Visitor);
        assert_eq!(send(&rig, "/", &token).await.seen().header("x-wixgate-role"), Some("visitor"));
        let asked = rig.sim.calls(Endpoint::TokenInfo);
        rig.advance(3 * MINUTE);
        send(&rig, "/", &token).await.refused(401, "expired_credential");
        assert_eq!(rig.sim.calls(Endpoint::TokenInfo), asked);
    }
}

#[tokio::test]
async fn a_bad_token_is_refused_and_remembered_however_wix_says_so() {
    let (rig, _) = installed("").await;
    for (n, (bad_token_status, token_info_strings)) in
        [(None, false), (None, true), (Some(400), false), (Some(401), false)].into_iter().enumerate()
    {
        rig.sim.set_quirks(Quirks { bad_token_status, token_info_strings, ..Quirks::default() });
        for _ in 0..3 {
            send(&rig, "/", &format!("OauthNG.JWS.made-up-{n}")).await.refused(401, "invalid_credential");
        }
        assert_eq!(rig.sim.calls(Endpoint::TokenInfo), n as u64 + 1);
    }
    send(&rig, "/", &format!("OAUTH2.{}", "x".repeat(17_000))).await.refused(401, "invalid_credential");
    assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 4);
}

#[tokio::test]
async fn an_outage_is_503_and_is_not_held_against_the_token() {
    let (rig, site) = installed("").await;
    for fault in [Fault::Status(500), Fault::Drop, Fault::Empty403, Fault::Empty200, Fault::Malformed200] {
        let token = rig.sim.frontend_token(&site, Subject::User);
        rig.sim.on(Endpoint::TokenInfo).times(1).fail(fault);
        send(&rig, "/admin", &token).await.refused(503, "wix_unavailable");
        rig.assert_token(&send(&rig, "/admin", &token).await.seen(), &site);
    }
}

#[tokio::test]
async fn a_429_pauses_new_checks_and_not_remembered_tokens() {
    let (rig, site) = installed("").await;
    let token = || rig.sim.frontend_token(&site, Subject::User);
    let known = token();
    send(&rig, "/admin", &known).await.expect(200);
    rig.sim.on(Endpoint::TokenInfo).times(1).fail(Fault::Status(429));
    for _ in 0..2 {
        send(&rig, "/admin", &token()).await.refused(503, "wix_unavailable");
    }
    assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 2);
    send(&rig, "/admin", &known).await.expect(200);
    rig.advance(MINUTE);
    send(&rig, "/admin", &token()).await.expect(200);
}

#[tokio::test]
async fn a_429_to_a_strangers_junk_pauses_that_stranger_alone() {
    let (rig, site) = installed("[server]\ntrusted_proxies = ['127.0.0.1']").await;
    for round in 0..3 {
        rig.sim.on(Endpoint::TokenInfo).times(1).fail(Fault::Status(429));
        for stranger in ["2001:db8::1", "2001:db8:0:ff::1"] {
            let junk = rig.request("GET", "/").header("authorization", format!("OAUTH2.{round}{stranger}"));
            junk.header("x-forwarded-for", stranger).fetch().await.refused(503, "wix_unavailable");
        }
        send(&rig, "/admin", &rig.sim.frontend_token(&site, Subject::User)).await.expect(200);
        assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 2 * (round + 1));
        rig.advance(MINUTE);
    }
}

#[tokio::test]
async fn a_known_token_stays_in_use_until_it_expires_while_wix_cannot_be_asked() {
    let (rig, site) = installed("").await;
    let token = rig.sim.frontend_token(&site, Subject::User);
    send(&rig, "/admin", &token).await.expect(200);
    rig.sim.on(Endpoint::TokenInfo).fail(Fault::Status(429));
    rig.advance(3 * HOUR);
    for _ in 0..2 {
        rig.assert_token(&send(&rig, "/admin", &token).await.seen(), &site);
    }
    assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 2);
    rig.advance(2 * HOUR);
    send(&rig, "/admin", &token).await.refused(401, "expired_credential");
}

#[tokio::test]
async fn a_stored_refresh_token_makes_no_caller_though_wix_calls_it_active() {
    let rig = Rig::start(&every_route()).await;
    rig.import(2).await;
    rig.token(&rig.sim.bulk_id(1)).await;
    // The first installation is only in the store, and the second is in memory too.
    for (site, refresh_token) in [0, 1].map(|n| rig.sim.bulk_site(n)) {
        let reply = send(&rig, "/admin", &refresh_token).await.refused(401, "invalid_credential");
        assert!(reply.text().contains("This is a refresh token"));
        let access_token = rig.token(&site).await;
        rig.assert_token(&send(&rig, "/admin", &access_token).await.seen(), &site);
    }
}

#[tokio::test]
async fn the_config_says_which_values_are_checked_with_wix() {
    let (mut rig, site) = installed("").await;
    let token = rig.sim.frontend_token(&site, Subject::User);
    send(&rig, "/admin", "NEW.a.b").await.refused(401, "missing_credential");
    rig.reload("[access]\ntoken_prefixes = ['NEW.']").await.unwrap();
    send(&rig, "/admin", &token).await.refused(401, "missing_credential");
    send(&rig, "/admin", "NEW.a.b").await.refused(401, "invalid_credential");
    assert_eq!(rig.sim.calls(Endpoint::TokenInfo), 1);
    rig.reload("[access]\ntoken_prefixes = ['NEW.', 'OauthNG.']").await.unwrap();
    rig.assert_token(&send(&rig, "/admin", &token).await.seen(), &site);
    assert!(rig.reload("[access]\ntoken_prefixes = ['']").await.unwrap_err().contains("at least 4"));
}
