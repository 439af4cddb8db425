//! Several gateways on one PostgreSQL.

use futures_util::future::join_all;
use serde_json::json;
use wixgate::sim::{Endpoint, Role};
use wixgate::testing::Server;

use super::{HOOK, NO_JOBS};
use crate::harness::*;

/// The rig's own gateway, and another.
async fn pair(toml: &str) -> (Rig, Server) {
    let rig = Rig::start_on(Store::Postgres, &format!("{NO_JOBS}[wix]\ntimeout = '2m'\n{toml}")).await;
    let other = rig.another().await.unwrap();
    (rig, other)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_may_all_start_at_once_on_an_empty_database() {
    let rig = Rig::stopped(Store::Postgres, "").await;
    let replicas = join_all((0..5).map(|_| rig.another())).await;
    let site = &rig.import(1).await[0];
    for replica in replicas {
        rig.assert_token(&rig.open_at(replica.unwrap().address(), site).await.seen(), site);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_install_begun_on_one_finishes_on_another_and_one_refresh_serves_both() {
    let (rig, other) = pair("").await;
    let site = rig.sim.new_site();
    let callback = rig.consent(&site).await.replace(PUBLIC_URL, &format!("http://{}", other.address()));
    rig.http.get(callback).fetch().await.expect(302);
    for refreshes in 0..5 {
        let replicas = [rig.address(), other.address()].repeat(20);
        let replies = join_all(replicas.into_iter().map(|replica| rig.open_at(replica, &site))).await;
        let mut tokens: Vec<_> = replies.iter().map(|reply| rig.assert_token(&reply.seen(), &site)).collect();
        tokens.dedup();
        assert_eq!((tokens.len(), rig.sim.calls(Endpoint::Renewal)), (1, refreshes));
        rig.advance(10 * MINUTE);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_lease_of_a_replica_that_died_runs_out() {
    let mut rig = Rig::start_binary(Store::Postgres, "").await;
    let other = rig.another().await.unwrap();
    let site = &rig.import(1).await[0];
    let gate = rig.sim.on(Endpoint::Renewal).times(1).hold();
    let doomed = tokio::spawn(rig.request("GET", &rig.signed("/", site, Role::Owner)).send());
    soon(gate.wait_held(1)).await;
    rig.process().kill();
    doomed.await.unwrap().unwrap_err();
    rig.assert_token(&rig.open_at(other.address(), site).await.seen(), site);
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_removal_reaches_every_replica_even_one_that_was_not_listening() {
    let (rig, other) = pair(HOOK).await;
    let heard = rig.install().await;
    let missed = rig.install().await;
    let kept = rig.install().await;
    let status = async |site| rig.open_at(other.address(), site).await.status;
    assert_eq!([status(&heard).await, status(&missed).await, status(&kept).await], [200; 3]);
    rig.sim.uninstall(&heard);
    rig.webhook("/hook", &heard, "AppRemoved", &json!({})).await.expect(200);
    eventually(async || status(&heard).await == 403).await;

    // No notification is sent for this change, as if it had come while the connection was down.
    rig.sim.uninstall(&missed);
    let name = missed.replace('-', "");
    rig.cluster().sql(&format!("DELETE FROM wixgate_records WHERE key IN ('\\x01{name}', '\\x02{name}')"));
    assert_eq!(status(&missed).await, 200);
    rig.cluster()
        .sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'wixgate'");
    eventually(async || status(&missed).await == 403).await;
    assert_eq!((status(&kept).await, rig.sim.calls_for(Endpoint::Renewal, &kept)), (200, 0));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_queued_webhook_is_delivered_by_one_replica() {
    let (rig, other) = pair(&HOOK.replace("none", "queue")).await;
    let sites = rig.import(20).await;
    rig.backend.set_status(500);
    for (n, site) in sites.iter().cycle().take(200).enumerate() {
        let jwt = rig.sim.webhook_jwt(site, "OrderPaid", &json!({"id": n.to_string()}));
        for replica in [rig.address(), other.address()] {
            rig.http.post(format!("http://{replica}/hook")).body(jwt.clone()).fetch().await.expect(200);
        }
    }
    assert_eq!(rig.metric("wixgate_queue_depth").await, 200.0);
    let (taken, ids) = std::sync::mpsc::channel();
    rig.backend.set_rule(move |seen| {
        taken.send(seen.header("x-wixgate-event-id").unwrap().to_owned()).unwrap();
        Some(http::Response::builder())
    });
    eventually(async || rig.metric("wixgate_queue_depth").await == 0.0).await;
    let ids: Vec<_> = ids.try_iter().collect();
    assert_eq!((ids.len(), ids.iter().collect::<std::collections::HashSet<_>>().len()), (200, 200));
}
