//! `wixgate backup`, restoring with `import`, and moving to PostgreSQL.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::files::exported_sites;
use super::{HOOK, NO_JOBS, NO_LIMITS, OTHER_KEY};
use crate::harness::*;

on_both_stores!(
    a_backup_taken_under_load_is_sealed_and_holds_every_install_before_it,
    a_move_by_backup_brings_back_no_removed_installation_and_repeats_no_webhook,
);

/// The path of the file `backup` in the rig's directory.
fn backup_of(rig: &Rig) -> String {
    rig.directory.path().join("backup").display().to_string()
}

async fn a_backup_taken_under_load_is_sealed_and_holds_every_install_before_it(store: Store) {
    let old = Rig::start_on(store, &format!("{NO_JOBS}{NO_LIMITS}")).await;
    let imported = old.import(1200).await;
    let site = old.install().await;
    old.remove(&imported[0]).await;
    let install = async {
        loop {
            old.install().await;
        }
    };
    tokio::select! {
        backup = old.command(&["backup", "backup"]) => drop(backup.expect(0).says("Backed up")),
        () = install => {}
    }
    old.command(&["backup", "backup"]).await.expect(1).says("--force");
    let file = backup_of(&old);
    assert_eq!(std::fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
    assert!(
        !text.contains("OAUTH")
            && old.sim.issued_secrets().iter().take(20).all(|secret| !text.contains(secret))
    );

    let mut new = Rig::around(
        old.sim.clone(),
        Store::Sled,
        &format!("{NO_JOBS}[store]\nkeys = ['{OTHER_KEY}', '{STORE_KEY}']"),
    )
    .await;
    new.command(&["import", &file, "--dry-run"]).await.expect(0).says("nothing written");
    assert!(!new.store_path("").exists());
    new.command(&["import", &file]).await.expect(0);
    new.command(&["import", &file]).await.expect(0).says("0 added, 0 updated");
    // The records are sealed again as they are restored.
    new.configure(&format!("[store]\nkeys = ['{OTHER_KEY}']"));
    let restored = exported_sites(&new.export().await);
    assert!(!restored.contains(&imported[0]) && imported[1..].iter().all(|site| restored.contains(site)));
    new.run().await;
    new.assert_refreshes(&site).await;
}

async fn a_move_by_backup_brings_back_no_removed_installation_and_repeats_no_webhook(store: Store) {
    let toml = format!("{NO_JOBS}{}", HOOK.replace("none", "queue"));
    let mut old = Rig::start(&toml).await;
    let site = old.install().await;
    let removed = old.install().await;
    old.remove(&removed).await;
    let [delivered, waiting] =
        ["1", "2"].map(|id| old.sim.webhook_jwt(&site, "OrderPaid", &json!({"id": id})));
    old.request("POST", "/hook").body(delivered.clone()).fetch().await.expect(200);
    eventually(async || old.metric("wixgate_queue_depth").await == 0.0).await;
    old.backend.set_status(500);
    old.request("POST", "/hook").body(waiting.clone()).fetch().await.expect(200);
    old.stop().await;
    old.command(&["backup", "backup"]).await.expect(0);

    let mut new = Rig::around(old.sim.clone(), store, &toml).await;
    let backup = std::fs::read(backup_of(&old)).unwrap();
    // As the manual says to move: a dry run, which stores nothing, and then the real one.
    for arguments in [&["import", "-", "--dry-run"][..], &["import", "-"]] {
        new.command_with_input(arguments, &backup).await.expect(0).says("1 added");
    }
    assert_eq!(new.export().await, old.export().await);
    new.run().await;
    // Wix sends an event again if it missed the answer.
    for jwt in [&delivered, &waiting] {
        new.request("POST", "/hook").body(jwt.clone()).fetch().await.expect(200);
    }
    eventually(async || new.metric("wixgate_queue_depth").await == 0.0).await;
    assert_eq!(new.backend.seen().iter().map(|seen| &seen.body).collect::<Vec<_>>(), [&waiting]);
    assert_eq!(new.metric("wixgate_installations").await, 1.0);
}

#[tokio::test]
async fn a_backup_that_is_damaged_or_not_ours_is_refused_before_anything_is_written() {
    let old = Rig::stopped(Store::Sled, "[store]\nkeys =").await;
    old.import(1200).await;
    old.command(&["backup", "backup"]).await.expect(0).says("1200 installations");
    let whole = std::fs::read(backup_of(&old)).unwrap();
    let key = std::fs::read_to_string(old.store_path("store.key")).unwrap();
    let keys = format!("[store]\nkeys = ['{}']", key.trim());
    let mut flipped = whole.clone();
    flipped[whole.len() * 9 / 10] ^= 1;
    let newer = [b"wixgate backup 2", &whole[16..]].concat();
    for (toml, file, reason) in [
        (&*keys, &flipped[..], "damaged near byte"),
        (&keys, &whole[..whole.len() - 1], "cut short"),
        (&keys, &newer, "upgrade wixgate"),
        ("", &whole, "add that key to store.keys"),
        ("[store]\nkeys =", &whole, "add that key to store.keys"),
        (&format!("{keys}\n[app]\nid = '{}'", old.sim.new_site()), &whole, "a backup of the app"),
    ] {
        let new = Rig::around(old.sim.clone(), Store::Sled, toml).await;
        new.command_with_input(&["import", "-"], file).await.expect(1).says(reason);
        assert!(!new.store_path("").exists());
    }

    // One flipped bit costs only the records around it.
    let new = Rig::around(old.sim.clone(), Store::Sled, &keys).await;
    new.command_with_input(&["import", "-", "--verify"], &whole).await.expect(2).says("is a backup");
    new.command_with_input(&["import", "-", "--skip-invalid"], &flipped).await.expect(0).says("damaged near");
    let saved = new.export().await;
    let all = old.export().await;
    let all: HashSet<_> = all.lines().collect();
    assert!((1100..1200).contains(&saved.lines().count()) && saved.lines().all(|line| all.contains(line)));

    // As the manual says to restore a store that made its own key.
    let new = Rig::around(old.sim.clone(), Store::Sled, "[store]\nkeys =").await;
    std::fs::create_dir(new.store_path("")).unwrap();
    std::fs::write(new.store_path("store.key"), key).unwrap();
    new.command(&["import", &backup_of(&old)]).await.expect(0).says("1200 added");
    assert!(new.export().await == old.export().await);
}

#[tokio::test]
async fn a_backup_replaces_a_different_token_only_with_overwrite() {
    let rig = Rig::start(NO_JOBS).await;
    let site = rig.install().await;
    let before = rig.export().await;
    rig.command(&["backup", "backup"]).await.expect(0);
    rig.get(&rig.consent(&site).await).await.expect(302);
    let after = rig.export().await;
    rig.command(&["import", "backup"]).await.expect(0).says("1 kept").says(&site);
    rig.command(&["import", "backup", "--overwrite", "--dry-run"]).await.expect(0).says("1 updated");
    assert_eq!(rig.export().await, after);
    rig.command(&["import", "backup", "--overwrite"]).await.expect(0).says("1 updated");
    assert_eq!(rig.export().await, before);

    assert!(!rig.command(&["import", "backup"]).await.expect(0).stderr.contains("warning"));
    rig.install().await;
    rig.command(&["import", "backup"]).await.expect(0).says("also has 1 installation that the backup lacks");
}
