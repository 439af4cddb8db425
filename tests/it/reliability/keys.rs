//! The store's keys, what a store refuses to be opened by, and damaged records.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};
use serde_json::Value;

use super::files::Files;
use super::{NO_JOBS, OTHER_KEY};
use crate::harness::*;

on_both_stores!(
    a_wrong_key_another_app_or_a_newer_format_is_refused_and_changes_nothing,
    a_store_made_under_any_spelling_of_the_app_id_opens_under_the_others,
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
            std::fs::write(rig.directory.path().join("wixgate-data/manifest.json"), r#"{"format": 4}"#)
                .unwrap()
        }
        Store::Postgres => drop(
            rig.cluster()
                .sql("UPDATE wixgate_manifest SET format = 4; ALTER TABLE wixgate_manifest DROP keys"),
        ),
    }
    assert_refused(&rig, store, "format version 4").await;
}

async fn a_store_made_under_any_spelling_of_the_app_id_opens_under_the_others(store: Store) {
    let id = "0c2f5b1e-7d43-4a86-9b10-3e5f6a7c8d90";
    let spellings = [id.into(), format!("{{{id}}}"), id.to_uppercase(), id.replace('-', "")];
    let mut rig = Rig::stopped(store, &format!("[app]\nid = '{id}'")).await;
    rig.import(1).await;
    for (stored, configured) in spellings.iter().zip(spellings.iter().cycle().skip(1)) {
        // Format 1 holds the id as the config spelled it.
        match store {
            Store::Sled => {
                let mut files = Files::fixture(1);
                let manifest = files.0.get_mut(Path::new("manifest.json")).unwrap();
                let mut fields: Value = serde_json::from_slice(manifest).unwrap();
                fields["app_id"] = stored.as_str().into();
                *manifest = fields.to_string().into();
                files.write(&rig.store_path(""));
            }
            Store::Postgres => {
                drop(rig.cluster().sql(&format!("UPDATE wixgate_manifest SET app_id = '{stored}'")))
            }
        }
        rig.configure(&format!("[app]\nid = '{configured}'"));
        assert!(!rig.export().await.is_empty());
    }
}

#[tokio::test]
async fn a_generated_key_is_private_and_is_never_replaced() {
    let mut rig = Rig::start(&format!("{NO_JOBS}[store]\nkeys =")).await;
    let site = rig.install().await;
    rig.stop().await;
    let file = rig.directory.path().join("wixgate-data/store.key");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let key = std::fs::read_to_string(&file).unwrap();
    let copy = file.with_extension("key.copy");
    assert_eq!(copy.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    [&file, &copy].into_iter().for_each(|file| std::fs::remove_file(file).unwrap());
    assert_refused(&rig, Store::Sled, "key is missing").await;

    // Once the key has moved to the config, the directory keeps no copy of it.
    std::fs::write(&copy, &key).unwrap();
    rig.configure(&keys(&[key.trim()]));
    rig.run().await;
    assert!(!copy.exists() && !file.exists());
    rig.assert_refreshes(&site).await;
}

#[tokio::test]
async fn a_directory_in_use_is_refused() {
    let mut rig = Rig::start_binary(Store::Sled, "[limits]\ndrain_timeout = '1ms'").await;
    // The first gateway is suspended, because it writes to its own files in the background.
    rig.process().signal(Signal::STOP);
    let first = Pid::from_raw(rig.process().id().try_into().unwrap()).unwrap();
    waitid(WaitId::Pid(first), WaitIdOptions::STOPPED).unwrap();
    assert_refused(&rig, Store::Sled, "in use by another wixgate").await;
    rig.process().signal(Signal::CONT);
    rig.install().await;
    rig.command(&["installs", "list"]).await.expect(0).says("1 installation");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_record_that_was_moved_or_damaged_costs_only_its_installation() {
    let mut rig = Rig::stopped(Store::Postgres, "").await;
    let sites = rig.import(3).await;
    let key = |n: usize| format!("01{}", sites[n].replace('-', ""));
    let first = format!("(SELECT value FROM wixgate_records WHERE key = '\\x{}')", key(0));
    for (n, value) in [(1, &*first), (2, "'x'")] {
        rig.cluster().sql(&format!("UPDATE wixgate_records SET value = {value} WHERE key = '\\x{}'", key(n)));
    }
    rig.run_binary().await;
    rig.token(&sites[0]).await;
    for site in &sites[1..] {
        rig.open(site).await.refused(503, "record_unreadable");
        assert_eq!(rig.record(site).await["status"], "unreadable");
        assert!(rig.process().logged(site).await.contains("damaged"));
    }
    rig.command(&["export"]).await.expect(1).says(&sites[0]);
    rig.command(&["backup", "backup"]).await.expect(1).says("lacks 2 records");
    rig.command(&["store", "verify"]).await.expect(1).says(&format!("unreadable: installs {}", sites[1]));
    rig.import(3).await;
    rig.token(&sites[1]).await;
    rig.command(&["store", "verify"]).await.expect(0).says("3 installations");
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
        Store::Sled => std::fs::read_to_string(&manifest).unwrap().matches(',').count() == 4,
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
