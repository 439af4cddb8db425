//! The legacy flow when nothing fails but the caller.

use serde_json::json;
use wixgate::sim::{Endpoint, Role};

use super::with_parameter;
use crate::harness::*;

const SIGN_UP: &str = "[install]\nthen = '/signup'\n[[route]]\npath = '/signup'\naccess = 'admin'";

on_both_stores!(
    a_market_install_closes_the_window_finishes_setup_and_serves_a_token,
    two_interleaved_installs_both_finish,
    one_sites_code_with_another_sites_id_is_refused_and_leaves_the_other_alone,
    a_reload_spends_no_second_code_and_a_late_one_shows_no_token,
    a_reinstall_replaces_the_refresh_token,
);

async fn a_market_install_closes_the_window_finishes_setup_and_serves_a_token(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let site = rig.sim.new_site();
    let market = rig.sim.market_install_url(&site).unwrap();
    let installer = rig.get(&market).await.expect(302);
    assert_eq!(parameter(installer.location(), "token"), parameter(&market, "token"));
    let end = rig.get(&rig.sim.consent(installer.location(), &site).unwrap()).await.expect(302);

    assert!(end.location().starts_with(&format!("{}/installer/close-window?", rig.sim.url())));
    rig.http.get(end.location()).fetch().await.expect(200);
    rig.finished(&site).await;
    let token = rig.token(&site).await;
    assert_eq!(parameter(end.location(), "access_token"), Some(token));
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 0);
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
}

async fn two_interleaved_installs_both_finish(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let sites = [rig.sim.new_site(), rig.sim.new_site()];
    let callbacks = [rig.consent(&sites[0]).await, rig.consent(&sites[1]).await];
    let gate = rig.sim.on(Endpoint::TokenInfo).hold();
    let both_are_half_done = async {
        soon(gate.wait_held(2)).await;
        gate.release();
    };
    let (second, first, ()) =
        tokio::join!(rig.get(&callbacks[1]), rig.get(&callbacks[0]), both_are_half_done);

    for (site, end) in sites.iter().zip([first, second]) {
        let token = parameter(end.expect(302).location(), "access_token").unwrap();
        assert_eq!(&rig.sim.inspect_token(&token).unwrap().instance_id, site);
        rig.finished(site).await;
    }
}

async fn one_sites_code_with_another_sites_id_is_refused_and_leaves_the_other_alone(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let victim = rig.install().await;
    rig.finished(&victim).await;
    let before = rig.record(&victim).await;

    for claimed in [victim.as_str(), "not-a-guid"] {
        let attacker = rig.sim.new_site();
        let callback = with_parameter(&rig.consent(&attacker).await, "instanceId", Some(claimed));
        rig.get(&callback).await.refused(400, "install_mismatch");
        rig.get(&with_parameter(&callback, "instanceId", Some(&attacker)))
            .await
            .refused(400, "install_mismatch");
        assert!(!rig.sim.is_finished(&attacker));
    }
    assert_eq!(rig.record(&victim).await, before);
    rig.advance(HOUR);
    rig.token(&victim).await;
    assert_eq!(rig.sim.calls_for(Endpoint::RefreshGrant, &victim), 1);
}

async fn a_reload_spends_no_second_code_and_a_late_one_shows_no_token(store: Store) {
    let mut rig = Rig::start_on(store, "").await;
    let site = rig.sim.new_site();
    let callback = rig.consent(&site).await;
    let (click, double_click) = tokio::join!(rig.get(&callback), rig.get(&callback));
    assert_eq!(click.expect(302).location(), double_click.expect(302).location());

    rig.restart().await;
    rig.advance(2 * MINUTE);
    let page = rig.get(&callback).await.expect(200).text();
    assert!(
        page.contains("The app is installed")
            && rig.sim.issued_secrets().iter().all(|secret| !page.contains(secret))
    );
    assert_eq!(rig.sim.calls(Endpoint::CodeExchange), 1);
    rig.token(&site).await;
}

async fn a_reinstall_replaces_the_refresh_token(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let site = rig.install().await;
    rig.finished(&site).await;
    let first = rig.token(&site).await;
    rig.sim.uninstall(&site);
    rig.get(&rig.consent(&site).await).await.expect(302);

    assert_ne!(rig.token(&site).await, first);
    rig.finished(&site).await;
    rig.advance(HOUR);
    rig.token(&site).await;
    assert_eq!((rig.sim.calls(Endpoint::RefreshGrant), rig.sim.calls(Endpoint::ClientCredentials)), (1, 0));
}

#[tokio::test]
async fn a_missing_forged_or_expired_state_is_refused_before_the_code_is_spent() {
    let rig = Rig::start("").await;
    let other_app = Rig::start("").await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    let state = parameter(&callback, "state").unwrap();
    let foreign = parameter(other_app.get("/_wix/install").await.location(), "state").unwrap();
    for state in [None, Some(""), Some("x"), Some(&state[1..]), Some(&foreign)] {
        rig.get(&with_parameter(&callback, "state", state)).await.refused(400, "invalid_state");
    }
    rig.advance(HOUR + MINUTE);
    let expired = rig.get(&callback).await.refused(400, "invalid_state");
    assert_eq!(expired.json()["retry_url"], format!("{PUBLIC_URL}/_wix/install"));
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
    assert_eq!(rig.metric("wixgate_installs_total{outcome=\"invalid_state\"}").await, 6.0);
}

#[tokio::test]
async fn a_cancelled_install_shows_a_page_that_starts_it_again_with_the_apps_state() {
    let rig = Rig::start("").await;
    let installer = rig.get("/_wix/install?state=%22%3E%3Cscript%3E").await;
    let callback = rig.sim.cancel(installer.location()).unwrap();
    let page = rig
        .request("GET", &callback)
        .header("accept", "text/html")
        .fetch()
        .await
        .refused(400, "install_cancelled")
        .text();
    assert!(page.contains(&format!("href=\"{PUBLIC_URL}/_wix/install?state=%22%3E%3Cscript%3E\"")), "{page}");
    assert!(page.contains("cancelled") && !page.contains("<script"));
}

#[tokio::test]
async fn every_step_works_in_a_frame_without_cookies_and_ignores_the_host_header() {
    let rig = Rig::start(SIGN_UP).await;
    let visit = async |url: &str| {
        rig.request("GET", url).header("host", "evil.example").header("accept", "text/html").fetch().await
    };
    let begin = visit("/_wix/install").await;
    let callback = visit(&rig.sim.consent(begin.location(), &rig.sim.new_site()).unwrap()).await;
    let done = visit(&callback.location().replace("/signup", "/_wix/done")).await;
    assert!(callback.location().starts_with(PUBLIC_URL) && !begin.location().contains("evil"));

    for reply in [begin, callback, done.expect(302), visit("/_wix/callback").await] {
        assert_eq!((reply.header("set-cookie"), reply.header("x-frame-options")), (None, None));
        assert!(!reply.header("content-security-policy").unwrap_or_default().contains("frame-ancestors"));
        assert_eq!(reply.header("cross-origin-opener-policy"), Some("unsafe-none"));
        assert_eq!(reply.header("cache-control"), Some("no-store"));
    }
}

#[tokio::test]
async fn a_sign_up_page_gets_a_pass_and_the_apps_state_and_setup_ends_at_done() {
    let rig = Rig::start(SIGN_UP).await;
    let site = rig.sim.new_site();
    let installer = rig.get("/_wix/install?state=user+7%26x%3D%C3%A9").await;
    let page = rig.get(&rig.sim.consent(installer.location(), &site).unwrap()).await.location().to_owned();
    assert_eq!(parameter(&page, "state").as_deref(), Some("user 7&x=é"));

    let seen = rig.get(&page).await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!(seen.header("x-wixgate-role"), Some("admin"));
    rig.assert_token(&rig.request("POST", "/signup").header("referer", &page).fetch().await.seen(), &site);
    assert_eq!(rig.sim.calls(Endpoint::BiEvent), 0);

    let end = rig.request("POST", "/_wix/done").header("referer", &page).fetch().await;
    rig.http.get(end.location()).fetch().await.expect(200);
    rig.finished(&site).await;

    rig.advance(31 * MINUTE);
    rig.get(&page).await.refused(401, "expired_credential");
    rig.get(&page.replace("/signup", "/_wix/done")).await.refused(401, "expired_credential");
}

#[tokio::test]
async fn a_member_a_tag_and_a_state_do_not_open_done() {
    let rig = Rig::start(&format!("[access]\ntag_networks = ['127.0.0.0/8']\n{SIGN_UP}")).await;
    let site = rig.install().await;
    let state = parameter(rig.get("/_wix/install").await.location(), "state").unwrap();
    rig.get(&rig.signed("/_wix/done", &site, Role::Member)).await.refused(403, "role_too_low");
    rig.get(&format!("/_wix/done?instanceId={site}")).await.refused(401, "missing_credential");
    rig.get(&format!("/_wix/done?wixgate_pass={state}")).await.refused(401, "invalid_credential");
}

#[tokio::test]
async fn the_paths_and_the_ending_follow_the_config() {
    let rig = Rig::start(
        "[install]\npath = '/auth'\ncallback_path = '/auth/back'\nthen = 'dashboard'\nfinish = 'manual'",
    )
    .await;
    let site = rig.sim.new_site();
    let end = rig.get(&rig.consent(&site).await).await;
    assert_eq!(end.location(), format!("{}/my-account/app/{}/{site}", rig.sim.url(), rig.sim.app_id()));
    assert_eq!(rig.get("/_wix/install").await.seen().target, "/_wix/install");

    let finish = rig.internal("POST", &format!("/v1/installs/{site}/finish")).fetch().await.expect(200);
    assert_eq!(finish.json(), json!({"instance_id": site, "finished": true}));
    assert_eq!((rig.sim.is_finished(&site), rig.sim.calls(Endpoint::BiEvent)), (true, 1));
}

#[tokio::test]
async fn odd_requests_to_the_flow_are_refused() {
    let rig = Rig::start("").await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    rig.request("HEAD", &callback).fetch().await.refused(405, "method_not_allowed");
    rig.request("POST", "/_wix/install").fetch().await.refused(405, "method_not_allowed");
    rig.get(&format!("/_wix/install?state={}", "x".repeat(1025))).await.refused(400, "bad_request");
    let installer = rig.get("/_wix/install?token=a%0D%0ASet-Cookie:%20x%26appId%3Devil").await.expect(302);
    assert_eq!(parameter(installer.location(), "appId").as_deref(), Some(rig.sim.app_id()));
    rig.get(&callback).await.expect(302);
}

#[tokio::test]
async fn the_app_url_and_the_redirect_url_may_be_one_path() {
    let rig = Rig::start("[install]\npath = '/wix'\ncallback_path = '/wix'").await;
    let site = rig.sim.new_site();
    let installer = rig.get(&rig.sim.market_install_url(&site).unwrap()).await.expect(302);
    let end = rig.get(&rig.sim.consent(installer.location(), &site).unwrap()).await.expect(302);
    assert!(end.location().contains("/close-window?"));
    rig.assert_refreshes(&site).await;

    // The app's own state begins an install, and the gateway's ends one that was cancelled.
    let state = parameter(rig.get("/wix?state=mine").await.expect(302).location(), "state").unwrap();
    let cancelled = rig.get(&format!("/wix?state={state}")).await;
    assert_eq!(cancelled.header("x-wixgate-error"), Some("install_cancelled"));
    rig.request("HEAD", "/wix?code=c").fetch().await.expect(405);
}

#[tokio::test]
async fn an_admin_who_comes_back_from_the_dashboard_ends_the_sign_up_and_gets_no_token() {
    let rig = Rig::start(SIGN_UP).await;
    let site = rig.sim.new_site();
    let abandoned = rig.get(&rig.consent(&site).await).await.location().to_owned();
    rig.advance(DAY);
    let page = format!("{PUBLIC_URL}{}", rig.signed("/signup", &site, Role::Admin));
    let in_frame =
        rig.request("POST", "/_wix/done").header("referer", page).header("sec-fetch-dest", "iframe");
    assert!(in_frame.fetch().await.expect(200).text().contains("Setup is finished"));
    rig.finished(&site).await;

    // The gateway hears of neither this reinstall nor the other site. The expired pass does no harm.
    rig.sim.uninstall(&site);
    for site in [site, rig.sim.new_site()] {
        rig.sim.install_without_refresh_token(&site);
        let done = rig.request("GET", &rig.signed("/_wix/done", &site, Role::Owner));
        let end = done.header("referer", &abandoned).fetch().await;
        assert_eq!(end.location(), format!("{}/my-account/app/{}/{site}", rig.sim.url(), rig.sim.app_id()));
        rig.finished(&site).await;
    }
}

#[tokio::test]
async fn no_error_page_leaves_an_owner_with_only_advice_that_leads_back_to_it() {
    let rig = Rig::start("[access]\ndefault = 'admin'").await;
    let page = async |url: &str| rig.request("GET", url).header("accept", "text/html").fetch().await.text();
    assert!(!page("/_wix/done").await.contains("from Wix"));
    let not_installed = rig.signed("/", &rig.sim.new_site(), Role::Owner);
    let forged = not_installed.replace("instance=", "instance=A");
    for url in
        ["/_wix/done", "/", &forged, &not_installed, "/_wix/callback?code=c", "/_wix/install?state=a&state=b"]
    {
        assert!(page(url).await.contains("the details below to"), "{url}");
    }
}
