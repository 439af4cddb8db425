//! The external install flow of apps on client credentials.

use wixgate::sim::{Endpoint, Options, Role, Sim};

use super::with_parameter;
use crate::harness::*;

const OAUTH: &str = "[install]\nflow = 'oauth'";
const SIGN_UP: &str = "[install]\nflow = 'oauth'\nthen = '/signup'";

on_both_stores!(an_unlisted_app_is_installed_recorded_and_finished);

fn dashboard(rig: &Rig, site: &str) -> String {
    format!("{}/my-account/app/{}/{site}", rig.sim.url(), rig.sim.app_id())
}

async fn an_unlisted_app_is_installed_recorded_and_finished(store: Store) {
    let sim =
        Sim::start(Options { share_url_id: Some("share-1".into()), ..Options::default() }).await.unwrap();
    let mut rig = Rig::around(sim, store, &format!("{OAUTH}\nshare_url_id = 'share-1'")).await;
    rig.run().await;
    let site = rig.sim.new_site();
    assert_eq!(rig.get(&rig.consent(&site).await).await.location(), dashboard(&rig, &site));
    assert_eq!(rig.record(&site).await["source"], "callback");
    rig.finished(&site).await;
    assert_eq!(rig.sim.calls(Endpoint::ClientCredentials), 1);
    rig.token(&site).await;
    assert_eq!(rig.sim.calls(Endpoint::RefreshGrant), 0);
}

#[tokio::test]
async fn a_sign_up_page_ends_at_the_dashboard_and_no_redirect_shows_a_token() {
    let mut rig = Rig::start(SIGN_UP).await;
    let site = rig.sim.new_site();
    let installer = rig.get("/_wix/install?state=mine").await;
    let page = rig.get(&rig.sim.consent(installer.location(), &site).unwrap()).await.location().to_owned();
    assert_eq!(parameter(&page, "state").as_deref(), Some("mine"));
    rig.assert_token(&rig.get(&page).await.seen(), &site);
    assert!(!rig.sim.is_finished(&site));

    let done = page.replace("/signup", "/_wix/done");
    assert_eq!(rig.get(&done).await.location(), dashboard(&rig, &site));
    rig.finished(&site).await;
    rig.reload("[install]\nflow = 'legacy'").await.unwrap();
    assert_eq!(rig.get(&done).await.location(), dashboard(&rig, &site));
}

#[tokio::test]
async fn a_pass_needs_a_recent_signed_instance_of_an_admin_of_that_site() {
    let rig = Rig::start(SIGN_UP).await;
    let site = rig.sim.new_site();
    let stale = rig.sim.signed_instance(&site, Role::Owner);
    rig.advance(31 * MINUTE);
    let callback = rig.consent(&site).await;
    let with =
        async |signed: Option<&str>| rig.get(&with_parameter(&callback, "signedInstance", signed)).await;

    let visitor = rig.sim.signed_instance(&site, Role::Visitor);
    let member = rig.sim.signed_instance(&site, Role::Member);
    for signed in [None, Some(stale.as_str()), Some(&visitor), Some(&member)] {
        assert_eq!(with(signed).await.location(), dashboard(&rig, &site));
    }
    let forged = rig.sim.sign_instance(&rig.sim.instance_claims(&site, Role::Owner), "guess");
    for signed in [&forged, "junk", &rig.sim.signed_instance(&rig.sim.new_site(), Role::Owner)] {
        with(Some(signed)).await.refused(400, "install_mismatch");
    }
    rig.get(&with_parameter(&callback, "state", None)).await.refused(400, "invalid_state");
    let admin = with(Some(&rig.sim.signed_instance(&site, Role::Admin))).await;
    assert!(parameter(admin.location(), "wixgate_pass").is_some());
}

#[tokio::test]
async fn a_callback_without_a_signed_instance_records_nothing() {
    let rig = Rig::start(OAUTH).await;
    let site = rig.sim.new_site();
    rig.get(&with_parameter(&rig.consent(&site).await, "signedInstance", None)).await.expect(302);
    assert_eq!(rig.record(&site).await["error"], "not_found");
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
}

#[tokio::test]
async fn a_visitors_instance_cannot_make_the_gateway_drop_a_token() {
    let rig = Rig::start(OAUTH).await;
    let site = rig.sim.new_site();
    let callback = with_parameter(
        &rig.consent(&site).await,
        "signedInstance",
        Some(&rig.sim.signed_instance(&site, Role::Visitor)),
    );
    for _ in 0..3 {
        rig.get(&callback).await.expect(302);
    }
    rig.finished(&site).await;
    assert_eq!(rig.sim.calls(Endpoint::ClientCredentials), 1);
}

#[tokio::test]
async fn a_cancelled_install_shows_its_page() {
    let rig = Rig::start(OAUTH).await;
    let callback = rig.sim.cancel(rig.get("/_wix/install").await.location()).unwrap();
    let page = rig
        .request("GET", &callback)
        .header("accept", "text/html")
        .fetch()
        .await
        .refused(400, "install_cancelled");
    assert!(page.text().contains(&format!("{PUBLIC_URL}/_wix/install")));
}
