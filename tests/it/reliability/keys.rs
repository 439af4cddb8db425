//! The store's keys, what a store refuses to be opened by, and damaged records.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use super::{NO_JOBS, OTHER_KEY};
use crate::harness::*;

on_both_stores!(
    a_wrong_key_another_app_or_a_newer_format_is_refused_and_changes_nothing,
    a_record_that_was_moved_or_damaged_costs_only_its_installation,
    after_rekey_the_old_key_can_go,
    an_interrupted_rekey_loses_nothing,
);

fn contents(rig: &Rig, store: Store) -> Vec<Vec<u8>> {
    match store {
        Store::Sled => {
            let files = files_under(&rig.directory.path().join("wixgate-data"));
            files.iter().filter(|file| file.is_file()).map(|file| std::fs::read(file).unwrap()).collect()
        }
        Store::Postgres => vec![rig.cluster().sql("TABLE wixgate_manifest; TABLE wixgate_records").into()],
    }
}

async fn assert_refused(rig: &Rig, store: Store, reason: &str) {
    let before = contents(rig, store);
    rig.command(&["run"]).await.expect(1).says(reason);
    assert!(contents(rig, store) == before);
}

fn keys(keys: &[&str]) -> String {
    format!("[store]\nkeys = {keys:?}\n")
}

async fn a_wrong_key_another_app_or_a_newer_format_is_refused_and_changes_nothing(store: Store) {
    let mut rig = Rig::start_on(store, NO_JOBS).await;
    let site = rig.install().await;
    rig.stop().await;
    let right = rig.settings.clone();
    for (toml, reason) in [
        (keys(&[OTHER_KEY]), "add that key to store.keys"),
        (format!("[app]\nid = '{}'", rig.sim.new_site()), "belongs to the app"),
    ] {
        rig.configure(&toml);
        assert_refused(&rig, store, reason).await;
        rig.settings = right.clone();
    }
    rig.configure("");
    rig.run().await;
    rig.assert_refreshes(&site).await;
    rig.stop().await;

    match store {
        Store::Sled => {
            std::fs::write(rig.directory.path().join("wixgate-data/manifest.json"), r#"{"format": 2}"#)
                .unwrap()
        }
        Store::Postgres => drop(
            rig.cluster()
                .sql("UPDATE wixgate_manifest SET format = 2; ALTER TABLE wixgate_manifest DROP keys"),
        ),
    }
    assert_refused(&rig, store, "format version 2").await;
}

#[tokio::test]
async fn a_generated_key_is_private_and_is_never_replaced() {
    let mut rig = Rig::start(&format!("{NO_JOBS}[store]\nkeys =")).await;
    let site = rig.install().await;
    rig.stop().await;
    let file = rig.directory.path().join("wixgate-data/store.key");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let key = std::fs::read_to_string(&file).unwrap();
    std::fs::remove_file(&file).unwrap();
    assert_refused(&rig, Store::Sled, "key is missing").await;
    rig.configure(&keys(&[key.trim()]));
    rig.run().await;
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
async fn a_directory_in_use_is_refused() {
    let rig = Rig::start("").await;
    assert_refused(&rig, Store::Sled, "in use by another wixgate").await;
    rig.install().await;
    rig.command(&["installs", "list"]).await.expect(0).says("1 installation");
}

async fn a_record_that_was_moved_or_damaged_costs_only_its_installation(store: Store) {
    let mut rig = Rig::stopped(store, "").await;
    let sites = rig.import(3).await;
    let key = |n: usize| format!("01{}", sites[n].replace('-', ""));
    if store == Store::Sled {
        let key = |n: usize| [&[1][..], uuid::Uuid::parse_str(&sites[n]).unwrap().as_bytes()].concat();
        let db = ::sled::open(rig.directory.path().join("wixgate-data/sled")).unwrap();
        db.insert(key(1), db.get(key(0)).unwrap().unwrap()).unwrap();
        db.insert(key(2), "x").unwrap();
        db.flush().unwrap();
    } else {
        let first = format!("(SELECT value FROM wixgate_records WHERE key = '\\x{}')", key(0));
        for (n, value) in [(1, &*first), (2, "'x'")] {
            rig.cluster()
                .sql(&format!("UPDATE wixgate_records SET value = {value} WHERE key = '\\x{}'", key(n)));
        }
    }
    rig.run_binary().await;
    rig.token(&sites[0]).await;
    for site in &sites[1..] {
        rig.open(site).await.refused(503, "record_unreadable");
        assert_eq!(rig.record(site).await["status"], "unreadable");
        assert!(rig.process().logged(site).await.contains("damaged"));
    }
    rig.command(&["export"]).await.expect(1).says(&sites[0]);
    rig.import(3).await;
    rig.token(&sites[1]).await;
}

async fn after_rekey_the_old_key_can_go(store: Store) {
    let mut rig = Rig::start_on(store, NO_JOBS).await;
    let older = rig.install().await;
    rig.reload(&keys(&[OTHER_KEY, STORE_KEY])).await.unwrap();
    let newer = rig.install().await;
    rig.command(&["rekey"]).await.expect(0);
    rig.command(&["rekey"]).await.expect(0).says("Sealed 0 records");
    rig.stop().await;
    rig.configure(&keys(&[STORE_KEY]));
    assert_refused(&rig, store, "add that key").await;
    rig.configure(&keys(&[OTHER_KEY]));
    rig.run().await;
    rig.assert_refreshes(&older).await;
    rig.assert_refreshes(&newer).await;
}

async fn an_interrupted_rekey_loses_nothing(store: Store) {
    let mut rig = Rig::stopped(store, "").await;
    rig.import(10_000).await;
    let before = rig.command(&["export"]).await.expect(0).stdout;
    rig.configure(&keys(&[OTHER_KEY, STORE_KEY]));
    let mut rekey = Command::new(Process::BINARY);
    let mut rekey =
        rekey.arg("rekey").current_dir(rig.directory.path()).stdout(Stdio::null()).spawn().unwrap();
    // The manifest lists the new key from the first batch on.
    let manifest = rig.directory.path().join("wixgate-data/manifest.json");
    eventually(async || match store {
        Store::Sled => std::fs::read_to_string(&manifest).unwrap().matches(',').count() == 3,
        Store::Postgres => rig.cluster().sql("SELECT cardinality(keys) FROM wixgate_manifest") == "2",
    })
    .await;
    rekey.kill().unwrap();
    assert!(!rekey.wait().unwrap().success());
    assert!(rig.command(&["export"]).await.expect(0).stdout == before);
    rig.command(&["rekey"]).await.expect(0);
    rig.configure(&keys(&[OTHER_KEY]));
    assert!(rig.command(&["export"]).await.expect(0).stdout == before);
}
