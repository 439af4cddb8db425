//! Stores that earlier releases wrote. A fixture is never made again: a new format adds its own.

use std::path::Path;

use serde_json::Value;

use super::OTHER_KEY;
use super::files::{FIXTURE_APP, Files};
use crate::harness::*;

on_both_stores!(a_store_of_format_1_opens_whole);

async fn a_store_of_format_1_opens_whole(store: Store) {
    assert_opens_whole(1, store).await;
}

#[tokio::test]
async fn a_store_of_format_2_opens_whole() {
    assert_opens_whole(2, Store::Sled).await;
}

#[tokio::test]
async fn a_store_of_format_3_opens_whole() {
    assert_opens_whole(3, Store::Sled).await;
}

#[tokio::test]
async fn the_journal_of_format_2_is_enough_by_itself() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    Files::fixture(2).write(&rig.store_path(""));
    let expected = rig.export().await;
    let mut files = Files::fixture(2);
    files.0.retain(|name, _| !name.starts_with("sled"));
    files.write(&rig.store_path(""));
    assert!(rig.export().await == expected);
}

#[tokio::test]
async fn a_backup_of_the_first_format_is_restored_whole() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    let fixture = format!("{ROOT}/tests/fixtures/format-2/sled");
    rig.command(&["import", &format!("{fixture}/backup")]).await.expect(0);
    rig.command(&["store", "verify"]).await.expect(0).says("6 installations and 15 other records");
    let restored = rig.export().await;
    Files::fixture(2).write(&rig.store_path(""));
    assert!(rig.export().await == restored);
}

fn lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn assert_opens_whole(format: u32, store: Store) {
    let name = if store == Store::Sled { "sled" } else { "postgres" };
    let fixture = Path::new(ROOT).join(format!("tests/fixtures/format-{format}/{name}"));
    let expected = |file| lines(&std::fs::read_to_string(fixture.join(file)).unwrap());
    let mut rig = Rig::stopped(store, FIXTURE_APP).await;
    match store {
        Store::Sled => Files::fixture(format).write(&rig.store_path("")),
        Store::Postgres => {
            drop(rig.cluster().sql(&std::fs::read_to_string(fixture.join("dump.sql")).unwrap()))
        }
    }
    rig.command(&["store", "verify"]).await.expect(0);

    // A later release may add fields.
    let assert_holds = |found: &Value, expected: &Value| {
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&found[key], value, "{key} in {found}");
        }
    };
    let export = lines(&rig.command(&["export"]).await.expect(0).stdout);
    assert_eq!(export.len(), expected("export.jsonl").len());
    export.iter().zip(expected("export.jsonl")).for_each(|(found, line)| assert_holds(found, &line));
    for shown in expected("shown.jsonl") {
        let id = shown["instance_id"].as_str().unwrap();
        assert_holds(&rig.command(&["installs", "show", id, "--json"]).await.json(), &shown);
    }
    // This opens the records of every table, and fails if one is unreadable.
    rig.configure(&format!("[store]\nkeys = ['{OTHER_KEY}', '{STORE_KEY}']"));
    rig.command(&["rekey"]).await.expect(0);
}
