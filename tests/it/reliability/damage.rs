//! Damage to the embedded store's files: what is repaired, and what is reported.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::files::{FIXTURE_APP, Files, Harm, exported_sites, rounds};
use super::{NO_JOBS, NO_LIMITS};
use crate::harness::*;

#[tokio::test]
async fn damage_to_any_one_file_loses_no_installation_and_brings_none_back() {
    let mut trials = 0;
    let mut repairs = 0;
    for seed in 0..rounds("WIXGATE_DAMAGE_SEEDS", 1) {
        let rig = Rig::with_history(seed % 2 == 0).await;
        let mut random = fastrand::Rng::with_seed(seed);
        let whole = Files::read(&rig.store_path(""));
        let expected = rig.export().await;
        assert_eq!(exported_sites(&expected).len(), 100);
        for name in whole.0.keys() {
            // The logs are by far the largest files, and have the most ways to go wrong.
            let more = if name.ends_with("db") || name.ends_with("journal") { 3 } else { 0 };
            for harm in Harm::ALL.into_iter().chain([Harm::FlipBit].repeat(more)) {
                whole.write(&rig.store_path(""));
                let at = harm.apply(&rig.store_path("").join(name), &mut random);
                let export = rig.command(&["export"]).await;
                let trial = format!("seed {seed}, {harm:?} at {at} of {name:?}: {}", export.stderr);
                assert!(export.code == Some(0) && export.stdout == expected, "{trial}");
                let is_repaired = export.stderr.contains("repaired the store");
                // A last line break makes no difference, and not every byte of sled's files is in use.
                assert!(
                    is_repaired || !["journal", "checkpoint"].map(Path::new).contains(&&**name),
                    "{trial}"
                );
                if is_repaired {
                    assert!(rig.command(&["store", "verify"]).await.code == Some(0), "{trial}");
                }
                (trials, repairs) = (trials + 1, repairs + u32::from(is_repaired));
            }
        }
    }
    println!("{trials} trials, {repairs} of them with a repair");
}

#[tokio::test]
async fn verify_names_the_damage_and_changes_nothing_and_a_start_keeps_the_damaged_file() {
    let mut rig = Rig::with_history(false).await;
    let whole = Files::read(&rig.store_path(""));
    let mut random = fastrand::Rng::with_seed(1);
    rig.command(&["store", "verify"]).await.expect(0).says("100 installations").says("is whole");
    for name in ["journal", "manifest.json", "store.key", "checkpoint", "sled"] {
        whole.write(&rig.store_path(""));
        let file = rig.store_path(if name == "sled" { "sled/db" } else { name });
        Harm::Truncate.apply(&file, &mut random);
        let damaged = Files::read(&rig.store_path(""));
        let bytes = fs::read(&file).unwrap();
        rig.command(&["store", "verify"])
            .await
            .expect(1)
            .says(&format!("damaged: {name}: "))
            .says("next starts");
        assert!(Files::read(&rig.store_path("")) == damaged);

        rig.run_binary().await;
        let line = rig.process().logged(&format!("repaired the store: {name}: ")).await;
        assert_eq!(rig.metric("wixgate_store_repairs_total").await, 1.0);
        let kept = Path::new(line.split_once("kept as ").unwrap().1);
        assert!(if name == "sled" { kept.join("db").exists() } else { fs::read(kept).unwrap() == bytes });
        rig.command(&["store", "verify"]).await.expect(0).says("100 installations");
        rig.stop().await;
    }
}

#[tokio::test]
async fn verify_finds_damage_under_a_running_server_and_none_in_its_writes() {
    let rig = Rig::start(NO_LIMITS).await;
    rig.import(2000).await;
    let install = async {
        loop {
            rig.install().await;
        }
    };
    tokio::select! {
        verified = rig.command(&["store", "verify"]) => drop(verified.expect(0)),
        () = install => {}
    }
    let mut journal = fs::read(rig.store_path("journal")).unwrap();
    journal.truncate(1000);
    journal[999] ^= 1;
    let file = fs::OpenOptions::new().write(true).open(rig.store_path("journal")).unwrap();
    file.write_all_at(&journal, 0).unwrap();
    fs::remove_file(rig.store_path("manifest.json")).unwrap();
    rig.command(&["store", "verify"]).await.expect(1).says("damaged: journal").says("damaged: manifest.json");
    rig.command(&["backup", "backup"]).await.expect(1).says("journal: it is damaged");
    assert!(!rig.directory.path().join("backup").exists());
}

#[tokio::test]
async fn records_that_are_changed_in_sled_behind_its_checksums_are_put_right() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let sites = rig.import(3).await;
    let expected = rig.export().await;
    let whole = Files::read(&rig.store_path(""));
    let key = |site: &str| [&[1][..], uuid::Uuid::parse_str(site).unwrap().as_bytes()].concat();
    for (site, is_deleted) in
        [(sites[1].clone(), false), (sites[1].clone(), true), (rig.sim.new_site(), false)]
    {
        whole.write(&rig.store_path(""));
        let db = sled::open(rig.store_path("sled")).unwrap();
        let other = db.get(key(&sites[0])).unwrap().unwrap();
        if is_deleted { db.remove(key(&site)) } else { db.insert(key(&site), other) }.unwrap();
        db.flush().unwrap();
        drop(db);
        assert_eq!(rig.command(&["export"]).await.expect(0).says("differ from the journal").stdout, expected);
    }
}

#[tokio::test]
async fn a_snapshot_that_sled_did_not_finish_is_no_obstacle() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    for format in [1, 2] {
        Files::fixture(format).write(&rig.store_path(""));
        fs::write(rig.store_path("sled/snap.00000000FFFFFFFF.generating"), "").unwrap();
        assert!(
            !rig.command(&["export"]).await.expect(0).says("6 installations").stderr.contains("repaired")
        );
    }
}

#[tokio::test]
async fn when_both_copies_are_hit_the_loss_is_counted_and_reported_until_it_is_accepted() {
    let mut rig = Rig::with_history(false).await;
    let expected = rig.export().await;
    // The journal's second entry is the import. Of its 101 installations, 96 were not removed.
    let mut journal = fs::read(rig.store_path("journal")).unwrap();
    journal[1000] ^= 1;
    fs::write(rig.store_path("journal"), journal).unwrap();
    fs::remove_dir_all(rig.store_path("sled")).unwrap();

    let loss = "96 of 100 installations are missing";
    rig.command(&["store", "verify"]).await.expect(1).says(loss);
    for _ in 0..2 {
        rig.run_binary().await;
        rig.process().logged(loss).await;
        assert_eq!(rig.metric("wixgate_store_losses").await, 1.0);
        let left = rig.command(&["export"]).await.expect(1).says(loss).stdout;
        assert_eq!(exported_sites(&left).len(), 4);
        rig.token(&exported_sites(&left)[0]).await;
        rig.stop().await;
    }
    rig.command(&["backup", "partial"]).await.expect(1).says(loss);
    rig.command_with_input(&["import", "-"], expected.as_bytes()).await.expect(0).says("96 added");
    rig.command(&["export"]).await.expect(1);
    rig.run().await;
    rig.command(&["store", "accept-loss"]).await.expect(0);
    assert_eq!(rig.metric("wixgate_store_losses").await, 0.0);
    assert_eq!(rig.export().await, expected);
}

#[tokio::test]
async fn damage_to_both_copies_is_never_passed_off_as_a_whole_store() {
    let rig = Rig::with_history(false).await;
    let whole = Files::read(&rig.store_path(""));
    let expected = rig.export().await;
    let mut outcomes = [0; 3];
    for seed in 0..15 * rounds("WIXGATE_DAMAGE_SEEDS", 1) {
        let mut random = fastrand::Rng::with_seed(seed);
        whole.write(&rig.store_path(""));
        for name in ["journal", "sled/db"] {
            random.choice(Harm::ALL).unwrap().apply(&rig.store_path(name), &mut random);
        }
        let damaged = Files::read(&rig.store_path(""));
        let export = rig.command(&["export"]).await;
        let found = exported_sites(&export.stdout).len();
        let missing = format!("{} of 100 installations are missing", 100usize.saturating_sub(found));
        if export.code == Some(0) {
            assert!(export.stdout == expected, "seed {seed}: {}", export.stderr);
            outcomes[0] += 1;
        } else if found > 0 {
            export.expect(1).says(&missing);
            outcomes[1] += 1;
        } else {
            rig.command(&["run"]).await.expect(1).says(&missing);
            assert!(Files::read(&rig.store_path("")) == damaged, "seed {seed}");
            outcomes[2] += 1;
        }
    }
    println!("whole, partly lost, refused: {outcomes:?}");
}

#[tokio::test]
async fn it_never_starts_empty_where_a_store_has_been() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    for (format, kept) in
        [(1, "manifest.json"), (1, "sled"), (2, "manifest.json"), (2, "checkpoint"), (2, "journal")]
    {
        let mut files = Files::fixture(format);
        files.0.retain(|name, _| name.to_str().unwrap().starts_with(kept));
        files.write(&rig.store_path(""));
        rig.command(&["run"]).await.expect(1).says("missing");
        rig.command(&["export"]).await.expect(1).says("missing");
        assert!(Files::read(&rig.store_path("")) == files);
    }
}

#[tokio::test]
async fn an_outdated_token_cache_brings_back_no_token_that_was_replaced() {
    let mut rig = Rig::start(NO_JOBS).await;
    let site = rig.install().await;
    let other = rig.install().await;
    let old = rig.token(&site).await;
    let untouched = rig.token(&other).await;
    rig.stop().await;
    let outdated = Files::read(&rig.store_path("tokens"));
    rig.run().await;
    rig.sim.uninstall(&site);
    rig.get(&rig.consent(&site).await).await.expect(302);
    rig.stop().await;
    outdated.write(&rig.store_path("tokens"));
    rig.run().await;
    assert_ne!(rig.token(&site).await, old);
    assert_eq!(rig.token(&other).await, untouched);
}

#[tokio::test]
async fn the_journal_is_compacted_while_writes_go_on_and_still_holds_everything() {
    let mut rig = Rig::start(&format!("{NO_JOBS}{NO_LIMITS}")).await;
    let sites = rig.import(50).await;
    rig.remove(&sites[0]).await;
    let length = || rig.store_path("journal").metadata().unwrap().len();
    let rewrite = async {
        outgrow_the_journal(&rig, &sites[1..]).await;
        eventually(async || length() < 6 << 20).await;
    };
    let mut installed = Vec::new();
    let install = async {
        while installed.len() < 300 {
            installed.push(rig.install().await);
        }
    };
    tokio::join!(rewrite, install);
    rig.stop().await;
    let expected = rig.command(&["export"]).await.expect(0);
    assert!(!expected.stderr.contains("repaired") && exported_sites(&expected.stdout).len() == 349);
    fs::remove_dir_all(rig.store_path("sled")).unwrap();
    assert!(rig.export().await == expected.stdout);
}

#[tokio::test]
async fn a_compaction_that_meets_damage_has_the_journal_repaired_without_a_restart() {
    let mut rig = Rig::start(NO_JOBS).await;
    let sites = rig.import(50).await;
    let journal = fs::OpenOptions::new().write(true).open(rig.store_path("journal")).unwrap();
    journal.write_all_at(b"damage", 1000).unwrap();
    outgrow_the_journal(&rig, &sites[1..]).await;
    // The repair is made before the next write.
    eventually(async || {
        rig.internal("DELETE", &format!("/v1/installs/{}", sites[0])).fetch().await;
        rig.import(1).await;
        rig.metric("wixgate_store_repairs_total").await == 1.0
    })
    .await;
    rig.command(&["store", "verify"]).await.expect(0).says("50 installations");
    rig.stop().await;
}

/// Replaces the tokens of about 50 sites until the journal is due for compaction.
async fn outgrow_the_journal(rig: &Rig, sites: &[String]) {
    // Each round replaces about 0.7 MiB.
    for round in 0..10 {
        let token = format!("OAUTH2.{}", round.to_string().repeat(15_000));
        let rows: String = sites.iter().map(|site| format!("{site},{token}\n")).collect();
        let csv = format!("instance_id,refresh_token\n{rows}");
        rig.command_with_input(&["import", "-", "--overwrite"], csv.as_bytes()).await.expect(0);
    }
}
