//! The legacy flow when Wix fails or the gateway dies: a code that was spent is never lost.

use wixgate::sim::{Endpoint, Fault, Quirks};

use super::with_parameter;
use crate::harness::*;

on_both_stores!(
    a_kill_before_the_id_is_confirmed_loses_nothing,
    a_kill_before_the_end_of_setup_is_reported_loses_nothing,
    an_unconfirmed_install_is_confirmed_after_its_access_token_has_expired,
    a_late_confirmation_does_not_replace_a_newer_install,
);

/// Kills the binary while an install's call to `endpoint` is under way, and starts another gateway.
async fn kill_during(store: Store, endpoint: Endpoint) {
    let mut rig = Rig::start_binary(store, "").await;
    let site = rig.sim.new_site();
    let gate = rig.sim.on(endpoint).times(1).hold();
    let browser = tokio::spawn(rig.request("GET", &rig.consent(&site).await).send());
    soon(gate.wait_held(1)).await;
    rig.process().kill();
    drop(browser.await);

    rig.advance(MINUTE);
    rig.run().await;
    rig.finished(&site).await;
    rig.assert_refreshes(&site).await;
}

async fn a_kill_before_the_id_is_confirmed_loses_nothing(store: Store) {
    kill_during(store, Endpoint::TokenInfo).await;
}

async fn a_kill_before_the_end_of_setup_is_reported_loses_nothing(store: Store) {
    kill_during(store, Endpoint::BiEvent).await;
}

async fn an_unconfirmed_install_is_confirmed_after_its_access_token_has_expired(store: Store) {
    let rig = Rig::start_on(store, "[install]\nfinish = 'manual'").await;
    rig.sim.set_quirks(Quirks { rotate_refresh_tokens: true, ..Quirks::default() });
    rig.sim.on(Endpoint::TokenInfo).fail(Fault::Status(500));
    let site = rig.sim.new_site();
    rig.get(&rig.consent(&site).await).await.refused(503, "install_pending");
    assert_eq!(rig.record(&site).await["error"], "not_found");

    // The refresh token rotates while the id still cannot be confirmed.
    let failed = "wixgate_jobs_total{kind=\"confirm\",outcome=\"failed\"}";
    let before = rig.metric(failed).await;
    rig.advance(10 * MINUTE);
    eventually(async || rig.sim.calls(Endpoint::RefreshGrant) == 1 && rig.metric(failed).await > before)
        .await;
    rig.sim.clear_faults();
    eventually(async || {
        rig.advance(10 * MINUTE / 100);
        rig.record(&site).await["status"] == "active"
    })
    .await;
    rig.assert_refreshes(&site).await;
}

async fn a_late_confirmation_does_not_replace_a_newer_install(store: Store) {
    let rig = Rig::start_on(store, "[install]\nfinish = 'manual'\n[wix]\ntimeout = '2m'").await;
    let site = rig.sim.new_site();
    let gate = rig.sim.on(Endpoint::TokenInfo).times(1).after_acting().hold();
    let older = tokio::spawn(rig.request("GET", &rig.consent(&site).await).send());
    soon(gate.wait_held(1)).await;
    rig.advance(MINUTE / 600);
    rig.get(&rig.consent(&site).await).await.expect(302);
    gate.release();
    assert_eq!(older.await.unwrap().unwrap().status(), 302);
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
async fn a_reload_completes_an_install_that_wix_failed_at_any_step() {
    let rig = Rig::start("").await;
    for fault in [
        Fault::Status(500),
        Fault::Empty200,
        Fault::Malformed200,
        Fault::Drop,
        Fault::Redirect,
        Fault::RetryAfter(429, 9),
    ] {
        for (endpoint, code) in
            [(Endpoint::CodeExchange, "wix_unavailable"), (Endpoint::TokenInfo, "install_pending")]
        {
            let site = rig.sim.new_site();
            let callback = rig.consent(&site).await;
            rig.sim.on(endpoint).instance(&site).times(1).fail(fault);
            let page =
                rig.request("GET", &callback).header("accept", "text/html").fetch().await.refused(503, code);
            assert!(page.text().contains("<a href=\"\"") && page.header("retry-after").is_some());
            rig.get(&callback).await.expect(302);
            assert_eq!(rig.record(&site).await["has_refresh_token"], true);
        }
    }
    assert_eq!(rig.sim.calls(Endpoint::Redirected), 0);
}

#[tokio::test]
async fn the_instance_api_confirms_an_id_that_token_info_will_not() {
    let rig = Rig::start("").await;
    rig.sim.on(Endpoint::TokenInfo).fail(Fault::Status(400));
    let site = rig.install().await;
    assert_eq!(rig.sim.calls_for(Endpoint::Instance, &site), 1);
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
}

#[tokio::test]
async fn the_browser_does_not_wait_for_the_end_of_setup_which_is_retried() {
    let rig = Rig::start("").await;
    rig.sim.on(Endpoint::BiEvent).times(2).fail(Fault::Status(500));
    let gate = rig.sim.on(Endpoint::BiEvent).hold();
    let site = rig.install().await;
    gate.release();
    eventually(async || {
        rig.advance(MINUTE / 60);
        rig.sim.is_finished(&site)
    })
    .await;
    assert_eq!(rig.sim.calls(Endpoint::BiEvent), 3);
}

#[tokio::test]
async fn an_install_is_kept_if_the_browser_leaves_during_the_exchange() {
    let rig = Rig::start("").await;
    let site = rig.sim.new_site();
    let gate = rig.sim.on(Endpoint::CodeExchange).after_acting().hold();
    let browser = tokio::spawn(rig.request("GET", &rig.consent(&site).await).send());
    soon(gate.wait_held(1)).await;
    browser.abort();
    eventually(async || {
        rig.metric("wixgate_requests_total{listener=\"public\",status=\"4xx\"}").await == 1.0
    })
    .await;
    gate.release();
    rig.finished(&site).await;
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
}

#[tokio::test]
async fn a_code_that_wix_refuses_offers_to_start_again_and_the_site_runs_on_client_credentials() {
    let rig = Rig::start("").await;
    let site = rig.sim.new_site();
    let callback = rig.consent(&site).await;
    rig.get(&with_parameter(&callback, "code", Some("made-up"))).await.refused(403, "code_refused");
    rig.advance(11 * MINUTE);
    let refusal = rig.get(&callback).await.refused(403, "code_refused").json();
    assert_eq!(refusal["retry_url"], format!("{PUBLIC_URL}/_wix/install"));
    rig.token(&site).await;
    assert_eq!(rig.record(&site).await["has_refresh_token"], false);
}

#[tokio::test]
async fn jobs_stay_away_for_as_long_as_wix_asks() {
    let rig = Rig::start("").await;
    rig.sim.on(Endpoint::TokenInfo).times(2).fail(Fault::RetryAfter(429, 3000));
    rig.sim.on(Endpoint::BiEvent).times(1).fail(Fault::RetryAfter(429, 3000));
    let site = rig.sim.new_site();
    rig.get(&rig.consent(&site).await).await.refused(503, "install_pending");
    for kind in ["confirm", "finish"] {
        rig.advance(if kind == "confirm" { MINUTE } else { 50 * MINUTE });
        eventually(async || {
            rig.metric(&format!("wixgate_jobs_total{{kind=\"{kind}\",outcome=\"later\"}}")).await == 1.0
        })
        .await;
    }
    assert!(!rig.sim.is_finished(&site));
    rig.advance(50 * MINUTE);
    rig.finished(&site).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_reload_that_reaches_another_replica_waits_for_the_first() {
    let rig = Rig::start_on(Store::Postgres, "").await;
    let other = rig.another().await.unwrap();
    let callback = rig.consent(&rig.sim.new_site()).await;
    let gate = rig.sim.on(Endpoint::CodeExchange).times(1).after_acting().hold();
    let first = tokio::spawn(rig.request("GET", &callback).send());
    soon(gate.wait_held(1)).await;

    let at_other = |url: &str| rig.http.get(url.replace(PUBLIC_URL, &format!("http://{}", other.address())));
    let reload = tokio::spawn(at_other(&callback).send());
    // Meanwhile, that replica does the whole of another site's install.
    at_other(&rig.consent(&rig.sim.new_site()).await).fetch().await.expect(302);
    assert!(!reload.is_finished());
    gate.release();
    for load in [first, reload] {
        assert_eq!(load.await.unwrap().unwrap().status(), 302);
    }
    assert_eq!(rig.sim.calls(Endpoint::CodeExchange), 2);
}
