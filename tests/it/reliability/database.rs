//! Reaching PostgreSQL, and doing without it.

use serde_json::json;
use wixgate::sim::{Endpoint, Quirks};

use super::{HOOK, NO_JOBS};
use crate::harness::*;

async fn until_store_is(rig: &Rig, state: &str) {
    eventually(async || rig.internal("GET", "/readyz").fetch().await.expect(200).json()["store"] == state)
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn while_it_is_down_warm_tokens_are_served_and_refreshed_and_no_code_is_spent() {
    let rig = Rig::start_on(Store::Postgres, &format!("{NO_JOBS}{}", HOOK.replace("none", "queue"))).await;
    let warm = rig.install().await;
    let cold = rig.import(1).await.remove(0);
    let late = rig.sim.new_site();
    rig.token(&warm).await;
    rig.cluster().stop();
    until_store_is(&rig, "down").await;
    for _ in 0..3 {
        rig.assert_refreshes(&warm).await;
    }
    rig.open(&cold).await.refused(503, "store_unavailable");
    rig.webhook("/hook", &warm, "OrderPaid", &json!({})).await.refused(503, "store_unavailable");
    let callback = rig.consent(&late).await;
    rig.get(&callback).await.refused(503, "store_unavailable");
    assert_eq!(rig.sim.calls_for(Endpoint::CodeExchange, &late), 0);

    rig.cluster().resume();
    until_store_is(&rig, "up").await;
    rig.get(&callback).await.expect(302);
    for site in [warm, cold, late] {
        rig.assert_refreshes(&site).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn while_it_is_down_client_credentials_serve_an_installation_that_is_not_in_memory() {
    let rig = Rig::start_on(Store::Postgres, &format!("{NO_JOBS}flow = 'oauth'")).await;
    let site = rig.import(1).await.remove(0);
    rig.cluster().stop();
    until_store_is(&rig, "down").await;
    rig.token(&site).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_install_that_could_not_be_stored_is_not_reported_and_not_lost() {
    let rig = Rig::start_on(Store::Postgres, NO_JOBS).await;
    let site = rig.sim.new_site();
    let callback = rig.consent(&site).await;
    let gate = rig.sim.on(Endpoint::CodeExchange).after_acting().hold();
    let (reply, ()) = tokio::join!(rig.get(&callback), async {
        soon(gate.wait_held(1)).await;
        rig.cluster().stop();
        gate.release();
    });
    reply.refused(503, "store_unavailable");
    rig.cluster().resume();
    eventually(async || rig.record(&site).await["status"] == "active").await;
    rig.get(&callback).await.expect(302);
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn refresh_tokens_that_rotate_while_it_is_down_are_stored_afterwards() {
    let mut rig = Rig::start_on(Store::Postgres, NO_JOBS).await;
    let site = rig.install().await;
    rig.token(&site).await;
    rig.sim.set_quirks(Quirks { rotate_refresh_tokens: true, ..Quirks::default() });
    rig.cluster().stop();
    for _ in 0..5 {
        rig.assert_refreshes(&site).await;
    }
    rig.cluster().resume();
    until_store_is(&rig, "up").await;
    rig.restart().await;
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sslmode_means_what_it_does_to_libpq() {
    let mut rig = Rig::stopped(Store::Postgres, "").await;
    let here = rig.directory.path().to_owned();
    let elsewhere = tempfile::tempdir().unwrap();
    Identity::new().write(&here);
    Identity::new().write(elsewhere.path());
    let ours = here.join("cert.pem");
    let theirs = elsewhere.path().join("cert.pem");
    let root = |mode: &str, file: &std::path::Path| format!("{mode}&sslrootcert={}", file.display());
    // Whether the connections are encrypted, or `None` if it refuses to start.
    let without_tls = vec![("localhost", "prefer".into(), Some("f")), ("localhost", "require".into(), None)];
    let with_tls = vec![
        ("localhost", "disable".into(), Some("f")),
        ("localhost", "prefer".into(), Some("t")),
        ("localhost", "require".into(), Some("t")),
        ("localhost", "verify-full".into(), None),
        ("localhost", root("require", &theirs), None),
        ("localhost", root("verify-ca", &theirs), None),
        ("127.0.0.1", root("verify-ca", &ours), Some("t")),
        ("127.0.0.1", root("verify-full", &ours), None),
        ("localhost", root("verify-full", &ours), Some("t")),
    ];
    for cases in [without_tls, with_tls] {
        for (n, (host, mode, encrypted)) in cases.into_iter().enumerate() {
            let url = rig.cluster().url().replace("127.0.0.1", host).replace("disable", &mode);
            rig.configure(&format!("[store]\nurl = '{url}&application_name=case{n}'"));
            let sql = format!(
                "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'case{n}'"
            );
            let gateway = rig.another().await;
            assert_eq!(gateway.as_ref().ok().map(|_| rig.cluster().sql(&sql)).as_deref(), encrypted, "{url}");
            if let Ok(gateway) = gateway {
                gateway.stop().await.unwrap();
            }
        }
        rig.cluster().serve_tls(&here);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_second_host_is_tried_when_the_first_is_silent() {
    let mut rig = Rig::stopped(Store::Postgres, NO_JOBS).await;
    // With its backlog full, a listener ignores whoever comes next.
    let silent = tokio::net::TcpSocket::new_v4().unwrap();
    silent.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let silent = silent.listen(0).unwrap();
    let _waiting = tokio::net::TcpStream::connect(silent.local_addr().unwrap()).await.unwrap();
    let url = rig.cluster().url().replace('@', &format!("@{},", silent.local_addr().unwrap()));
    rig.configure(&format!("[store]\nurl = '{url}'"));
    rig.command(&["installs", "list"]).await.expect(0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn export_then_import_moves_from_sled() {
    let old = Rig::start(NO_JOBS).await;
    let site = old.install().await;
    let export = old.command(&["export"]).await.expect(0).stdout;
    let mut new = Rig::around(old.sim.clone(), Store::Postgres, NO_JOBS).await;
    new.command_with_input(&["import", "-"], export.as_bytes()).await.expect(0);
    assert_eq!(new.command(&["export"]).await.stdout, export);
    new.run().await;
    new.assert_refreshes(&site).await;
}
