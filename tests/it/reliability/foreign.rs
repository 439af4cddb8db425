//! Files of another store in the directory, as after a restore from the wrong copy.

use std::fs;

use super::files::{FIXTURE_APP, Files};
use crate::harness::*;

/// `ours`, with the files whose names start with one of `names` taken from `theirs`.
fn mixed(ours: &Files, theirs: &Files, names: &[&str]) -> Files {
    let is_named = |file: &std::path::Path| names.iter().any(|name| file.starts_with(name));
    let ours = ours.0.iter().filter(|(file, _)| !is_named(file));
    let theirs = theirs.0.iter().filter(|(file, _)| is_named(file));
    Files(ours.chain(theirs).map(|(file, bytes)| (file.clone(), bytes.clone())).collect())
}

/// Two stores of one app, under one key. The first was migrated, and the second has had more writes.
async fn two_stores(rig: &Rig) -> [(Files, String); 2] {
    Files::fixture(1).write(&rig.store_path(""));
    let export = rig.export().await;
    let migrated = (Files::read(&rig.store_path("")), export);
    fs::remove_dir_all(rig.store_path("")).unwrap();
    for count in 1..4 {
        rig.import(count).await;
    }
    let export = rig.export().await;
    [migrated, (Files::read(&rig.store_path("")), export)]
}

#[tokio::test]
async fn a_file_of_another_store_is_set_aside_and_displaces_nothing() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    let [one, other] = two_stores(&rig).await;
    for ((ours, expected), theirs) in [(&one, &other.0), (&other, &one.0), (&one, &Files::fixture(2))] {
        for names in [&["journal"][..], &["sled"], &["manifest.json"], &["journal", "checkpoint", "tokens"]] {
            mixed(ours, theirs, names).write(&rig.store_path(""));
            let export = rig.command(&["export"]).await.expect(0);
            assert!(export.stdout == *expected, "{names:?}: {}", export.stderr);
            export.says(&format!("{}: it belongs to another store", names[0])).says("kept as");
        }
    }
}

#[tokio::test]
async fn a_store_with_no_copy_of_its_own_is_refused_untouched() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    let [(ours, _), (theirs, _)] = two_stores(&rig).await;
    let mut without_journal = mixed(&ours, &theirs, &["sled"]);
    without_journal.0.retain(|name, _| !name.starts_with("journal"));
    for (files, message) in [
        (mixed(&ours, &theirs, &["journal", "sled"]), "belongs to another store"),
        (without_journal, "6 of 6 installations are missing"),
    ] {
        files.write(&rig.store_path(""));
        rig.command(&["run"]).await.expect(1).says(message);
        assert!(Files::read(&rig.store_path("")) == files);
    }
}

#[tokio::test]
async fn damaged_keeps_the_first_copy_of_a_file_and_the_latest_two() {
    let rig = Rig::stopped(Store::Sled, "").await;
    rig.import(1).await;
    for round in 0..6 {
        fs::write(rig.store_path("journal"), [round]).unwrap();
        rig.export().await;
    }
    let kept = Files::read(&rig.store_path("damaged")).0.into_values();
    assert_eq!(kept.flatten().collect::<Vec<_>>(), [0, 4, 5]);
}
