//! A store that takes writes but cannot make them durable.

use futures_util::future::join_all;
use wixgate::sim::Endpoint;

use super::stalls::inject;
use super::{NO_JOBS, NO_LIMITS};
use crate::harness::*;

/// Six owners come back from Wix, and each is refused with the code unspent. Returns their callbacks.
async fn assert_no_code_is_spent(rig: &Rig) -> Vec<String> {
    let exchanges = rig.sim.calls(Endpoint::CodeExchange);
    let mut callbacks = Vec::new();
    for _ in 0..6 {
        let callback = rig.consent(&rig.sim.new_site()).await;
        rig.get(&callback).await.refused(503, "store_unavailable");
        callbacks.push(callback);
    }
    assert_eq!(rig.sim.calls(Endpoint::CodeExchange), exchanges);
    callbacks
}

async fn assert_recovers(rig: &mut Rig, callbacks: &[String]) {
    eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
    for reply in join_all(callbacks.iter().map(|callback| rig.get(callback))).await {
        reply.expect(302);
    }
    rig.command(&["store", "verify"]).await.expect(0).says("7 installations");
}

#[tokio::test]
#[ignore = "needs strace"]
async fn while_either_copy_fails_no_code_is_spent_and_few_damaged_files_are_kept() {
    for (calls, file) in [
        ("pwrite64", "journal"),
        ("pwrite64,read", "journal"),
        ("fdatasync", "journal"),
        ("fsync", "sled/db"),
    ] {
        let mut rig = Rig::start_binary(Store::Sled, &format!("{NO_JOBS}{NO_LIMITS}")).await;
        rig.install().await;
        let fault = inject(&mut rig, calls, file, "error=EIO").await;
        let callbacks = assert_no_code_is_spent(&rig).await;
        assert!(!rig.process().log().contains("the store is back"), "{calls} of {file}");
        drop(fault);
        assert_recovers(&mut rig, &callbacks).await;
        let kept = rig.store_path("damaged").read_dir().map_or(0, Iterator::count);
        assert!(kept <= 3, "{kept} copies after {calls} of {file}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_code_is_spent_while_the_synchronous_standby_is_gone() {
    let mut rig = Rig::start_binary(Store::Postgres, &format!("{NO_JOBS}{NO_LIMITS}")).await;
    rig.install().await;
    let require = |rig: &Rig, standby: &str| {
        rig.cluster().sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{standby}'"));
        rig.cluster().sql("SELECT pg_reload_conf()");
    };
    require(&rig, "gone");
    // Commits begin to wait only once the checkpointer has read the setting.
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    eventually(async || {
        let site = rig.sim.new_site();
        rig.get(&rig.consent(&site).await).await.status == 503
    })
    .await;
    let installed = rig.metric("wixgate_installations").await;
    let callbacks = assert_no_code_is_spent(&rig).await;
    assert!(!rig.process().log().contains("the store is back"));
    // The test writes do not pile up in the database.
    assert!(["1", "2"].contains(&&*rig.cluster().sql(waiting)));
    require(&rig, "");
    eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
    for callback in &callbacks {
        rig.get(callback).await.expect(302);
    }
    assert!(rig.metric("wixgate_installations").await >= installed + 6.0);
}
