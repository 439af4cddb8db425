//! Calls to Wix through `/wix/`.

use std::time::Duration;

use tokio::task::JoinSet;
use wixgate::sim::{Endpoint, Fault};

use crate::harness::*;

async fn installed(toml: &str) -> (Rig, String) {
    let rig =
        Rig::start(&format!("[install]\nfinish = 'manual'\n[tokens]\nprefix = 'Bearer '\n{toml}")).await;
    let site = rig.install().await;
    (rig, site)
}

fn call(rig: &Rig, site: &str, method: &str, path: &str) -> reqwest::RequestBuilder {
    rig.internal(method, path).header("x-wix-instance-id", site)
}

#[tokio::test]
async fn a_call_goes_to_api_url_with_the_bare_token_and_without_our_key() {
    let (rig, site) = installed("").await;
    let request = call(&rig, &site, "PATCH", "/wix/echo/a%2Fb?x=%20&y").header("host", &rig.backend.url[7..]);
    let echo = request
        .header("authorization", "mine")
        .header("wix-site-id", "s")
        .body("hello")
        .fetch()
        .await
        .expect(200)
        .json();
    assert_eq!(
        [&echo["instance_id"], &echo["method"], &echo["target"]],
        [site.as_str(), "PATCH", "/echo/a%2Fb?x=%20&y"]
    );
    assert_eq!(
        (echo["body_length"].as_u64(), echo["headers"]["host"].as_str()),
        (Some(5), Some(&rig.sim.url()[7..]))
    );
    let mut names: Vec<_> = echo["headers"].as_object().unwrap().keys().collect();
    names.sort();
    assert_eq!(names, ["accept", "authorization", "content-length", "host", "wix-site-id"]);
}

#[tokio::test]
async fn no_path_leads_to_another_host_and_no_redirect_is_followed() {
    let (rig, site) = installed("").await;
    for path in [
        format!("/wix//{}/", &rig.backend.url[7..]),
        format!("/wix/@{}", &rig.backend.url[7..]),
        format!("/wix/{}", rig.backend.url),
    ] {
        assert!(
            call(&rig, &site, "GET", &path).fetch().await.expect(404).header("x-wix-request-id").is_some()
        );
    }
    call(&rig, &site, "GET", "/wix/a/..%2fb").fetch().await.refused(400, "bad_path");
    call(&rig, &site, "TRACE", "/wix/echo").fetch().await.refused(405, "method_not_allowed");
    rig.internal("GET", "/wix/echo").fetch().await.refused(400, "bad_request");
    rig.sim.on(Endpoint::Echo).fail(Fault::Redirect);
    call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(307);
    assert_eq!((rig.backend.seen().len(), rig.sim.calls(Endpoint::Redirected)), (0, 0));
}

#[tokio::test]
async fn a_401_is_retried_once_with_a_new_token_if_the_body_can_be_sent_again() {
    let (rig, site) = installed("[limits]\nbody_size = '8KiB'").await;
    let post =
        async |size: usize| call(&rig, &site, "POST", "/wix/echo").body("x".repeat(size)).fetch().await;
    rig.sim.revoke_access_tokens(&site);
    assert_eq!(post(8192).await.expect(200).json()["body_length"], 8192);
    assert_eq!((rig.sim.calls(Endpoint::Echo), rig.sim.calls(Endpoint::Renewal)), (2, 1));

    rig.advance(MINUTE);
    rig.sim.revoke_access_tokens(&site);
    post(500_000).await.expect(401);
    assert_eq!(post(500_000).await.expect(200).json()["body_length"], 500_000);
    assert_eq!((rig.sim.calls(Endpoint::Echo), rig.sim.calls(Endpoint::Renewal)), (4, 2));
}

#[tokio::test]
async fn a_stream_of_401s_is_one_refresh_and_wixs_errors_pass_through() {
    let (rig, site) = installed("").await;
    rig.sim.on(Endpoint::Echo).times(11).fail(Fault::Status(401));
    for _ in 0..10 {
        let reply = call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(401);
        assert!(reply.header("x-wix-request-id").is_some() && reply.header("x-wixgate-error").is_none());
    }
    assert_eq!(rig.sim.calls(Endpoint::Renewal), 1);

    rig.sim.on(Endpoint::Echo).times(1).fail(Fault::RetryAfter(429, 7));
    let reply = call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(429);
    assert!(reply.header("retry-after") == Some("7") && reply.text().contains("simulated fault"));
    rig.sim.on(Endpoint::Echo).fail(Fault::Drop);
    call(&rig, &site, "POST", "/wix/echo").fetch().await.refused(503, "wix_unavailable");
}

#[tokio::test]
async fn calls_over_the_rate_wait_their_turn_and_all_arrive() {
    let (rig, site) = installed("[limits]\nwix_per_instance = '50/s'").await;
    let mut calls = JoinSet::new();
    for _ in 0..60 {
        calls.spawn(call(&rig, &site, "POST", "/wix/echo").body("hello").send());
    }
    for reply in soon(calls.join_all()).await {
        assert_eq!(reply.unwrap().status(), 200);
    }
    assert_eq!(rig.sim.calls(Endpoint::Echo), 60);
}

#[tokio::test]
async fn a_call_that_would_wait_too_long_gets_429_and_other_installations_do_not_wait() {
    let (rig, site) = installed("[limits]\nwix_per_instance = '1/m'").await;
    let other = rig.install().await;
    call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(200);
    let mut calls = JoinSet::new();
    for _ in 0..3 {
        calls.spawn(call(&rig, &site, "GET", "/wix/echo").send());
    }
    let refused = soon(calls.join_next()).await.unwrap().unwrap().unwrap();
    assert_eq!(refused.status(), 429);
    assert_eq!(refused.headers()["retry-after"], "123");
    call(&rig, &other, "GET", "/wix/echo").fetch().await.expect(200);
    assert_eq!((calls.len(), rig.sim.calls_for(Endpoint::Echo, &site)), (2, 1));
}

#[tokio::test]
async fn a_429_from_wix_pauses_that_installation_only_if_the_limit_is_on() {
    for (limit, status, calls) in [("200/m", 429, 1), ("off", 200, 2)] {
        let (rig, site) = installed(&format!("[limits]\nwix_per_instance = '{limit}'")).await;
        let other = rig.install().await;
        rig.sim.on(Endpoint::Echo).times(1).fail(Fault::RetryAfter(429, 600));
        let from_wix = call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(429);
        assert_eq!((from_wix.header("retry-after"), from_wix.header("x-wixgate-error")), (Some("600"), None));
        call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(status);
        assert_eq!(rig.sim.calls(Endpoint::Echo), calls);
        call(&rig, &other, "GET", "/wix/echo").fetch().await.expect(200);
        rig.advance(Duration::from_secs(600));
        call(&rig, &site, "GET", "/wix/echo").fetch().await.expect(200);
    }
}

#[tokio::test]
async fn jobs_give_way_to_people_once_wix_throttles_token_requests() {
    let rig = Rig::start("").await;
    let sites = rig.import(3).await;
    let before = rig.sim.calls(Endpoint::Renewal);
    rig.sim.on(Endpoint::Renewal).times(1).fail(Fault::RetryAfter(429, 600));
    for site in &sites {
        let reply = call(&rig, site, "GET", "/wix/echo").fetch().await.refused(503, "wix_unavailable");
        assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() > 500);
        rig.internal("GET", &format!("/v1/installs/{site}/token")).fetch().await.expect(503);
    }
    assert_eq!(rig.sim.calls(Endpoint::Renewal), before + 1);

    // The first site is the one for which the job got the 429.
    for site in &sites[..2] {
        rig.token(site).await;
        call(&rig, site, "GET", "/wix/echo").fetch().await.expect(200);
    }
    rig.advance(Duration::from_secs(600));
    call(&rig, &sites[2], "GET", "/wix/echo").fetch().await.expect(200);
}

#[tokio::test]
async fn an_owner_who_joined_a_jobs_throttled_request_gets_a_token() {
    const MISSES: &str = "wixgate_token_cache_lookups_total{result=\"miss\"}";
    let rig = Rig::start("").await;
    let site = rig.import(1).await.remove(0);
    let gate = rig.sim.on(Endpoint::Renewal).times(1).hold();
    rig.sim.on(Endpoint::Renewal).times(1).fail(Fault::RetryAfter(429, 600));
    let job = tokio::spawn(call(&rig, &site, "GET", "/wix/echo").send());
    soon(gate.wait_held(1)).await;
    let release_once_joined = async {
        eventually(async || rig.metric(MISSES).await == 2.0).await;
        gate.release();
    };
    tokio::join!(rig.token(&site), release_once_joined);
    assert_eq!(job.await.unwrap().unwrap().status(), 503);
}
