//! The token cache: when Wix is asked, and what is served while it does not answer.

use futures_util::future::join_all;
use serde_json::json;
use wixgate::sim::{Endpoint, Fault, Quirks, Role, Subject};

use super::{HOOK, NO_JOBS};
use crate::harness::*;

on_both_stores!(
    two_hundred_requests_make_one_call_and_delay_nobody_else,
    a_restart_within_a_tokens_life_asks_wix_nothing,
    a_wrong_app_secret_loses_nothing,
    a_removal_during_a_refresh_does_not_bring_the_token_back,
    a_rotated_refresh_token_is_stored,
    reopening_the_dashboard_after_an_unreported_reinstall_gets_a_live_token,
    a_token_is_stored_though_its_record_changed_during_the_refresh,
);

const MISSES: &str = "wixgate_token_cache_lookups_total{result=\"miss\"}";

async fn installed(store: Store) -> (Rig, String) {
    let rig = Rig::start_on(store, &format!("{NO_JOBS}[wix]\ntimeout = '2m'\n{HOOK}")).await;
    let site = rig.install().await;
    (rig, site)
}

async fn two_hundred_requests_make_one_call_and_delay_nobody_else(store: Store) {
    let (rig, site) = installed(store).await;
    let other = rig.install().await;
    rig.advance(10 * MINUTE);
    let gate = rig.sim.on(Endpoint::Renewal).instance(&site).hold();
    let before = rig.metric(MISSES).await;
    let (tokens, ()) = tokio::join!(join_all((0..200).map(|_| rig.token(&site))), async {
        eventually(async || rig.metric(MISSES).await == before + 200.0).await;
        rig.token(&other).await;
        gate.release();
    });
    assert!(tokens.iter().all(|token| *token == tokens[0]));
    assert_eq!(rig.sim.calls_for(Endpoint::Renewal, &site), 1);
}

#[tokio::test]
async fn a_refresh_outlives_the_caller_who_began_it() {
    let (rig, site) = installed(Store::Sled).await;
    rig.advance(10 * MINUTE);
    let gate = rig.sim.on(Endpoint::Renewal).hold();
    let caller = tokio::spawn(rig.request("GET", &rig.signed("/", &site, Role::Owner)).send());
    soon(gate.wait_held(1)).await;
    caller.abort();
    eventually(async || {
        rig.metric("wixgate_requests_total{listener=\"public\",status=\"4xx\"}").await == 1.0
    })
    .await;
    gate.release();
    eventually(async || rig.record(&site).await["token_expires_at"].is_string()).await;
    rig.token(&site).await;
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 1);
}

async fn a_restart_within_a_tokens_life_asks_wix_nothing(store: Store) {
    let (mut rig, site) = installed(store).await;
    for age in [SECOND, HOUR] {
        rig.advance(age);
        let before = (rig.token(&site).await, rig.sim.calls(Endpoint::Any));
        rig.advance(MINUTE);
        rig.restart().await;
        assert_eq!((rig.token(&site).await, rig.sim.calls(Endpoint::Any)), before);
    }
}

#[tokio::test]
async fn a_token_in_use_is_renewed_in_the_background_and_an_idle_one_is_not() {
    let (rig, site) = installed(Store::Sled).await;
    let idle = rig.install().await;
    let first = rig.token(&site).await;
    let _ = rig.token(&idle).await;
    rig.advance(181 * SECOND);
    let gate = rig.sim.on(Endpoint::Renewal).hold();
    assert_eq!(rig.token(&site).await, first);
    soon(gate.wait_held(1)).await;
    assert_eq!(rig.token(&site).await, first);
    gate.release();
    eventually(async || rig.token(&site).await != first).await;
    assert_eq!((rig.sim.calls(Endpoint::Renewal), rig.metric(MISSES).await), (1, 2.0));
}

async fn a_token_is_stored_though_its_record_changed_during_the_refresh(store: Store) {
    let (mut rig, site) = installed(store).await;
    let first = rig.token(&site).await;
    let expiry = rig.record(&site).await["token_expires_at"].clone();
    rig.advance(181 * SECOND);
    let gate = rig.sim.on(Endpoint::Renewal).hold();
    rig.token(&site).await;
    soon(gate.wait_held(1)).await;
    rig.internal("POST", &format!("/v1/installs/{site}/finish")).fetch().await.expect(200);
    gate.release();
    eventually(async || {
        rig.token(&site).await != first && rig.record(&site).await["token_expires_at"] != expiry
    })
    .await;
    let second = rig.token(&site).await;
    rig.restart().await;
    assert_eq!(rig.token(&site).await, second);
}

#[tokio::test]
async fn a_token_below_min_life_is_replaced_first() {
    let (rig, site) = installed(Store::Sled).await;
    let first = rig.token(&site).await;
    rig.advance(241 * SECOND);
    new_token_at_once(async || Some(rig.token(&site).await).filter(|token| *token != first)).await;
}

/// `request` gives its token if that is a new one. A request waits two seconds for a refresh, which a busy
/// machine can miss. Only then may it get the old token, and it is repeated.
async fn new_token_at_once(request: impl AsyncFn() -> Option<String>) -> String {
    soon(async {
        loop {
            let asked_at = std::time::Instant::now();
            match request().await {
                Some(token) => break token,
                None => assert!(asked_at.elapsed() >= 2 * SECOND, "the request did not wait for the refresh"),
            }
        }
    })
    .await
}

#[tokio::test]
async fn an_outage_serves_the_valid_token_then_503_and_ends_by_itself() {
    for fault in [Fault::Status(500), Fault::Empty200, Fault::Malformed200, Fault::Drop, Fault::Redirect] {
        let (rig, site) = installed(Store::Sled).await;
        let first = rig.token(&site).await;
        rig.sim.on(Endpoint::Any).fail(fault);
        rig.advance(241 * SECOND);
        assert_eq!(rig.token(&site).await, first, "{fault:?}");

        rig.advance(55 * SECOND);
        let reply = rig.open(&site).await.refused(503, "wix_unavailable");
        assert!(reply.header("retry-after").is_some());
        assert_eq!((rig.backend.seen().len(), rig.sim.calls(Endpoint::Redirected)), (2, 0));
        rig.sim.clear_faults();
        rig.assert_refreshes(&site).await;
    }
}

#[tokio::test]
async fn a_wix_that_hangs_is_not_waited_for_while_the_token_is_valid() {
    let (rig, site) = installed(Store::Sled).await;
    let first = rig.token(&site).await;
    let _gate = rig.sim.on(Endpoint::Renewal).hold();
    rig.advance(241 * SECOND);
    assert_eq!(rig.token(&site).await, first);
}

#[tokio::test]
async fn failures_back_off() {
    let (rig, site) = installed(Store::Sled).await;
    rig.sim.set_outage(true);
    rig.advance(10 * MINUTE);
    for _ in 0..120 {
        rig.open(&site).await.refused(503, "wix_unavailable");
        rig.advance(SECOND);
    }
    // After 1, 2, 4, 8 and 16 seconds, then every 30, each less up to a quarter.
    assert!((7..=13).contains(&rig.sim.calls(Endpoint::RefreshGrant)));
}

#[tokio::test]
async fn a_429_is_obeyed_across_a_restart() {
    for (fault, seconds) in
        [(Fault::RetryAfter(429, 600), 600), (Fault::Status(429), 60), (Fault::Empty403, 60)]
    {
        let (mut rig, site) = installed(Store::Sled).await;
        rig.sim.on(Endpoint::Renewal).times(1).fail(fault);
        rig.advance(10 * MINUTE);
        rig.open(&site).await.refused(503, "wix_unavailable");
        rig.advance(seconds / 2 * SECOND);
        rig.restart().await;
        rig.open(&site).await.refused(503, "wix_unavailable");
        assert_eq!(rig.sim.calls(Endpoint::Renewal), 1);
        rig.advance(seconds / 2 * SECOND);
        rig.token(&site).await;
    }
}

async fn a_wrong_app_secret_loses_nothing(store: Store) {
    let (mut rig, site) = installed(store).await;
    let right = rig.sim.app_secret().to_owned();
    rig.configure(&format!("[app]\nsecret = 'not-the-secret-of-this-app'\nprevious_secrets = ['{right}']"));
    rig.restart().await;
    for _ in 0..5 {
        rig.advance(10 * DAY);
        rig.open(&site).await.refused(403, "token_refused");
    }
    rig.configure(&format!("[app]\nsecret = '{right}'\nprevious_secrets ="));
    rig.restart().await;
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
async fn client_credentials_stand_in_for_a_refresh_token_however_it_fails_and_it_is_kept() {
    for status in [400, 401, 403, 404, 500] {
        let (rig, site) = installed(Store::Sled).await;
        rig.sim.on(Endpoint::RefreshGrant).fail(Fault::Status(status));
        rig.advance(10 * MINUTE);
        for _ in 0..if status == 500 { 3 } else { 0 } {
            rig.open(&site).await.refused(503, "wix_unavailable");
            rig.advance(MINUTE);
        }
        rig.token(&site).await;
        assert_eq!(rig.sim.calls(Endpoint::ClientCredentials), 1);
        rig.sim.clear_faults();
        rig.assert_refreshes(&site).await;
    }
}

#[tokio::test]
async fn a_refused_fall_back_does_not_turn_an_outage_into_a_refusal() {
    let (rig, site) = installed(Store::Sled).await;
    rig.sim.on(Endpoint::RefreshGrant).fail(Fault::Status(500));
    rig.sim.on(Endpoint::ClientCredentials).fail(Fault::Status(400));
    for _ in 0..5 {
        rig.advance(10 * MINUTE);
        rig.open(&site).await.refused(503, "wix_unavailable");
    }
    assert_eq!(rig.sim.calls(Endpoint::ClientCredentials), 2);
}

#[tokio::test]
async fn a_refused_id_is_remembered_and_not_stored() {
    let rig = Rig::start("").await;
    let site = rig.sim.new_site();
    join_all((0..20).map(async |_| rig.open(&site).await.refused(403, "token_refused"))).await;
    assert_eq!((rig.sim.calls(Endpoint::Any), rig.metric("wixgate_installations").await), (1, 0.0));
    rig.sim.install_without_refresh_token(&site);
    rig.advance(MINUTE);
    rig.token(&site).await;
    assert_eq!(rig.record(&site).await["source"], "request");
}

async fn a_removal_during_a_refresh_does_not_bring_the_token_back(store: Store) {
    let (rig, site) = installed(store).await;
    rig.advance(10 * MINUTE);
    let gate = rig.sim.on(Endpoint::RefreshGrant).times(1).after_acting().hold();
    let (reply, ()) = tokio::join!(rig.open(&site), async {
        soon(gate.wait_held(1)).await;
        rig.sim.uninstall(&site);
        rig.webhook("/hook", &site, "AppRemoved", &json!({})).await.expect(200);
        gate.release();
    });
    reply.refused(403, "token_refused");
    eventually(async || rig.record(&site).await["status"] == "removed").await;
    rig.open(&site).await.refused(403, "token_refused");
    assert!(rig.backend.seen().is_empty());
}

async fn a_rotated_refresh_token_is_stored(store: Store) {
    let (mut rig, site) = installed(store).await;
    rig.sim.set_quirks(Quirks { rotate_refresh_tokens: true, ..Quirks::default() });
    for _ in 0..3 {
        rig.assert_refreshes(&site).await;
        rig.restart().await;
    }
}

#[tokio::test]
async fn installations_beyond_the_cache_are_served_from_the_store() {
    let rig = Rig::start("[tokens]\ncache_entries = 100").await;
    let sites = rig.import(200).await;
    for site in sites.iter().chain(&sites) {
        rig.token(site).await;
    }
    assert_eq!(rig.sim.calls(Endpoint::Any), 200);
    assert!(rig.metric(MISSES).await >= 300.0);
}

/// An app on client credentials, with no webhook route.
async fn on_client_credentials(store: Store, toml: &str) -> (Rig, String) {
    let rig = Rig::start_on(store, &format!("{NO_JOBS}flow = 'oauth'\n{toml}")).await;
    let site = rig.sim.new_site();
    rig.sim.install_without_refresh_token(&site);
    (rig, site)
}

async fn wix_takes(rig: &Rig, token: &str) -> bool {
    let call = rig.http.get(format!("{}/echo", rig.sim.url())).header("authorization", token);
    call.send().await.unwrap().status() == 200
}

async fn reopening_the_dashboard_after_an_unreported_reinstall_gets_a_live_token(store: Store) {
    let (mut rig, site) = on_client_credentials(store, "[session]\nenabled = true").await;
    let mut token = rig.token(&site).await;
    for credential in ["signed instance", "session", "frontend token", "after a restart"] {
        rig.sim.uninstall(&site);
        rig.advance(10 * SECOND);
        rig.sim.install_without_refresh_token(&site);
        assert!(!wix_takes(&rig, &token).await);
        let page = rig.signed("/", &site, Role::Owner);
        let request = match credential {
            "session" => {
                let start = rig.request("GET", "/next").header("referer", format!("{PUBLIC_URL}{page}"));
                let start = start.header("sec-fetch-dest", "iframe").fetch().await;
                let session = parameter(&format!("{PUBLIC_URL}/{}", start.location()), "wixgate_session");
                rig.request("GET", &format!("/?wixgate_session={}", session.unwrap()))
            }
            "frontend token" => {
                rig.request("GET", "/").header("authorization", rig.sim.frontend_token(&site, Subject::User))
            }
            "after a restart" => {
                rig.restart().await;
                rig.request("GET", &page)
            }
            _ => rig.request("GET", &page),
        };
        token = rig.assert_token(&request.fetch().await.seen(), &site);
        assert!(wix_takes(&rig, &token).await, "{credential}");
    }
}

#[tokio::test]
async fn only_an_admin_who_opens_the_app_anew_causes_a_call_to_wix() {
    let (rig, site) = on_client_credentials(Store::Sled, "[access]\ndefault = 'visitor'").await;
    let open_tab = rig.signed("/", &site, Role::Owner);
    rig.get(&open_tab).await.expect(200);
    for _ in 0..5 {
        rig.advance(10 * SECOND);
        for page in
            [open_tab.clone(), rig.signed("/", &site, Role::Visitor), rig.signed("/", &site, Role::Member)]
        {
            rig.assert_token(&rig.get(&page).await.seen(), &site);
        }
    }
    assert_eq!(rig.sim.calls(Endpoint::Any), 1);
}

#[tokio::test]
async fn a_long_lived_token_is_renewed_within_five_minutes_and_kept_for_outages() {
    let (rig, site) = on_client_credentials(Store::Sled, "[access]\ndefault = 'visitor'").await;
    let visit = async || rig.get(&rig.signed("/", &site, Role::Visitor)).await;
    let first = rig.assert_token(&visit().await.seen(), &site);
    rig.advance(4 * MINUTE);
    eventually(async || rig.assert_token(&visit().await.seen(), &site) != first).await;

    rig.sim.revoke_access_tokens(&site);
    rig.advance(5 * MINUTE + SECOND);
    let live = new_token_at_once(async || {
        let token = rig.assert_token(&visit().await.seen(), &site);
        wix_takes(&rig, &token).await.then_some(token)
    })
    .await;

    for fault in [Fault::Status(500), Fault::Empty403, Fault::Drop] {
        rig.sim.on(Endpoint::Any).fail(fault);
        rig.advance(HOUR);
        assert_eq!(rig.assert_token(&visit().await.seen(), &site), live, "{fault:?}");
        assert_eq!(rig.token(&site).await, live, "{fault:?}");
        rig.sim.clear_faults();
    }
    rig.sim.uninstall(&site);
    rig.advance(2 * MINUTE);
    eventually(async || visit().await.header("x-wixgate-error") == Some("token_refused")).await;
}

#[tokio::test]
async fn an_instance_id_that_wix_does_not_know_is_refused_and_is_no_outage() {
    let (rig, _) = on_client_credentials(Store::Sled, "").await;
    let reply = rig.open("0f3a7c52-9b1e-4d6a-8c27-5e4f1a2b3c4d").await.refused(403, "token_refused");
    assert!(reply.text().contains("Wix answered 404"));
}

#[tokio::test]
async fn wixs_code_for_an_error_is_in_the_record_and_the_log() {
    let mut rig = Rig::start_binary(Store::Sled, NO_JOBS).await;
    let site = rig.import(1).await.remove(0);
    rig.sim.on(Endpoint::Renewal).fail(Fault::Status(400));
    rig.open(&site).await.refused(403, "token_refused");
    let message = rig.record(&site).await["last_error"]["message"].to_string();
    assert!(message.contains("Wix answered 400 SIMULATED_FAULT: simulated fault"), "{message}");
    rig.process().terminate().await;
    assert!(rig.process().log().contains("SIMULATED_FAULT"));
}
