//! Rate limits. The rates are per minute, so that only the test's clock refills them.

use wixgate::sim::{Endpoint, Role};

use super::every_route;
use crate::harness::*;

const BEHIND_PROXY: &str = "[server]\ntrusted_proxies = ['127.0.0.1']";

async fn from(rig: &Rig, client: &str, target: &str) -> Reply {
    rig.request("GET", target).header("x-forwarded-for", client).fetch().await
}

#[tokio::test]
async fn a_client_over_its_limit_gets_429_and_others_do_not() {
    let rig = Rig::start_in_process(&format!("{BEHIND_PROXY}\n[limits]\nper_client = '1/m'")).await;
    from(&rig, "2001:db8::1", "/").await.expect(200);
    let refusal = from(&rig, "2001:db8::ffff:2", "/").await.refused(429, "rate_limited");
    assert!((1..=61).contains(&refusal.header("retry-after").unwrap().parse().unwrap()));
    from(&rig, "2001:db8:0:1::1", "/").await.expect(200);
    from(&rig, "2001:db8::1", "/_wix/health").await.expect(200);
    rig.advance(MINUTE);
    from(&rig, "2001:db8::1", "/").await.expect(200);
}

#[tokio::test]
async fn only_admitted_callers_spend_an_installations_limit() {
    let rig = Rig::start(&format!("[limits]\nper_instance = '1/m'\n{}", every_route())).await;
    let site = rig.install().await;
    let other = rig.install().await;
    rig.get(&rig.signed("/admin", &site, Role::Visitor)).await.expect(403);
    rig.request("GET", "/").header("x-wix-instance-id", &site).fetch().await.expect(401);
    rig.open(&site).await.expect(200);
    rig.open(&site).await.refused(429, "rate_limited");
    rig.open(&other).await.expect(200);
}

#[tokio::test]
async fn strangers_cannot_flood_wix_or_starve_a_refresh() {
    let rig = Rig::start_in_process(&format!(
        "{BEHIND_PROXY}\n[limits]\nwix_per_client = '1/m'\nwix_overall = '2/m'"
    ))
    .await;
    let site = rig.install().await;
    rig.finished(&site).await;
    rig.advance(HOUR);
    let state = parameter(rig.get("/_wix/install").await.location(), "state").unwrap();
    let asked = rig.sim.calls(Endpoint::TokenInfo);

    for (n, (client, allowed)) in
        [("192.0.2.1", true), ("192.0.2.1", false), ("192.0.2.2", true), ("192.0.2.3", false)]
            .into_iter()
            .enumerate()
    {
        let callback = from(&rig, client, &format!("/_wix/callback?code={n}&state={state}")).await;
        let token = rig
            .request("GET", "/")
            .header("x-forwarded-for", client)
            .header("authorization", format!("OAUTH2.{n}"))
            .fetch()
            .await;
        assert_eq!((callback.status, token.status), if allowed { (403, 401) } else { (429, 429) });
    }
    assert_eq!(
        (rig.sim.calls(Endpoint::CodeExchange), rig.sim.calls(Endpoint::TokenInfo)),
        (1 + 2, asked + 2)
    );
    for status in [403, 403, 429] {
        rig.open(&rig.sim.new_site()).await.expect(status);
    }
    rig.token(&site).await;
}

#[tokio::test]
async fn visitors_cannot_use_up_the_budget_of_the_owner_or_of_wix() {
    let rig = Rig::start(&format!("[limits]\nper_instance = '1/m'\n{}", every_route())).await;
    let site = rig.install().await;
    for role in [Role::Visitor, Role::Member, Role::Owner] {
        rig.get(&rig.signed("/", &site, role)).await.expect(200);
        rig.get(&rig.signed("/", &site, role)).await.refused(429, "rate_limited");
    }
    rig.webhook("/webhook", &site, "OrderPaid", &serde_json::json!({})).await.expect(200);
}

#[tokio::test]
async fn the_many_64s_of_one_ipv6_prefix_cannot_spend_everyones_budget() {
    let rig =
        Rig::start(&format!("{BEHIND_PROXY}\n[limits]\nwix_per_client = '1/m'\nwix_overall = '8/m'")).await;
    let state = parameter(rig.get("/_wix/install").await.location(), "state").unwrap();
    // First the /64s of one /56, which gets a half, and then the /56s of its /48, which gets three quarters.
    for (step, expected) in [(1, 4), (0x100, 6)] {
        for n in 1..20 {
            from(
                &rig,
                &format!("2001:db8:0:{:x}::1", n * step),
                &format!("/_wix/callback?code={step}-{n}&state={state}"),
            )
            .await;
        }
        assert_eq!(rig.sim.calls(Endpoint::CodeExchange), expected);
    }
    from(&rig, "2001:db8:1::1", &rig.consent(&rig.sim.new_site()).await).await.expect(302);
}
