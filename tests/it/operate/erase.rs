//! `installs erase` and its route.

use serde_json::json;

use crate::harness::*;

on_both_stores!(
    every_record_of_the_site_goes_and_none_of_another,
    webhooks_that_remove_left_behind_are_erased
);

fn queue(attempts: u32) -> String {
    format!(
        "[install]\nfinish = 'manual'\n[webhooks]\nmax_attempts = {attempts}\n\
         [[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'"
    )
}

async fn send(rig: &Rig, site: &str, id: u32) {
    let data = json!({"id": format!("{site}-{id}"), "note": "x".repeat(70_000)});
    rig.webhook("/hook", site, "contact_created", &data).await.expect(200);
}

/// Instance ids are in the keys of records, which are not encrypted. The cache of tokens is not compacted.
fn is_in_the_store(rig: &Rig, store: Store, site: &str) -> bool {
    let id = uuid::Uuid::try_parse(site).unwrap();
    if matches!(store, Store::Postgres) {
        let sql =
            format!("SELECT count(*) FROM wixgate_records WHERE encode(key, 'hex') LIKE '%{}%'", id.simple());
        return rig.cluster().sql(&sql) != "0";
    }
    let directory = rig.directory.path().join("wixgate-data");
    let files =
        files_under(&directory).into_iter().filter(|file| !file.starts_with(directory.join("tokens")));
    files
        .filter_map(|file| std::fs::read(file).ok())
        .any(|bytes| memchr::memmem::find(&bytes, id.as_bytes()).is_some())
}

async fn every_record_of_the_site_goes_and_none_of_another(store: Store) {
    let mut rig = Rig::start_on(store, &queue(1)).await;
    let site = rig.sim.new_site();
    let callback = rig.consent(&site).await;
    rig.get(&callback).await.expect(302);
    let other = rig.install().await;
    rig.backend.set_status(500);
    send(&rig, &site, 1).await;
    send(&rig, &other, 1).await;
    eventually(async || rig.metric("wixgate_queue_failed").await == 2.0).await;
    rig.reload(&queue(1000)).await.unwrap();
    send(&rig, &site, 2).await;
    send(&rig, &other, 2).await;
    rig.backend.until(|seen| seen.len() >= 4).await;
    rig.sim.uninstall(&site);
    assert!(is_in_the_store(&rig, store, &site));

    let route = format!("/v1/installs/{site}/erase");
    rig.internal("GET", &route).fetch().await.expect(405);
    let erased = rig.internal("POST", &route).fetch().await.expect(200).json();
    let compacted = matches!(store, Store::Sled);
    assert_eq!(
        erased,
        json!({"instance_id": site, "installation": true, "webhooks": 2, "unreadable": 0, "compacted": compacted})
    );
    assert!(!is_in_the_store(&rig, store, &site));
    assert!(is_in_the_store(&rig, store, &other));
    rig.get(&callback).await.refused(400, "install_mismatch");
    assert_eq!(rig.open(&site).await.header("x-wixgate-error"), Some("token_refused"));

    rig.restart().await;
    let export = rig.command(&["export"]).await.expect(0).stdout;
    assert!(!export.contains(&site));
    assert_eq!(export.lines().filter(|line| line.contains(&other)).count(), 3);
    rig.command(&["store", "verify"]).await.expect(0);
}

async fn webhooks_that_remove_left_behind_are_erased(store: Store) {
    let mut rig = Rig::start_on(store, &queue(1)).await;
    let site = rig.install().await;
    rig.backend.set_status(500);
    send(&rig, &site, 1).await;
    eventually(async || rig.metric("wixgate_queue_failed").await == 1.0).await;
    rig.stop().await;
    rig.command(&["installs", "remove", &site]).await.expect(0);
    let failed = rig.command(&["webhooks", "list", "--json"]).await.json();
    rig.command(&["webhooks", "show", failed["webhooks"][0]["id"].as_str().unwrap()])
        .await
        .expect(0)
        .says(&site);

    rig.command(&["installs", "erase", &site])
        .await
        .expect(0)
        .says("no installation")
        .says("Erased 1 webhook.");
    assert!(!is_in_the_store(&rig, store, &site));
    rig.command(&["webhooks", "list"]).await.expect(0).says("0 failed webhooks");
    rig.command(&["installs", "erase", &site]).await.expect(0).says("Erased 0 webhooks.");
}
