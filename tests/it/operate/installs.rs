//! `installs` and `token`, with the server running and without.

use wixgate::sim::{Endpoint, Fault};

use crate::harness::*;

on_both_stores!(the_commands_work_whether_or_not_the_server_runs, show_says_why_there_is_no_token);

async fn the_commands_work_whether_or_not_the_server_runs(store: Store) {
    let mut rig = Rig::start_on(store, "[install]\nfinish = 'manual'").await;
    for running in [true, false] {
        let site = rig.install().await;
        if !running {
            rig.stop().await;
        }
        rig.command(&["installs", "list"]).await.expect(0).says(&site).says("1 installation\n");
        assert_eq!(
            rig.command(&["installs", "list", "--json"]).await.json()["installs"][0]["instance_id"],
            site
        );
        let token = rig.command(&["token", &site]).await.expect(0).stdout;
        assert_eq!(rig.sim.inspect_token(token.strip_suffix('\n').unwrap()).unwrap().instance_id, site);
        assert_eq!(rig.command(&["token", &site, "--json"]).await.json()["access_token"], token.trim());

        rig.command(&["installs", "finish", &site]).await.expect(0);
        assert!(rig.sim.is_finished(&site));
        assert!(rig.command(&["installs", "show", &site, "--json"]).await.json()["finished_at"].is_string());
        rig.command(&["installs", "remove", &site]).await.expect(0);
        rig.command(&["installs", "show", &site]).await.expect(1).says("no installation");
        assert_eq!(
            rig.command(&["installs", "list", "--json"]).await.json(),
            serde_json::json!({"installs": []})
        );
    }
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 0);
}

async fn show_says_why_there_is_no_token(store: Store) {
    let mut rig = Rig::start_on(store, "").await;
    let (site, token) = rig.sim.bulk_site(0);
    rig.command_with_input(&["import", "-"], format!("instanceId,refreshToken\n{site},{token}").as_bytes())
        .await;
    assert!(rig.record(&site).await["no_token_because"].as_str().unwrap().contains("none has been needed"));
    rig.sim.on(Endpoint::Renewal).fail(Fault::Status(502));
    rig.open(&site).await.expect(503);
    let request_id = rig.record(&site).await["last_error"]["wix_request_id"].as_str().unwrap().to_owned();
    rig.command(&["installs", "show", &site])
        .await
        .expect(0)
        .says("No token because")
        .says("Wix answered 502")
        .says(&request_id);
    rig.stop().await;
    rig.command(&["installs", "show", &site]).await.expect(0).says("Wix answered 502").says(&request_id);
}

#[tokio::test]
async fn a_command_reaches_a_server_whose_store_has_a_long_path_and_outlives_its_crash() {
    let mut rig = Rig::start_binary(Store::Sled, &format!("[store]\npath = '{}'", "deep/".repeat(30))).await;
    let site = rig.install().await;
    rig.command(&["installs", "list"]).await.expect(0).says(&site);
    rig.process().kill();
    rig.command(&["installs", "list"]).await.expect(0).says(&site);
    rig.run_binary().await;
    rig.command(&["installs", "list"]).await.expect(0).says(&site);
}

#[tokio::test]
async fn looking_creates_no_store_and_bad_usage_exits_2() {
    let rig = Rig::stopped(Store::Sled, "").await;
    rig.command(&["installs", "list"]).await.expect(0).says("0 installations");
    rig.command(&["export"]).await.expect(1).says("there is no store");
    assert!(!rig.directory.path().join("wixgate-data").exists());
    for arguments in [&["token", "7"][..], &["installs"], &["webhooks", "replay"], &["frobnicate"], &[]] {
        rig.command(arguments).await.expect(2);
    }
    rig.command(&["completions", "bash"]).await.expect(0).says("wixgate");
}
