//! `sites.lookup`: what the backend is told of the site, and when Wix is asked.

use futures_util::future::join_all;
use wixgate::sim::{Fault, PlanChange};

use super::*;

on_both_stores!(
    every_kind_of_call_has_the_plan_and_one_lookup_serves_them_all,
    a_plan_event_reaches_the_backend_with_the_new_plan,
    the_last_answer_outlasts_a_restart_and_an_outage,
);

async fn every_kind_of_call_has_the_plan_and_one_lookup_serves_them_all(store: Store) {
    let rig = Rig::start_on(store, &config("")).await;
    let site = site_with(&rig, Some("pro"));
    for reply in join_all((0..20).map(|_| tagged(&rig, "/", &site))).await {
        assert_eq!(plan(&reply), "pro");
    }
    rig.get(&rig.signed("/", &site, Role::Visitor)).await.expect(200);
    plugin_call(&rig, "/plugin", &site).await.expect(200);
    for path in ["/hook", "/queue"] {
        rig.webhook(path, &site, "OrderPaid", &json!({})).await.expect(200);
    }
    for seen in rig.backend.until(|seen| seen.len() == 24).await {
        assert_eq!(seen.header("x-wixgate-plan"), Some("pro"), "{}", seen.target);
        assert_eq!(seen.header("x-wixgate-site-id"), Some(&*rig.sim.site_id(&site)));
        assert_eq!(seen.header("x-wixgate-origin-instance-id"), None);
    }
    assert_eq!(lookups(&rig, &site), 1);

    let copy = rig.sim.clone_site(&site);
    let seen = rig.open(&copy).await.seen();
    assert_eq!(seen.header("x-wixgate-origin-instance-id"), Some(&*site));
    assert_eq!(seen.header("x-wixgate-plan"), None);
}

async fn a_plan_event_reaches_the_backend_with_the_new_plan(store: Store) {
    let rig = Rig::start_on(store, &config("")).await;
    for path in ["/hook", "/queue"] {
        let site = site_with(&rig, None);
        assert_eq!(plan(&tagged(&rig, "/", &site).await), "none");
        for (change, expected) in [
            (PlanChange::StartTrial("pro".into()), "pro"),
            (PlanChange::ConvertTrial, "pro"),
            (PlanChange::Buy("business".into()), "business"),
            (PlanChange::Cancel, "business"),
            (PlanChange::Reactivate, "business"),
            (PlanChange::Transfer, "business"),
        ] {
            rig.advance(SECOND);
            let asked = lookups(&rig, &site);
            let delivered = rig.backend.seen().len();
            let event = rig.sim.change_plan(&site, change).unwrap().unwrap();
            rig.webhook(path, &site, event.event_type, &event.data).await.expect(200);
            let seen = rig.backend.until(|seen| seen.len() > delivered).await.pop().unwrap();
            assert_eq!(seen.header("x-wixgate-plan"), Some(expected), "{path} {}", event.event_type);
            assert!(lookups(&rig, &site) > asked, "{}", event.event_type);
        }
    }
}

async fn the_last_answer_outlasts_a_restart_and_an_outage(store: Store) {
    let mut rig = Rig::start_on(store, &config("")).await;
    let site = site_with(&rig, Some("pro"));
    assert_eq!(plan(&tagged(&rig, "/", &site).await), "pro");
    rig.restart().await;
    assert_eq!((plan(&tagged(&rig, "/", &site).await), lookups(&rig, &site)), ("pro".into(), 1));

    rig.sim.on(Endpoint::Instance).fail(Fault::Status(503));
    rig.restart().await;
    rig.advance(DAY);
    assert_eq!(plan(&rig.webhook("/hook", &site, "PaidPlanChanged", &json!({})).await), "pro");
    assert_eq!(plan(&tagged(&rig, "/", &site).await), "pro");
}

#[tokio::test]
async fn with_the_lookup_off_wix_is_never_asked_until_a_reload_turns_it_on() {
    let mut rig = Rig::start(&config("").replace("lookup = true", "")).await;
    let site = site_with(&rig, Some("pro"));
    let seen = rig.open(&site).await.seen();
    assert_eq!((seen.header("x-wixgate-plan"), seen.header("x-wixgate-site-id")), (Some("pro"), None));
    assert_eq!(plan(&rig.webhook("/hook", &site, "PaidPlanPurchased", &json!({})).await), "none");
    assert_eq!(lookups(&rig, &site), 0);
    rig.reload("[sites]\nlookup = true").await.unwrap();
    assert_eq!(plan(&tagged(&rig, "/", &site).await), "pro");
}

#[tokio::test]
async fn a_period_that_ends_with_no_event_is_noticed_after_max_age_and_only_for_sites_in_use() {
    let rig = Rig::start(&config("")).await;
    let [site, idle] = [(); 2].map(|()| site_with(&rig, Some("pro")));
    let open_dashboard = rig.signed("/", &site, Role::Owner);
    rig.open(&idle).await.expect(200);
    assert_eq!(plan(&rig.get(&open_dashboard).await), "pro");
    rig.sim.change_plan(&site, PlanChange::EndPeriod).unwrap();
    rig.advance(8 * MINUTE);
    assert_eq!((plan(&rig.get(&open_dashboard).await), lookups(&rig, &site)), ("pro".into(), 1));
    rig.advance(2 * MINUTE);
    eventually(async || plan(&rig.get(&open_dashboard).await) == "none").await;
    assert_eq!([&site, &idle].map(|site| lookups(&rig, site)), [2, 1]);
}

#[tokio::test]
async fn an_idle_sites_request_waits_for_its_token_and_not_for_its_plan() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, Some("pro"));
    rig.open(&site).await.expect(200);
    rig.advance(DAY);
    rig.sim.set_plan(&site, None);
    // Wix would answer at once, so a request that had waited would have the new plan.
    assert_eq!(plan(&tagged(&rig, "/", &site).await), "pro");
    eventually(async || plan(&tagged(&rig, "/", &site).await) == "none").await;
    assert_eq!(rig.sim.calls_for(Endpoint::Renewal, &site), 2, "the request and the lookup share a token");
}

#[tokio::test]
async fn an_idle_sites_page_does_not_wait_for_its_token_and_then_for_a_changed_plan() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, Some("pro"));
    rig.open(&site).await.expect(200);
    rig.advance(DAY);
    rig.sim.set_plan(&site, Some("business"));
    // Wix would answer at once, so a request that had waited would have the new plan.
    assert_eq!(plan(&rig.open(&site).await), "pro");
    assert_eq!(plan(&rig.open(&site).await), "business");
    assert_eq!(lookups(&rig, &site), 2);
}

#[tokio::test]
async fn an_owner_who_has_just_paid_waits_for_the_plan_and_a_new_token_at_the_same_time() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, None);
    tagged(&rig, "/", &site).await.expect(200);
    rig.advance(MINUTE);
    rig.sim.set_plan(&site, Some("pro"));
    let gates = [Endpoint::Instance, Endpoint::Renewal].map(|endpoint| rig.sim.on(endpoint).hold());
    let release_once_both_are_asked = async {
        for gate in &gates {
            soon(gate.wait_held(1)).await;
        }
        gates.iter().for_each(|gate| gate.release());
    };
    let (reply, ()) = tokio::join!(rig.open(&site), release_once_both_are_asked);
    assert_eq!(plan(&reply), "pro");
    assert_eq!(rig.sim.calls_for(Endpoint::Renewal, &site), 2);
}

#[tokio::test]
async fn an_event_or_a_newer_signed_instance_is_a_reason_to_ask_and_is_not_believed() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, None);
    assert_eq!(plan(&rig.open(&site).await), "none");
    rig.advance(SECOND);
    let claimed = json!({"vendorProductId": "pro"});
    assert_eq!(plan(&rig.webhook("/hook", &site, "PaidPlanPurchased", &claimed).await), "none");

    // Wix's API was only late, and it is asked once more.
    rig.sim.set_plan(&site, Some("pro"));
    rig.advance(MINUTE);
    eventually(async || plan(&tagged(&rig, "/", &site).await) == "pro").await;

    rig.sim.set_plan(&site, Some("business"));
    rig.advance(SECOND);
    assert_eq!((plan(&rig.open(&site).await), lookups(&rig, &site)), ("business".into(), 4));

    rig.advance(10 * SECOND);
    let mut claims = rig.sim.instance_claims(&site, Role::Visitor);
    claims["vendorProductId"] = "gold".into();
    claims["signDate"] = (jiff::Timestamp::now() + 4 * MINUTE).to_string().into();
    let target = format!("/?instance={}", rig.sim.sign_instance(&claims, rig.sim.app_secret()));
    for reply in join_all((0..10).map(|_| rig.get(&target))).await {
        assert_eq!(plan(&reply), "business");
    }
    assert_eq!(lookups(&rig, &site), 5);
}

#[tokio::test]
async fn a_lookup_that_fails_or_hangs_fails_no_request() {
    let rig = Rig::start(&config("")).await;
    for fault in [Fault::Status(500), Fault::Status(401), Fault::Malformed200, Fault::Drop] {
        let site = site_with(&rig, Some("pro"));
        rig.sim.on(Endpoint::Instance).instance(&site).fail(fault);
        assert_eq!(plan(&tagged(&rig, "/", &site).await), "none");
        assert_eq!(plan(&rig.open(&site).await), "pro");
    }
    let site = site_with(&rig, Some("pro"));
    let gate = rig.sim.on(Endpoint::Instance).hold();
    assert_eq!(plan(&rig.webhook("/hook", &site, "PaidPlanPurchased", &json!({})).await), "none");
    assert_eq!(plan(&rig.open(&site).await), "pro");
    gate.release();
    eventually(async || plan(&tagged(&rig, "/", &site).await) == "pro").await;
}

#[tokio::test]
async fn a_429_pauses_lookups_and_a_revoked_token_is_replaced() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, Some("pro"));
    rig.sim.on(Endpoint::Instance).times(1).fail(Fault::RetryAfter(429, 120));
    tagged(&rig, "/", &site).await.expect(200);
    rig.advance(MINUTE);
    rig.webhook("/hook", &site, "PaidPlanPurchased", &json!({})).await.expect(200);
    assert_eq!(lookups(&rig, &site), 1);
    rig.advance(MINUTE);
    rig.sim.revoke_access_tokens(&site);
    eventually(async || plan(&tagged(&rig, "/", &site).await) == "pro").await;
    assert_eq!(rig.sim.calls(Endpoint::Instance), 3);
}

#[tokio::test]
async fn an_event_that_comes_during_a_lookup_gets_a_later_answer() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, None);
    let gate = rig.sim.on(Endpoint::Instance).times(1).after_acting().hold();
    tagged(&rig, "/", &site).await.expect(200);
    soon(gate.wait_held(1)).await;
    rig.sim.set_plan(&site, Some("pro"));
    rig.advance(SECOND);
    rig.webhook("/queue", &site, "PaidPlanPurchased", &json!({})).await.expect(200);
    gate.release();
    assert_eq!(rig.backend.until(|seen| seen.len() == 2).await[1].header("x-wixgate-plan"), Some("pro"));
}

#[tokio::test]
async fn a_queued_plan_event_waits_for_wix_to_answer_again() {
    let rig = Rig::start(&config("")).await;
    let site = site_with(&rig, None);
    tagged(&rig, "/", &site).await.expect(200);
    rig.sim.set_plan(&site, Some("pro"));
    rig.advance(SECOND);
    rig.sim.on(Endpoint::Instance).fail(Fault::Status(503));
    rig.webhook("/queue", &site, "PaidPlanPurchased", &json!({})).await.expect(200);
    rig.webhook("/queue", &site, "OrderPaid", &json!({})).await.expect(200);
    let delivered = async |count| {
        eventually(async || {
            rig.advance(SECOND / 10);
            rig.backend.seen().len() == count
        })
        .await;
        rig.backend.seen().pop().unwrap()
    };
    assert_eq!(delivered(2).await.header("x-wixgate-event"), Some("OrderPaid"));
    rig.sim.clear_faults();
    assert_eq!(delivered(3).await.header("x-wixgate-plan"), Some("pro"));
}

#[tokio::test]
async fn an_install_looks_the_site_up_before_its_first_request() {
    let rig = Rig::start(&config("")).await;
    let site = rig.install().await;
    soon(rig.sim.wait_for_calls(Endpoint::Instance, 1)).await;
    assert!(rig.open(&site).await.seen().header("x-wixgate-site-id").is_some());
    assert_eq!(lookups(&rig, &site), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_share_one_lookup_and_tell_each_other_of_a_change() {
    let rig = Rig::start_on(Store::Postgres, &config("")).await;
    let other = rig.another().await.unwrap();
    let site = site_with(&rig, Some("pro"));
    let open_dashboard = rig.signed("/", &site, Role::Owner);
    let get = async |replica| rig.http.get(format!("http://{replica}{open_dashboard}")).fetch().await;
    for reply in join_all([rig.address(), other.address()].repeat(10).into_iter().map(get)).await {
        assert!(reply.seen().header("x-wixgate-site-id").is_some());
    }
    assert_eq!(lookups(&rig, &site), 1);

    rig.advance(SECOND);
    let event = rig.sim.change_plan(&site, PlanChange::Buy("business".into())).unwrap().unwrap();
    rig.webhook("/hook", &site, event.event_type, &event.data).await.expect(200);
    eventually(async || plan(&get(other.address()).await) == "business").await;
    assert_eq!(lookups(&rig, &site), 2);

    rig.cluster().stop();
    rig.sim.set_plan(&site, None);
    rig.advance(HOUR);
    eventually(async || plan(&get(rig.address()).await) == "none").await;
}
