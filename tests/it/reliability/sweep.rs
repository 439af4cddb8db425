//! Deleting the records of webhooks that can no longer come again.

use serde_json::json;

use super::{HOOK, NO_JOBS};
use crate::harness::*;

const SEEN: &str = "FROM wixgate_records WHERE key > '\\x06' AND key < '\\x07'";
const INDEX: &str = "FROM wixgate_records WHERE key > '\\x0b' AND key < '\\x0c'";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_sweep_opens_only_the_seen_events_that_have_expired() {
    let rig = Rig::start_on(Store::Postgres, &format!("{NO_JOBS}{}", HOOK.replace("none", "queue"))).await;
    let site = rig.install().await;
    let count = |rows: &str| rig.cluster().sql(&format!("SELECT count(*) {rows}"));
    let send = async |ids: std::ops::Range<u32>| {
        for id in ids {
            rig.webhook("/hook", &site, "OrderPaid", &json!({"id": id.to_string()})).await.expect(200);
        }
    };
    // These three are as version 0.1.0 left them, with no entry in the index.
    send(0..3).await;
    rig.cluster().sql(&format!("DELETE {INDEX}"));
    rig.advance(DAY);
    eventually(async || {
        rig.cluster()
            .sql("SELECT count(*) FROM wixgate_records WHERE key = '\\x08'::bytea || 'seen is indexed'")
            == "1"
    })
    .await;
    assert_eq!(count(INDEX), "3");

    // Each time that one of these 20 is opened, it is counted as unreadable.
    let old = rig.cluster().sql(&format!("SELECT string_agg(quote_literal(key), ',') {SEEN}"));
    send(3..23).await;
    rig.cluster().sql(&format!(
        "UPDATE wixgate_records SET value = 'x' WHERE key IN (SELECT key {SEEN}) AND key NOT IN ({old})"
    ));
    rig.advance(DAY + 2 * HOUR);
    eventually(async || count(SEEN) == "20").await;
    assert_eq!((count(INDEX), rig.metric("wixgate_unreadable_records_total").await), ("20".into(), 0.0));
    rig.advance(DAY);
    eventually(async || count(SEEN) == "0").await;
    assert_eq!((count(INDEX), rig.metric("wixgate_unreadable_records_total").await), ("0".into(), 20.0));
}

#[tokio::test]
async fn the_embedded_store_sweeps_seen_events_and_receipts() {
    let rig = Rig::start(&format!("{NO_JOBS}{}", HOOK.replace("none", "queue"))).await;
    let site = rig.install().await;
    rig.webhook("/hook", &site, "OrderPaid", &json!({})).await.expect(200);
    let holds = async |text| rig.command(&["store", "verify"]).await.expect(0).stdout.contains(text);
    eventually(async || holds("1 installation and 2 other records").await).await;
    rig.advance(3 * DAY);
    eventually(async || holds("1 installation and 0 other records").await).await;
}
