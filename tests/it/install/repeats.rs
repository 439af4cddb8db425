//! An install's URL hands out a token or a pass only within a minute of its first use.

use wixgate::sim::{Endpoint, Fault};

use super::with_parameter;
use crate::harness::*;

const SIGN_UP: &str = "[install]\nthen = '/signup'";
const OAUTH: &str = "[install]\nflow = 'oauth'\nthen = '/signup'";

on_both_stores!(done_shows_a_token_for_a_minute, an_oauth_callback_gives_one_pass_for_a_minute);

#[track_caller]
fn assert_gives_nothing(reply: &Reply) {
    let shown = format!("{reply:?}");
    assert!(
        reply.status < 400 && !shown.contains("access_token") && !shown.contains("wixgate_pass"),
        "{shown}"
    );
}

async fn done_shows_a_token_for_a_minute(store: Store) {
    let mut rig = Rig::start_on(store, SIGN_UP).await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    let page = rig.get(&callback).await.location().to_owned();
    rig.advance(30 * SECOND);
    assert_eq!(rig.get(&callback).await.location(), page, "a second pass would have a minute of its own");

    let done = page.replace("/signup", "/_wix/done");
    rig.advance(10 * MINUTE);
    for _ in 0..2 {
        assert!(parameter(rig.get(&done).await.location(), "access_token").is_some());
    }
    rig.restart().await;
    rig.advance(65 * SECOND);
    assert_gives_nothing(&rig.get(&done).await);
    assert_gives_nothing(&rig.request("POST", "/_wix/done").header("referer", &page).fetch().await);
    assert_gives_nothing(&rig.get(&callback).await);
}

async fn an_oauth_callback_gives_one_pass_for_a_minute(store: Store) {
    let mut rig = Rig::start_on(store, OAUTH).await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    let page = rig.get(&callback).await.location().to_owned();
    assert!(page.contains("wixgate_pass"));
    assert_eq!(rig.get(&callback).await.location(), page);

    rig.restart().await;
    rig.advance(65 * SECOND);
    let new_state = parameter(
        &parameter(rig.get("/_wix/install").await.location(), "postInstallationUrl").unwrap(),
        "state",
    );
    let padded = parameter(&callback, "signedInstance").unwrap().replacen('.', "=.", 1);
    for url in [
        with_parameter(&callback, "state", new_state.as_deref()),
        with_parameter(&callback, "signedInstance", Some(&padded)),
        callback,
    ] {
        assert_gives_nothing(&rig.get(&url).await);
    }
}

#[tokio::test]
async fn a_callback_that_was_once_pending_gives_nothing_after_its_minute() {
    for config in ["", SIGN_UP] {
        let rig = Rig::start(config).await;
        let site = rig.sim.new_site();
        let callback = rig.consent(&site).await;
        rig.sim.on(Endpoint::TokenInfo).times(1).fail(Fault::Status(503));
        rig.get(&callback).await.refused(503, "install_pending");
        rig.advance(65 * SECOND);
        eventually(async || rig.record(&site).await["status"] == "active").await;
        assert_gives_nothing(&rig.get(&callback).await);
    }
}

#[tokio::test]
async fn an_oauth_callback_obeys_instance_max_age() {
    let rig = Rig::start(&format!("{OAUTH}\n[access]\ninstance_max_age = '5m'")).await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    rig.advance(6 * MINUTE);
    assert_gives_nothing(&rig.get(&callback).await);
}

#[tokio::test]
async fn a_repeated_parameter_is_refused_before_the_code_is_spent() {
    let rig = Rig::start("").await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    for name in ["code", "state", "instanceId", "%63ode"] {
        rig.get(&format!("{callback}&{name}=x")).await.refused(400, "bad_request");
    }
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
}
