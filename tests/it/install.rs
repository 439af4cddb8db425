//! The legacy install flow.

use wixgate::sim::Endpoint;

use crate::harness::*;

on_both_stores!(a_market_install_closes_the_window_finishes_setup_and_serves_a_token);

async fn a_market_install_closes_the_window_finishes_setup_and_serves_a_token(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let site = rig.sim.new_site();
    let installer = rig.get(&rig.sim.market_install_url(&site).unwrap()).await.expect(302);
    let end = rig.get(&rig.sim.consent(installer.location(), &site).unwrap()).await.expect(302);

    assert!(end.location().starts_with(&format!("{}/installer/close-window?", rig.sim.url())));
    rig.http.get(end.location()).fetch().await.expect(200);
    soon(rig.sim.wait_finished(&site)).await;
    let token = rig.assert_token(&rig.open(&site).await.seen(), &site);
    assert_eq!(parameter(end.location(), "access_token"), Some(token));
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 0);
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
}
