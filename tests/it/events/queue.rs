//! Webhooks with `delivery = "queue"`.

use std::collections::HashSet;

use http::Response;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use wixgate::sim::Endpoint;

use super::{entity_event, hook};
use crate::harness::*;

on_both_stores!(
    wix_is_answered_while_the_backend_hangs_and_a_duplicate_is_dropped,
    an_event_is_retried_with_a_token_that_is_fresh_then,
    exhausted_events_are_kept_and_can_be_replayed_and_fill_the_queue,
    one_sites_failed_events_leave_room_for_others_and_can_expire,
    every_acknowledged_event_survives_a_kill_with_the_backend_down,
);

fn queued(more: &str) -> String {
    format!("{more}\n{}", hook("delivery = 'queue'"))
}

async fn send(rig: &Rig, site: &str, id: impl ToString) -> Reply {
    rig.webhook("/hook", site, "contact_created", &entity_event(id)).await
}

async fn emptied(rig: &Rig) {
    eventually(async || rig.metric("wixgate_queue_depth").await == 0.0).await;
}

fn event_ids(seen: &[Seen]) -> Vec<&str> {
    seen.iter().map(|seen| seen.header("x-wixgate-event-id").unwrap()).collect()
}

async fn wix_is_answered_while_the_backend_hangs_and_a_duplicate_is_dropped(store: Store) {
    let rig = Rig::start_on(store, &queued("[backend]\nheaders = { X-Secret = 'ours' }")).await;
    let site = rig.install().await;
    rig.backend.set_rule(|_| None);
    let jwt = rig.sim.webhook_jwt(&site, "contact_created", &entity_event("e-1"));
    let post = rig
        .request("POST", "/hook/contacts?a=%20")
        .header("x-custom", "kept")
        .header("x-wixgate-role", "owner");
    post.body(jwt.clone()).fetch().await.expect(200);

    let seen = &rig.backend.until(|seen| seen.len() == 1).await[0];
    rig.assert_token(seen, &site);
    assert_eq!(
        (seen.method.as_str(), seen.target.as_str(), &seen.body),
        ("POST", "/hook/contacts?a=%20", &jwt)
    );
    assert_eq!(
        ["x-custom", "x-secret", "x-wixgate-role"].map(|name| seen.header(name).unwrap()),
        ["kept", "ours", "wix"]
    );
    rig.advance(MINUTE / 20);
    assert!(rig.metric("wixgate_queue_age_seconds").await >= 3.0);

    rig.backend.set_status(204);
    emptied(&rig).await;
    // Wix's retry, signed afresh.
    rig.advance(40 * HOUR);
    send(&rig, &site, "e-1").await.expect(200);
    send(&rig, &site, "e-2").await.expect(200);
    emptied(&rig).await;
    assert_eq!(event_ids(&rig.backend.seen()), ["e-1", "e-2"]);
}

async fn an_event_is_retried_with_a_token_that_is_fresh_then(store: Store) {
    let rig = Rig::start_on(store, &queued("")).await;
    let site = rig.install().await;
    rig.backend.set_status(500);
    send(&rig, &site, 1).await.expect(200);
    eventually(async || rig.metric("wixgate_jobs_total{kind=\"deliver\",outcome=\"failed\"}").await >= 1.0)
        .await;
    let first = rig.assert_token(&rig.backend.seen()[0], &site);
    rig.advance(HOUR);
    rig.backend.set_rule(move |seen| {
        Some(Response::builder().status(if seen.header("authorization") == Some(&first) { 401 } else { 200 }))
    });
    emptied(&rig).await;
    rig.assert_token(rig.backend.seen().last().unwrap(), &site);
}

async fn exhausted_events_are_kept_and_can_be_replayed_and_fill_the_queue(store: Store) {
    let rig = Rig::start_on(store, &queued("[webhooks]\nmax_attempts = 2\nqueue_size = 6")).await;
    let site = rig.install().await;
    rig.backend.set_status(302);
    for id in 0..3 {
        send(&rig, &site, id).await.expect(200);
    }
    assert!(send(&rig, &site, 3).await.refused(503, "queue_full").header("retry-after").is_some());
    send(&rig, &site, 0).await.expect(200);
    eventually(async || rig.metric("wixgate_queue_failed").await == 3.0).await;
    assert_eq!(rig.backend.seen().len(), 6);
    send(&rig, &site, 3).await.refused(503, "queue_full");

    rig.command(&["webhooks", "list"])
        .await
        .expect(0)
        .says("the backend answered 302")
        .says("3 failed webhooks");
    let failed = rig.command(&["webhooks", "list", "--json"]).await.json()["webhooks"].take();
    assert_eq!(rig.internal("GET", "/v1/webhooks/failed").fetch().await.json()["webhooks"], failed);
    let id = |n: usize| failed[n]["id"].as_str().unwrap();
    rig.command(&["webhooks", "show", id(0)]).await.expect(0).says(&site).says("eyJ");
    rig.command(&["webhooks", "discard", id(0)]).await.expect(0).says("Deleted 1 webhook.");
    rig.command(&["webhooks", "replay", id(0)]).await.expect(1).says("no failed webhook");

    rig.backend.set_status(200);
    rig.internal("POST", &format!("/v1/webhooks/failed/{}/replay", id(1))).fetch().await.expect(200);
    assert_eq!(rig.command(&["webhooks", "replay", "--all", "--json"]).await.json(), json!({"replayed": 1}));
    emptied(&rig).await;
    let replayed: HashSet<_> = event_ids(&rig.backend.seen()[6..]).into_iter().map(|id| json!(id)).collect();
    assert_eq!(replayed, HashSet::from([failed[1]["event_id"].clone(), failed[2]["event_id"].clone()]));
    send(&rig, &site, 3).await.expect(200);
}

async fn every_acknowledged_event_survives_a_kill_with_the_backend_down(store: Store) {
    const EVENTS: usize = 1000;
    let mut rig = Rig::start_binary(store, &queued("[backend]\nurl = 'unix:nobody-listens'")).await;
    let sites = [rig.install().await, rig.install().await, rig.install().await];
    let mut acknowledged = HashSet::new();
    let mut killed = false;
    let mut under_way = JoinSet::new();
    let mut ids = 0..EVENTS;
    loop {
        for id in ids.by_ref().take(16 - under_way.len()) {
            let request = rig.request("POST", "/hook").body(rig.sim.webhook_jwt(
                &sites[id % 3],
                "x",
                &entity_event(id),
            ));
            under_way.spawn(async move {
                request.send().await.is_ok_and(|reply| reply.status() == 200).then(|| id.to_string())
            });
        }
        let Some(answer) = under_way.join_next().await else { break };
        acknowledged.extend(answer.unwrap());
        if acknowledged.len() == EVENTS / 2 && !std::mem::replace(&mut killed, true) {
            rig.process().kill();
            rig.run_binary().await;
        }
    }
    assert!(acknowledged.len() >= EVENTS - 16);
    rig.process().kill();

    rig.configure(&format!("[backend]\nurl = '{}'", rig.backend.url));
    rig.advance(HOUR);
    rig.run().await;
    emptied(&rig).await;
    let seen = rig.backend.seen();
    let delivered: HashSet<_> = event_ids(&seen).into_iter().map(str::to_owned).collect();
    assert_eq!(acknowledged.difference(&delivered).count(), 0);
    assert_eq!(delivered.len(), seen.len());
    for (seen, id) in seen.iter().zip(event_ids(&seen)) {
        rig.assert_token(seen, &sites[id.parse::<usize>().unwrap() % 3]);
    }
}

#[tokio::test]
async fn one_installation_whose_deliveries_hang_holds_up_no_other() {
    let rig = Rig::start(&queued("[backend]\ntimeout = '1h'")).await;
    let stuck = rig.install().await;
    let other = rig.install().await;
    let hanging = stuck.clone();
    rig.backend
        .set_rule(move |seen| (seen.header("x-wix-instance-id") != Some(&hanging)).then(Response::builder));
    for id in 0..100 {
        send(&rig, &stuck, id).await.expect(200);
    }
    send(&rig, &other, "last").await.expect(200);
    rig.backend.until(|seen| event_ids(seen).contains(&"last")).await;
    rig.backend.set_status(200);
    emptied(&rig).await;
    assert_eq!(rig.backend.seen().len(), 101);
}

#[tokio::test]
async fn events_without_an_id_are_duplicates_only_if_they_are_the_same_jwt() {
    let rig = Rig::start(&queued("")).await;
    let site = rig.install().await;
    let first = rig.sim.webhook_jwt(&site, "PaidPlanPurchased", &json!({}));
    rig.advance(MINUTE);
    for jwt in [&first, &first, &rig.sim.webhook_jwt(&site, "PaidPlanPurchased", &json!({}))] {
        rig.request("POST", "/hook").body(jwt.clone()).fetch().await.expect(200);
    }
    emptied(&rig).await;
    assert_eq!(rig.backend.seen().len(), 2);
}

#[tokio::test]
async fn an_event_waits_out_a_short_outage_for_its_token_but_not_a_refusal_or_a_long_one() {
    let rig = Rig::start(&queued("")).await;
    let site = rig.install().await;
    let never_installed = rig.sim.new_site();
    send(&rig, &never_installed, "refused").await.expect(200);
    emptied(&rig).await;

    rig.advance(HOUR);
    rig.sim.set_outage(true);
    send(&rig, &site, "waiting").await.expect(200);
    eventually(async || rig.metric("wixgate_jobs_total{kind=\"deliver\",outcome=\"failed\"}").await >= 1.0)
        .await;
    assert_eq!(rig.backend.seen().len(), 1);
    rig.advance(16 * MINUTE);
    emptied(&rig).await;
    let seen = rig.backend.seen();
    assert_eq!(event_ids(&seen), ["refused", "waiting"]);
    assert!(seen.iter().all(|seen| seen.header("authorization").is_none()));
}

async fn one_sites_failed_events_leave_room_for_others_and_can_expire(store: Store) {
    let rig =
        Rig::start_on(store, &queued("[webhooks]\nmax_attempts = 1\nqueue_size = 8\nkeep_failed = '2d'"))
            .await;
    rig.backend.set_status(500);
    let mut sites = Vec::new();
    let mut taken = 0.0;
    for share in [4, 2, 1, 1, 0] {
        let site = rig.install().await;
        for id in 0..share {
            send(&rig, &site, id).await.expect(200);
            taken += 1.0;
            eventually(async || rig.metric("wixgate_queue_failed").await == taken).await;
        }
        send(&rig, &site, share).await.refused(503, "queue_full");
        sites.push(site);
    }
    rig.advance(2 * DAY + MINUTE);
    eventually(async || rig.metric("wixgate_queue_failed").await == 0.0).await;
    eventually(async || send(&rig, &sites[0], "later").await.status == 200).await;
}

#[tokio::test]
async fn a_routes_timeout_applies_to_queued_deliveries() {
    let route = hook("delivery = 'queue'\ntimeout = '50ms'");
    let rig = Rig::start(&format!("[webhooks]\nmax_attempts = 1\n[backend]\ntimeout = '1h'\n{route}")).await;
    let site = rig.install().await;
    rig.backend.set_rule(|_| None);
    send(&rig, &site, 1).await.expect(200);
    eventually(async || rig.metric("wixgate_queue_failed").await == 1.0).await;
}

#[tokio::test]
async fn a_delivery_waits_for_a_backend_that_is_restarting_as_a_request_does() {
    let backend = "[backend]\nurl = 'unix:app.sock'\nconnect_timeout = '5m'";
    let rig = Rig::start(&queued(&format!("[webhooks]\nmax_attempts = 1\n{backend}"))).await;
    let site = rig.install().await;
    rig.advance(HOUR);
    let calls = rig.sim.calls(Endpoint::RefreshGrant);
    send(&rig, &site, 1).await.expect(200);
    // The delivery gets its token and then connects, while these requests pass.
    soon(rig.sim.wait_for_calls(Endpoint::RefreshGrant, calls + 1)).await;
    for _ in 0..20 {
        assert_eq!(rig.metric("wixgate_queue_failed").await, 0.0);
    }
    let listener = tokio::net::UnixListener::bind(rig.directory.path().join("app.sock")).unwrap();
    let (mut backend, _) = soon(listener.accept()).await.unwrap();
    let mut start = [0; 10];
    backend.read_exact(&mut start).await.unwrap();
    assert_eq!(&start, b"POST /hook");
}
