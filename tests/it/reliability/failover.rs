//! Several PostgreSQL servers in one URL, and a primary that goes silent.

use std::time::Instant;

use futures_util::future::join_all;

use super::NO_JOBS;
use crate::harness::*;

fn url(servers: [&Cluster; 2]) -> String {
    let [first, second] = servers.map(Cluster::port);
    format!(
        "[store]\nurl = 'postgres://wixgate@127.0.0.1:{first},127.0.0.1:{second}/postgres?sslmode=disable'"
    )
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_primary_is_chosen_wherever_it_is_listed() {
    let mut rig = Rig::stopped(Store::Postgres, NO_JOBS).await;
    let standby = rig.cluster().start_standby();
    rig.configure(&url([&standby, rig.cluster()]));
    rig.run().await;
    rig.assert_refreshes(&rig.install().await).await;

    rig.configure(&format!("[store]\nurl = '{}'", standby.url()));
    rig.command(&["run"]).await.expect(1).says("does not allow writes");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn after_one_timeout_on_a_silent_primary_the_promoted_standby_takes_over() {
    let mut rig = Rig::stopped(Store::Postgres, NO_JOBS).await;
    let standby = rig.cluster().start_standby();
    rig.configure(&url([rig.cluster(), &standby]));
    rig.run().await;
    // This fills the pool with connections to the primary.
    let sites = join_all((0..30).map(|_| rig.install())).await;
    let installs = "SELECT count(*) FROM wixgate_records WHERE key > '\\x01' AND key < '\\x02'";
    eventually(async || standby.sql(installs) == "30").await;

    let frozen = rig.cluster().freeze();
    standby.promote();
    let started = Instant::now();
    let show = async || rig.internal("GET", &format!("/v1/installs/{}", sites[0])).fetch().await;
    show().await.refused(503, "store_unavailable");
    // Each connection that was kept would cost one more failure. The heartbeat may drop the pool once more.
    if show().await.status != 200 {
        show().await.expect(200);
    }
    println!("recovered after {:.1?}", started.elapsed());
    eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
    rig.install().await;
    rig.assert_refreshes(&sites[1]).await;

    // The old primary wakes up, and still takes writes. The gateway stays with the new one.
    drop(frozen);
    join_all((0..9).map(|_| rig.install())).await;
    assert_eq!((standby.sql(installs), rig.cluster().sql(installs)), ("40".into(), "30".into()));
}
