//! Stores that earlier releases wrote. A fixture is never made again: a new format adds its own.

use std::path::Path;

use serde_json::Value;

use super::OTHER_KEY;
use crate::harness::*;

on_both_stores!(a_store_of_format_1_opens_whole);

fn lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn restore(rig: &Rig, store: Store, fixture: &Path) {
    if store == Store::Postgres {
        rig.cluster().sql(&std::fs::read_to_string(fixture.join("dump.sql")).unwrap());
        return;
    }
    let (from, to) = (fixture.join("store"), rig.directory.path().join("wixgate-data"));
    for file in files_under(&from) {
        let copy = to.join(file.strip_prefix(&from).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
}

async fn a_store_of_format_1_opens_whole(store: Store) {
    let name = if store == Store::Sled { "sled" } else { "postgres" };
    let fixture = Path::new(ROOT).join("tests/fixtures/format-1").join(name);
    let expected = |file| lines(&std::fs::read_to_string(fixture.join(file)).unwrap());
    let mut rig = Rig::stopped(store, "[app]\nid = '00000000-0000-4000-8000-000000000001'").await;
    restore(&rig, store, &fixture);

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
