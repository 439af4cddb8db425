//! The internal listener's own routes.

use serde_json::json;
use wixgate::sim::{Endpoint, Fault};

use crate::harness::*;

on_both_stores!(installations_are_listed_in_pages_shown_and_removed);

async fn installations_are_listed_in_pages_shown_and_removed(store: Store) {
    let rig = Rig::start_on(store, "").await;
    let mut sites = Vec::new();
    for _ in 0..5 {
        sites.push(rig.install().await);
    }
    sites.sort();
    let mut listed = Vec::new();
    let mut query = String::new();
    for size in [2, 2, 1] {
        let page =
            rig.internal("GET", &format!("/v1/installs?limit=2{query}")).fetch().await.expect(200).json();
        listed.extend(
            page["installs"]
                .as_array()
                .unwrap()
                .iter()
                .map(|install| install["instance_id"].as_str().unwrap().to_owned()),
        );
        assert_eq!(page["next"].is_null(), size == 1);
        query = format!("&after={}", page["next"].as_str().unwrap_or_default());
    }
    assert_eq!(listed, sites);

    let path = format!("/v1/installs/{}", sites[0]);
    assert_eq!(rig.record(&sites[0].to_uppercase()).await["status"], "active");
    rig.finished(&sites[0]).await;
    rig.open(&sites[0]).await.expect(200);
    rig.sim.uninstall(&sites[0]);
    rig.internal("DELETE", &path).fetch().await.expect(200);
    rig.open(&sites[0]).await.refused(403, "token_refused");
    for method in ["GET", "DELETE"] {
        rig.internal(method, &path).fetch().await.refused(404, "not_found");
    }
    assert_eq!(rig.metric("wixgate_installations").await, 4.0);
}

#[tokio::test]
async fn only_health_and_metrics_answer_without_the_key_and_the_public_listener_has_none_of_it() {
    let rig = Rig::start("[access]\ntag_keys = ['a-key-for-tags-only']").await;
    let site = rig.install().await;
    let bare = |path: &str| {
        rig.http.get(format!("http://{}{path}", rig.internal_address())).header("x-wix-instance-id", &site)
    };
    for path in ["/healthz", "/readyz", "/metrics"] {
        bare(path).fetch().await.expect(200);
    }
    let token = format!("/v1/installs/{site}/token");
    for path in ["/v1/installs", &token, "/wix/echo", "/v1/auth", "/v1/webhooks/failed", "/nothing"] {
        bare(path).fetch().await.refused(401, "invalid_key");
        for key in ["", &INTERNAL_KEY[1..], &format!("{INTERNAL_KEY}x"), "a-key-for-tags-only"] {
            bare(path).header("x-wixgate-key", key).fetch().await.refused(401, "invalid_key");
        }
    }
    let seen = rig.request("GET", &token).header("x-wixgate-key", INTERNAL_KEY).fetch().await.seen();
    assert_eq!((seen.target, seen.headers.iter().any(|(name, _)| name == "authorization")), (token, false));
}

#[tokio::test]
async fn background_work_gets_the_same_bare_token_as_requests() {
    let rig = Rig::start("[tokens]\nprefix = 'Bearer '").await;
    let site = rig.install().await;
    let reply = rig.internal("GET", &format!("/v1/installs/{site}/token")).fetch().await.expect(200);
    let token = reply.json();
    let seen = rig.open(&site).await.seen();
    assert_eq!(
        seen.header("authorization"),
        Some(format!("Bearer {}", token["access_token"].as_str().unwrap()).as_str())
    );
    assert_eq!(seen.header("x-wixgate-token-expires"), Some(token["expires_at"].to_string().as_str()));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    rig.internal("GET", &format!("/v1/installs/{}/token", rig.sim.new_site()))
        .fetch()
        .await
        .refused(403, "token_refused");
}

#[tokio::test]
async fn a_finish_that_wix_cannot_take_now_is_kept_as_a_job() {
    let rig = Rig::start("[install]\nfinish = 'manual'").await;
    let site = rig.install().await;
    rig.internal("POST", &format!("/v1/installs/{site}/finish")).fetch().await.expect(200);
    rig.sim.on(Endpoint::BiEvent).times(1).fail(Fault::Status(503));
    let reply = rig.internal("POST", &format!("/v1/installs/{site}/finish")).fetch().await.expect(202);
    assert_eq!(reply.json()["finished"], json!(false));
    soon(rig.sim.wait_for_calls(Endpoint::BiEvent, 3)).await;
}

#[tokio::test]
async fn malformed_calls_are_named() {
    let rig = Rig::start("").await;
    let site = rig.sim.new_site();
    for (method, path, status, code) in [
        ("GET", "/v1/installs/7", 400, "bad_request"),
        ("GET", "/v1/installs?limit=0", 400, "bad_request"),
        ("GET", "/v1/installs?after=x", 400, "bad_request"),
        ("DELETE", "/v1/installs", 405, "method_not_allowed"),
        ("GET", &format!("/v1/installs/{site}/finish"), 405, "method_not_allowed"),
        ("GET", "/v2/installs", 404, "not_found"),
    ] {
        rig.internal(method, path).fetch().await.refused(status, code);
    }
}
