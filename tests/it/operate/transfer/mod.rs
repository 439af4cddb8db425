//! `import` and `export`. The reader of CSV and JSON also has unit tests, in `src/import`.

mod programs;
mod verify;
mod warnings;

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};
use wixgate::sim::{Endpoint, Fault};

use crate::harness::*;

on_both_stores!(
    imported_tokens_are_used_at_once_and_importing_again_changes_nothing,
    an_export_is_read_back_whole_with_its_unfinished_work,
);

async fn import(rig: &Rig, text: &str, flags: &[&str]) -> Output {
    rig.command_with_input(&[&["import", "-"], flags].concat(), text.as_bytes()).await
}

fn has_store(rig: &Rig) -> bool {
    rig.directory.path().join("wixgate-data").exists()
}

async fn stored_tokens(rig: &Rig) -> BTreeMap<String, String> {
    let export = lines(&rig.command(&["export"]).await.expect(0).stdout);
    let pair =
        |line: &Value| Some((line["instance_id"].as_str()?.into(), line["refresh_token"].as_str()?.into()));
    export.iter().filter_map(pair).collect()
}

fn lines(export: &str) -> Vec<Value> {
    export.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn imported_tokens_are_used_at_once_and_importing_again_changes_nothing(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let sites: Vec<_> = (0..2500).map(|n| rig.sim.bulk_site(n)).collect();
    let clone = rig.sim.clone_site(&sites[0].0);
    let rows: String =
        sites.iter().map(|(id, token)| format!("x;{};{token}\r\n", id.to_uppercase())).collect();
    let csv = format!("\u{feff}sep=;\r\nName;Instance ID;refreshToken\r\n{rows}\r\ny;{clone};NULL\r\n");

    import(&rig, &csv, &["--dry-run"]).await.expect(0).says("nothing written: 2501 added");
    assert_eq!(rig.metric("wixgate_installations").await, 0.0);
    import(&rig, &csv, &[]).await.expect(0).says("2501 added, 0 updated, 0 unchanged");
    import(&rig, &csv, &[]).await.expect(0).says("0 added, 0 updated, 2501 unchanged");
    for site in [&sites[0].0, &sites[2499].0, &clone] {
        rig.token(site).await;
    }
    assert_eq!((rig.sim.calls(Endpoint::RefreshGrant), rig.sim.calls(Endpoint::ClientCredentials)), (2, 1));

    let table = rig.command(&["installs", "list"]).await.says("2501 installations").stdout;
    assert_eq!((table.lines().count(), table.matches("INSTANCE ID").count()), (2503, 1));
    assert_eq!(
        rig.command(&["installs", "list", "--json"]).await.json()["installs"].as_array().unwrap().len(),
        2501
    );
    assert_eq!(lines(&rig.command(&["export"]).await.stdout).len(), 2501);
}

async fn an_export_is_read_back_whole_with_its_unfinished_work(store: Store) {
    let queue = "[install]\nfinish = 'manual'\n[webhooks]\nmax_attempts = 1\n[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'";
    let mut old = Rig::start_on(store, queue).await;
    let site = old.install().await;
    let removed = old.install().await;
    let pending = old.sim.new_site();
    old.backend.set_status(500);
    old.sim.uninstall(&removed);
    old.webhook("/hook", &removed, "AppRemoved", &json!({})).await.expect(200);
    eventually(async || {
        old.metric("wixgate_queue_failed").await == 1.0 && old.record(&removed).await["status"] == "removed"
    })
    .await;
    old.sim.on(Endpoint::TokenInfo).fail(Fault::Status(500));
    old.get(&old.consent(&pending).await).await.refused(503, "install_pending");
    old.stop().await;
    let export =
        old.command(&["export"]).await.expect(0).says("2 installations and 3 unfinished jobs").stdout;

    let mut new = Rig::around(old.sim.clone(), Store::Sled, queue).await;
    new.configure(&format!("[store]\nkeys = ['{}=']", "A".repeat(43)));
    import(&new, &export, &[]).await.expect(0).says("2 added").says("3 unfinished jobs added");
    assert!(!import(&new, &export, &[]).await.expect(0).says("2 unchanged").stdout.contains("job"));
    assert_eq!(lines(&new.command(&["export"]).await.stdout), lines(&export));

    old.sim.clear_faults();
    new.run().await;
    new.token(&site).await;
    eventually(async || new.record(&pending).await["has_refresh_token"] == true).await;
    new.command(&["webhooks", "list"]).await.says("AppRemoved");
}

#[tokio::test]
async fn bad_rows_are_named_by_line_without_their_tokens_and_stop_the_import() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let [(a, good), (b, lost), (c, _)] = [0, 1, 2].map(|n| rig.sim.bulk_site(n));
    let csv = format!("instance_id,refresh_token\n{a},{good}\n{}x,{lost}\n{c},two words\n", &b[1..]);
    let refused =
        import(&rig, &csv, &[]).await.expect(1).says("line 3: ").says("line 4: ").says("nothing was written");
    assert!(!refused.stderr.contains(&lost) && !refused.stderr.contains("two words"));
    assert!(!has_store(&rig));
    import(&rig, &csv, &["--skip-invalid"]).await.expect(0).says("1 added").says("2 bad rows skipped");

    rig.command(&["import", "missing.csv"]).await.expect(1).says("missing.csv: No such file");
    import(&rig, "", &[]).await.expect(1).says("is empty");
    import(&rig, &format!("who,what\n{b},{lost}\n"), &["--id-column", "who", "--token-column", "what"])
        .await
        .expect(0)
        .says("1 added");
    import(&rig, &csv, &["--id-column", "0"]).await.expect(2);
}

#[tokio::test]
async fn a_different_token_replaces_the_stored_one_only_with_overwrite() {
    let rig = Rig::start("").await;
    let site = rig.sim.new_site();
    let row = |token: &str| json!([{"instanceId": site, "refreshToken": token}]).to_string();
    let old = rig.sim.install(&site);
    let new = rig.sim.install(&site);
    let stored = async || lines(&rig.command(&["export"]).await.stdout)[0]["refresh_token"].take();

    import(&rig, &row(""), &[]).await.expect(0).says("1 added");
    import(&rig, &row(&old), &[]).await.expect(0).says("1 updated");
    import(&rig, &row(&new), &[]).await.expect(0).says("1 kept").says("--overwrite").says(&site);
    import(&rig, &row(""), &["--overwrite"]).await.expect(0).says("1 unchanged");
    assert_eq!(stored().await, old);
    import(&rig, &row(&new), &["--overwrite"]).await.expect(0).says("1 updated");
    assert_eq!(stored().await, new);
}

#[tokio::test]
async fn an_export_file_is_private_never_replaced_unasked_and_only_for_its_own_app() {
    let rig = Rig::start("[install]\nfinish = 'manual'").await;
    let site = rig.install().await;
    let file = rig.directory.path().join("backup.jsonl");
    rig.command(&["export", "backup.jsonl"]).await.expect(0);
    rig.command(&["export", "backup.jsonl"]).await.expect(1).says("--force");
    rig.command(&["export", "backup.jsonl", "--force"]).await.expect(0);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let export = std::fs::read_to_string(file).unwrap();
    let line = &lines(&export)[0];
    assert!(
        line["instance_id"] == site
            && rig.sim.issued_secrets().contains(&line["refresh_token"].as_str().unwrap().to_owned())
    );

    import(&Rig::stopped(Store::Sled, "").await, &export, &[]).await.expect(1).says("another app");
    import(&rig, &export.replace("\"wixgate\":1", "\"wixgate\":2"), &[])
        .await
        .expect(1)
        .says("upgrade wixgate");
    import(&rig, &export.replace("created_at", "created"), &[])
        .await
        .expect(1)
        .says("line 1: in this line of an export, created_at is missing");
    import(&rig, &export.repeat(2), &[]).await.expect(0).says("1 unchanged");
}

#[tokio::test]
async fn a_second_export_brings_its_removals_with_overwrite() {
    let old = Rig::start("[install]\nfinish = 'manual'\n[[route]]\npath = '/hook'\naccess = 'webhook'").await;
    let new = Rig::around(old.sim.clone(), Store::Sled, "").await;
    let _ = old.install().await;
    let site = old.install().await;
    import(&new, &old.command(&["export"]).await.stdout, &[]).await.expect(0).says("2 added");
    old.sim.uninstall(&site);
    old.webhook("/hook", &site, "AppRemoved", &json!({})).await.expect(200);
    eventually(async || old.record(&site).await["status"] == "removed").await;

    import(&new, &old.command(&["export"]).await.stdout, &["--overwrite"])
        .await
        .expect(0)
        .says("1 updated, 1 unchanged");
    assert_eq!(new.command(&["installs", "show", &site, "--json"]).await.json()["status"], "removed");
}

#[tokio::test]
async fn tokens_beyond_what_is_kept_in_memory_arrive_whole() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let token = |n: u32| format!("OAUTH2.{n}.{}", "t".repeat(16_000));
    let expected: BTreeMap<_, _> = (0..1100).map(|n| (rig.sim.bulk_id(n), token(n))).collect();
    let rows: String = expected.iter().rev().map(|(id, token)| format!("{id},{token}\n")).collect();
    import(&rig, &format!("instance_id,refresh_token\n{rows}"), &[]).await.expect(0).says("1100 added");
    assert!(stored_tokens(&rig).await == expected);
}
