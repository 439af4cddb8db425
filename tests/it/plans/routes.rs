//! Routes with `plans`.

use wixgate::sim::{Fault, PlanChange};

use super::*;

const BY_PLAN: &str = "[[route]]\npath = '/reports'\naccess = 'admin'\nplans = ['pro', 'business']\n\
    [[route]]\npath = '/widget'\naccess = 'visitor'\nplans = 'paid'\n\
    [[route]]\npath = '/rates'\naccess = 'plugin'\nplans = 'pro'\n";

on_both_stores!(an_open_dashboard_passes_seconds_after_a_purchase_and_not_after_the_period_ends);

/// `sites.lookup` is not set, since `plans` turns it on.
async fn start(store: Store, more: &str) -> Rig {
    Rig::start_on(store, &config(&format!("{BY_PLAN}{more}")).replace("lookup = true", "")).await
}

async fn an_open_dashboard_passes_seconds_after_a_purchase_and_not_after_the_period_ends(store: Store) {
    let rig = start(store, "").await;
    let site = site_with(&rig, None);
    let open_dashboard = rig.signed("/reports", &site, Role::Owner);
    for reply in futures_util::future::join_all((0..10).map(|_| rig.get(&open_dashboard))).await {
        reply.refused(402, "plan_required");
    }
    assert_eq!((lookups(&rig, &site), rig.backend.seen().len()), (1, 0));

    rig.sim.change_plan(&site, PlanChange::Buy("pro".into())).unwrap();
    rig.advance(6 * SECOND);
    let reply = rig.get(&open_dashboard).await;
    rig.assert_token(&reply.seen(), &site);
    assert_eq!(plan(&reply), "pro");

    let opened_while_paid = rig.signed("/reports", &site, Role::Owner);
    rig.sim.change_plan(&site, PlanChange::EndPeriod).unwrap();
    rig.advance(12 * MINUTE);
    rig.get(&opened_while_paid).await.refused(402, "plan_required");
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn under_dev_an_owner_buys_a_plan_from_the_refusal_and_continues_in_the_same_frame() {
    let mut node = tokio::process::Command::new("node");
    node.arg(format!("{ROOT}/tests/outside/dev/plans.js")).arg(Process::BINARY);
    let output = node.output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[tokio::test]
async fn only_the_listed_plans_pass_whatever_the_credential() {
    let rig = start(Store::Sled, "").await;
    for (plan, expected) in [
        (None, [402, 402, 402, 402]),
        (Some("basic"), [402, 402, 200, 402]),
        (Some("Business"), [200, 200, 200, 402]),
        (Some("pro"), [200, 200, 200, 200]),
    ] {
        let site = site_with(&rig, plan);
        let replies = [
            tagged(&rig, "/reports", &site).await,
            as_owner(&rig, "/reports/2", &site).await,
            rig.get(&rig.signed("/widget", &site, Role::Visitor)).await,
            plugin_call(&rig, "/rates", &site).await,
        ];
        assert_eq!(replies.map(|reply| reply.status), expected, "{plan:?}");
        rig.get(&rig.signed("/reports", &site, Role::Member)).await.refused(403, "role_too_low");
    }
    let preflight = rig.request("OPTIONS", "/widget").header("origin", "https://site.example");
    preflight.header("access-control-request-method", "GET").fetch().await.expect(200);
    let payment = rig.request("POST", "/rates").header("digest", rig.sim.payment_digest(b"{}")).body("{}");
    payment.fetch().await.refused(402, "plan_required");
}

#[tokio::test]
async fn an_admin_is_offered_the_upgrade_and_a_visitor_or_member_is_told_nothing_of_plans() {
    let rig = start(Store::Sled, "").await;
    let site = site_with(&rig, Some("<b>basic"));
    let upgrade_url = rig.sim.upgrade_url(&site);
    let page = async |target: &str| rig.request("GET", target).header("accept", "text/html").fetch().await;
    let admin = rig.signed("/reports", &site, Role::Admin);
    let json = rig.get(&admin).await.refused(402, "plan_required").json();
    assert_eq!(json["upgrade_url"], upgrade_url);
    assert_eq!(json["message"], "This path needs the plan pro or business, and the site has <b>basic.");
    let html = page(&admin).await.refused(402, "plan_required").text();
    assert!(html.contains(&format!("<a href=\"{upgrade_url}\" target=\"_blank\">Upgrade</a>")), "{html}");
    assert!(!html.contains("<b>"));

    let free = site_with(&rig, None);
    for role in [Role::Visitor, Role::Member] {
        let target = rig.signed("/widget", &free, role);
        for reply in [rig.get(&target).await, page(&target).await] {
            let text = reply.refused(402, "plan_required").text().replace("plan_required", "").to_lowercase();
            assert!(
                text.contains("not available") && !text.contains("upgrade") && !text.contains("plan"),
                "{text}"
            );
        }
    }
}

#[tokio::test]
async fn in_an_outage_the_last_answer_holds_and_an_unknown_plan_is_never_taken_for_a_paid_one() {
    let rig = start(Store::Sled, "").await;
    let [known_paid, paid] = [(); 2].map(|()| site_with(&rig, Some("pro")));
    let [known_free, free] = [(); 2].map(|()| site_with(&rig, None));
    for site in [&known_paid, &known_free] {
        rig.open(site).await.expect(200);
    }
    rig.sim.on(Endpoint::Instance).fail(Fault::Status(503));
    rig.advance(DAY);
    assert_eq!(plan(&tagged(&rig, "/reports", &known_paid).await), "pro");
    tagged(&rig, "/reports", &known_free).await.refused(402, "plan_required");
    assert_eq!(plan(&as_owner(&rig, "/reports", &paid).await), "pro");
    as_owner(&rig, "/reports", &free).await.refused(402, "plan_required");
    for site in [&paid, &free] {
        assert!(
            tagged(&rig, "/reports", site)
                .await
                .refused(503, "wix_unavailable")
                .header("retry-after")
                .is_some()
        );
    }
    rig.sim.clear_faults();
    rig.advance(MINUTE);
    eventually(async || tagged(&rig, "/reports", &paid).await.status == 200).await;
}

#[tokio::test]
async fn a_plan_holds_under_every_spelling_and_overlapping_routes_ask_for_both() {
    let more = "[[route]]\npath = '/reports/sample'\naccess = 'admin'\n\
        [[route]]\npath = '/:section/export'\naccess = 'owner'\nplans = ['business', 'basic']\n\
        [[route]]\npath = '/:section/print'\naccess = 'owner'\n\
        [[route]]\npath = '/app/old'\naccess = 'admin'\nplans = 'pro'\n\
        [[route]]\npath = '/old/help'\naccess = 'admin'\n\
        [[route]]\npath = '/app/team'\naccess = 'owner'\n\
        [[route]]\npath = '/team/chart'\naccess = 'admin'\nplans = 'pro'\n\
        [server]\npublic_url = 'https://app.example.test/app'";
    let rig = start(Store::Sled, more).await;
    let sites = ["basic", "pro", "business"].map(|plan| site_with(&rig, Some(plan)));
    for (path, expected) in [
        ("/REPORTS", [402, 200, 200]),
        ("//%72eports;x/1", [402, 200, 200]),
        ("/app/reports", [402, 200, 200]),
        ("/reports/sample", [200, 200, 200]),
        ("/reports/SAMPLE", [402, 200, 200]),
        ("/reports/print", [402, 200, 200]),
        ("/orders/export", [200, 402, 200]),
        ("/reports/export", [402, 402, 200]),
        ("/app/old/help", [402, 200, 402]),
        ("/app/team/chart", [402, 200, 402]),
    ] {
        for (site, status) in sites.iter().zip(expected) {
            assert_eq!(as_owner(&rig, path, site).await.status, status, "{path} {expected:?}");
        }
    }
    rig.get(&rig.signed("/app/team/chart", &sites[1], Role::Admin)).await.refused(403, "role_too_low");
}

#[tokio::test]
async fn check_refuses_plans_that_could_never_hold() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    for (access, plans, problem) in [
        ("public", "'paid'", "needs a caller"),
        ("optional", "['pro']", "needs a caller"),
        ("webhook", "'paid'", "webhook route"),
        ("admin", "[]", "is empty"),
        ("admin", "'pro, business'", "list"),
    ] {
        rig.configure(&format!("[[route]]\npath = '/a'\naccess = '{access}'\nplans = {plans}"));
        let output = rig.command(&["check"]).await;
        assert!(output.code != Some(0) && output.stderr.contains("route.plans"), "{}", output.stderr);
        assert!(output.stderr.contains(problem), "{}", output.stderr);
    }
}

#[tokio::test]
async fn explain_goes_by_the_signed_instance_or_with_online_by_wix() {
    let rig = start(Store::Sled, "").await;
    let site = site_with(&rig, None);
    let [before_purchase, open] = ["/reports", "/"].map(|path| rig.signed(path, &site, Role::Owner));
    rig.sim.set_plan(&site, Some("pro"));
    let by_tag = format!("/reports?instanceId={site}");
    let key = format!("X-Wixgate-Key: {TAG_KEY}");
    for (arguments, code, words) in [
        (vec![&*before_purchase], 1, "402 plan_required"),
        (vec![&*rig.signed("/reports", &site, Role::Owner)], 0, "the plan pro or business"),
        (vec![&*open], 0, "forwarded"),
        (vec![&*by_tag, "-H", &key], 1, "Add --online to ask\n"),
    ] {
        let output = rig.command(&[&["explain"], &*arguments].concat()).await;
        assert!(output.code == Some(code) && output.stdout.contains(words), "{}", output.stdout);
    }
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
    rig.command(&["explain", "--online", &before_purchase]).await.expect(0);
    rig.sim.set_plan(&site, None);
    let output = rig.command(&["explain", "--online", &by_tag, "-H", &key]).await;
    assert!(output.stdout.contains("402 plan_required"), "{}", output.stdout);
}

#[tokio::test]
async fn a_jobs_lookup_that_gave_way_does_not_lock_the_owner_out() {
    let rig = Rig::start(&config("[[route]]\npath = '/paid'\naccess = 'admin'\nplans = 'paid'")).await;
    let site = rig.import(1).await.remove(0);
    let before_the_purchase = rig.signed("/paid", &site, Role::Owner);
    rig.sim.set_plan(&site, Some("pro"));
    rig.sim.on(Endpoint::Renewal).times(1).fail(Fault::RetryAfter(429, 600));
    tagged(&rig, "/paid", &site).await.expect(503);
    assert_eq!(plan(&rig.get(&before_the_purchase).await), "pro");
}
