//! The events that report an install or a removal, in every order.

use futures_util::future::join_all;
use serde_json::json;
use wixgate::sim::{Endpoint, Fault, Role};

use super::hook;
use crate::harness::*;

on_both_stores!(
    app_installed_records_a_site_and_finishes_its_setup,
    a_removed_site_keeps_its_refresh_token_for_thirty_days,
    late_removal_keeps_a_reinstalled_site,
    a_removal_is_noticed_when_wix_stops_giving_tokens_only_later,
    a_reinstall_revives_a_removed_site,
    a_reinstall_is_finished_though_wix_refuses_tokens_for_a_moment_longer,
    an_event_in_an_outage_costs_no_token_and_its_duplicate_changes_nothing,
);

/// An app with no webhook handler, installed on one site.
async fn installed(store: Store) -> (Rig, String) {
    let rig = Rig::start_on(store, &hook("delivery = 'none'")).await;
    let site = rig.install().await;
    rig.finished(&site).await;
    (rig, site)
}

async fn announce(rig: &Rig, site: &str, event: &str) {
    rig.webhook("/hook", site, event, &json!({"appId": rig.sim.app_id()})).await.expect(200);
}

async fn jobs_run(rig: &Rig, kind: &str, outcome: &str, count: u8) {
    let name = format!("wixgate_jobs_total{{kind=\"{kind}\",outcome=\"{outcome}\"}}");
    eventually(async || rig.metric(&name).await >= f64::from(count)).await;
}

async fn remove(rig: &Rig, site: &str) {
    rig.sim.uninstall(site);
    announce(rig, site, "AppRemoved").await;
    eventually(async || rig.record(site).await["status"] == "removed").await;
}

async fn app_installed_records_a_site_and_finishes_its_setup(store: Store) {
    let rig =
        Rig::start_on(store, &format!("[install]\nflow = 'oauth'\n{}", hook("delivery = 'none'"))).await;
    let site = rig.sim.new_site();
    // A refusal from before the install must not hold it up.
    rig.open(&site).await.refused(403, "token_refused");
    rig.sim.install_without_refresh_token(&site);
    announce(&rig, &site, "AppInstalled").await;
    assert_eq!(rig.record(&site).await["source"], "webhook");
    rig.finished(&site).await;
    assert!(rig.backend.seen().is_empty());
    rig.token(&site).await;
}

#[tokio::test]
async fn a_removal_ends_every_workers_copy_of_the_token_at_once() {
    let no_token = "[[route]]\npath = '/plain'\naccess = 'admin'\ntoken = false";
    let rig = Rig::start(&format!("{}\n{no_token}", hook("delivery = 'none'"))).await;
    let site = rig.install().await;
    rig.finished(&site).await;
    // Requests that are sent together open several connections, which reach both workers.
    let targets =
        [["/"; 8], ["/plain"; 8]].concat().into_iter().map(|path| rig.signed(path, &site, Role::Owner));
    let targets: Vec<_> = targets.collect();
    let round = || join_all(targets.iter().map(|target| rig.get(target)));
    for _ in 0..3 {
        for reply in round().await {
            reply.expect(200);
        }
    }
    remove(&rig, &site).await;
    for reply in round().await {
        reply.refused(403, "token_refused");
    }
}

async fn a_removed_site_keeps_its_refresh_token_for_thirty_days(store: Store) {
    let (rig, site) = installed(store).await;
    remove(&rig, &site).await;
    rig.open(&site).await.refused(403, "token_refused");
    assert_eq!(rig.record(&site).await["no_token_because"], "the app was removed from the site");

    rig.advance(29 * DAY);
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "done", 2).await;
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
    rig.advance(DAY);
    jobs_run(&rig, "purge", "done", 1).await;
    let record = rig.record(&site).await;
    assert_eq!((&record["status"], &record["has_refresh_token"]), (&json!("removed"), &json!(false)));
}

async fn late_removal_keeps_a_reinstalled_site(store: Store) {
    let (rig, site) = installed(store).await;
    rig.sim.uninstall(&site);
    rig.get(&rig.consent(&site).await).await.expect(302);
    announce(&rig, &site, "AppRemoved").await;
    rig.token(&site).await;

    jobs_run(&rig, "recheck", "later", 1).await;
    rig.advance(40 * DAY);
    jobs_run(&rig, "recheck", "done", 1).await;
    assert_eq!(rig.record(&site).await["status"], "active");
    rig.token(&site).await;
    assert_eq!(rig.sim.calls(Endpoint::ClientCredentials), 0);
}

async fn a_removal_is_noticed_when_wix_stops_giving_tokens_only_later(store: Store) {
    let (rig, site) = installed(store).await;
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "later", 1).await;
    assert_eq!(rig.record(&site).await["status"], "removal_reported");

    rig.sim.uninstall(&site);
    rig.advance(MINUTE);
    jobs_run(&rig, "recheck", "done", 1).await;
    assert_eq!(rig.record(&site).await["status"], "removed");
    rig.open(&site).await.refused(403, "token_refused");
}

async fn a_reinstall_revives_a_removed_site(store: Store) {
    let (rig, by_callback) = installed(store).await;
    let by_event = rig.install().await;
    remove(&rig, &by_callback).await;
    remove(&rig, &by_event).await;
    rig.get(&rig.consent(&by_callback).await).await.expect(302);
    rig.sim.install_without_refresh_token(&by_event);
    announce(&rig, &by_event, "AppInstalled").await;

    for site in [&by_callback, &by_event] {
        rig.token(site).await;
        rig.finished(site).await;
    }
    rig.advance(31 * DAY);
    jobs_run(&rig, "purge", "done", 2).await;
    let record = rig.record(&by_callback).await;
    assert_eq!((&record["status"], &record["has_refresh_token"]), (&json!("active"), &json!(true)));
    assert_eq!(rig.record(&by_event).await["status"], "active");
}

#[tokio::test]
async fn neither_a_refusal_alone_nor_an_event_in_an_outage_marks_a_site_removed() {
    let (rig, site) = installed(Store::Sled).await;
    rig.sim.uninstall(&site);
    rig.advance(HOUR);
    rig.open(&site).await.refused(403, "token_refused");
    assert_eq!(rig.record(&site).await["status"], "active");

    rig.sim.set_outage(true);
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "failed", 1).await;
    assert_eq!(rig.record(&site).await["status"], "removal_reported");
    rig.sim.set_outage(false);
    eventually(async || rig.record(&site).await["status"] == "removed").await;
}

#[tokio::test]
async fn a_late_removal_under_a_wrong_secret_purges_nothing() {
    let (mut rig, site) = installed(Store::Sled).await;
    rig.reload("[app]\nsecret = 'wrong'").await.unwrap();
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "done", 1).await;
    assert_eq!(rig.record(&site).await["status"], "removed");

    rig.reload(&format!("[app]\nsecret = '{}'", rig.sim.app_secret())).await.unwrap();
    rig.advance(30 * DAY);
    jobs_run(&rig, "purge", "done", 1).await;
    let record = rig.record(&site).await;
    assert_eq!((&record["status"], &record["has_refresh_token"]), (&json!("active"), &json!(true)));
}

#[tokio::test]
async fn app_removed_reaches_the_handler_without_the_dead_token() {
    let rig = Rig::start(&hook("")).await;
    let site = rig.install().await;
    rig.sim.uninstall(&site);
    let seen = rig.webhook("/hook", &site, "AppRemoved", &json!({})).await.seen();
    assert_eq!((seen.header("x-wixgate-event"), seen.header("authorization")), (Some("AppRemoved"), None));
}

#[tokio::test]
async fn app_installed_leaves_setup_to_the_sign_up_page_but_for_a_clone() {
    let rig = Rig::start(&format!("[install]\nthen = '/signup'\n{}", hook("delivery = 'none'"))).await;
    let site = rig.install().await;
    announce(&rig, &site, "AppInstalled").await;
    let clone = rig.sim.clone_site(&site);
    rig.webhook("/hook", &clone, "AppInstalled", &json!({"originInstanceId": site})).await.expect(200);
    rig.finished(&clone).await;
    assert_eq!(rig.sim.calls_for(Endpoint::BiEvent, &site), 0);
    assert_eq!(rig.record(&site).await["has_refresh_token"], true);
}

#[tokio::test]
async fn a_removal_of_an_unknown_site_is_followed_up_too() {
    let rig = Rig::start(&hook("")).await;
    let site = rig.sim.new_site();
    rig.sim.install(&site);
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "later", 1).await;
    rig.sim.uninstall(&site);
    rig.advance(MINUTE);
    eventually(async || rig.record(&site).await["status"] == "removed").await;
}

async fn a_reinstall_is_finished_though_wix_refuses_tokens_for_a_moment_longer(store: Store) {
    let (rig, site) = installed(store).await;
    remove(&rig, &site).await;
    announce(&rig, &site, "AppInstalled").await;
    jobs_run(&rig, "recheck", "later", 1).await;
    jobs_run(&rig, "finish", "failed", 1).await;

    rig.sim.install_without_refresh_token(&site);
    rig.advance(MINUTE);
    rig.finished(&site).await;
    assert_eq!(rig.record(&site).await["status"], "active");
}

#[tokio::test]
async fn a_late_app_installed_leaves_a_removed_site_removed_and_purged_in_time() {
    let (rig, site) = installed(Store::Sled).await;
    remove(&rig, &site).await;
    announce(&rig, &site, "AppInstalled").await;
    jobs_run(&rig, "recheck", "later", 1).await;
    rig.advance(2 * DAY);
    jobs_run(&rig, "recheck", "done", 2).await;
    rig.advance(29 * DAY);
    jobs_run(&rig, "purge", "done", 1).await;
    let record = rig.record(&site).await;
    assert_eq!((&record["status"], &record["has_refresh_token"]), (&json!("removed"), &json!(false)));
}

async fn an_event_in_an_outage_costs_no_token_and_its_duplicate_changes_nothing(store: Store) {
    let (rig, site) = installed(store).await;
    let old = rig.token(&site).await;
    let jwt = rig.sim.webhook_jwt(&site, "AppInstalled", &json!({}));
    rig.sim.set_outage(true);
    rig.request("POST", "/hook").body(jwt.clone()).fetch().await.expect(200);
    assert_eq!(rig.token(&site).await, old);

    rig.sim.set_outage(false);
    rig.advance(MINUTE);
    jobs_run(&rig, "finish", "done", 2).await;
    eventually(async || rig.token(&site).await != old).await;
    let new = rig.token(&site).await;
    let calls = rig.sim.calls(Endpoint::Any);
    rig.request("POST", "/hook").body(jwt).fetch().await.expect(200);
    assert_eq!((rig.token(&site).await, rig.sim.calls(Endpoint::Any)), (new, calls));
}

#[tokio::test]
async fn a_page_of_html_from_wixs_edge_is_an_outage_and_no_refusal() {
    for status in [403, 404] {
        let (rig, site) = installed(Store::Sled).await;
        let token = rig.token(&site).await;
        rig.sim.on(Endpoint::Any).fail(Fault::Html(status));
        rig.advance(4 * MINUTE + 10 * SECOND);
        assert_eq!(rig.token(&site).await, token);
        announce(&rig, &site, "AppRemoved").await;
        jobs_run(&rig, "recheck", "failed", 1).await;
        assert_eq!(rig.record(&site).await["status"], "removal_reported");
        rig.advance(MINUTE);
        rig.open(&site).await.refused(503, "wix_unavailable");
    }
}

#[tokio::test]
async fn a_site_first_seen_in_a_request_is_finished_only_by_an_app_that_reports_setup_already() {
    for (settings, reported_before, finished) in [
        ("finish = 'auto'", false, true),
        ("", true, true),
        ("", false, false),
        ("finish = 'auto'\nthen = '/signup'", true, false),
        ("finish = 'manual'", true, false),
    ] {
        let mut rig = Rig::start("").await;
        if reported_before {
            rig.finished(&rig.install().await).await;
        }
        rig.configure(&format!("[install]\nflow = 'oauth'\n{settings}"));
        rig.restart().await;
        let site = rig.sim.new_site();
        rig.sim.install_without_refresh_token(&site);
        rig.token(&site).await;
        if finished {
            rig.finished(&site).await;
            continue;
        }
        jobs_run(&rig, "recheck", "done", u8::from(!settings.contains("manual"))).await;
        rig.stop().await;
        // A report would have been scheduled by now, and an export lists what is scheduled.
        assert!(!rig.command(&["export"]).await.expect(0).stdout.contains(&format!(r#""finish":"{site}""#)));
        assert!(!rig.sim.is_finished(&site), "{settings}");
    }
}

/// An event of the App Installations API. Its envelope holds `envelope` as the instance id.
async fn announce_installation(rig: &Rig, envelope: &str, action: &str, entity: serde_json::Value) {
    let field = match action {
        "created" => "entity",
        "updated" => "currentEntity",
        _ => "deletedEntity",
    };
    let data = json!({"slug": action, format!("{action}Event"): {field: entity}});
    let event = format!("wix.app.installations.v1.app_installation_{action}");
    rig.webhook("/hook", envelope, &event, &data).await.expect(200);
}

#[tokio::test]
async fn each_app_installations_event_makes_the_gateway_ask_wix() {
    let settings = "[install]\nflow = 'oauth'\nfinish = 'auto'";
    let rig = Rig::start(&format!("{settings}\n{}", hook("delivery = 'none'"))).await;
    let site = rig.sim.new_site();
    let envelope = rig.sim.new_site();
    let entity = |status| json!({"appId": rig.sim.app_id(), "instanceId": site, "status": status});
    let becomes = async |status| eventually(async || rig.record(&site).await["status"] == status).await;

    rig.sim.install_without_refresh_token(&site);
    announce_installation(&rig, &envelope, "created", entity("INSTALLED")).await;
    rig.finished(&site).await;

    let of_another_app = json!({"appId": envelope, "instanceId": site, "status": "UNINSTALLED"});
    announce_installation(&rig, &site, "updated", of_another_app).await;
    assert_eq!(rig.record(&site).await["status"], "active");

    rig.sim.uninstall(&site);
    announce_installation(&rig, &envelope, "updated", entity("UNINSTALLED")).await;
    becomes("removed").await;

    rig.sim.install_without_refresh_token(&site);
    announce_installation(&rig, &envelope, "updated", entity("INSTALLED")).await;
    becomes("active").await;
    rig.finished(&site).await;

    rig.sim.uninstall(&site);
    announce_installation(&rig, &site, "deleted", json!(null)).await;
    becomes("removed").await;
    assert_eq!(rig.record(&envelope).await["error"], "not_found");
}

#[tokio::test]
async fn an_app_installations_event_does_not_opt_an_app_in_to_the_setup_status() {
    let mut rig = Rig::start(&format!("[install]\nflow = 'oauth'\n{}", hook("delivery = 'none'"))).await;
    let site = rig.sim.new_site();
    rig.sim.install_without_refresh_token(&site);
    for action in ["created", "updated"] {
        announce_installation(&rig, &site, action, json!({"status": "INSTALLED"})).await;
    }
    assert_eq!(rig.record(&site).await["source"], "webhook");
    rig.stop().await;
    assert!(!rig.command(&["export"]).await.expect(0).stdout.contains(&format!(r#""finish":"{site}""#)));
    assert!(!rig.sim.is_finished(&site));
}

#[tokio::test]
async fn an_empty_403_confirms_no_removal_and_refuses_no_code() {
    let (rig, site) = installed(Store::Sled).await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    rig.sim.on(Endpoint::Any).fail(Fault::Empty403);
    rig.get(&callback).await.refused(503, "wix_unavailable");
    announce(&rig, &site, "AppRemoved").await;
    jobs_run(&rig, "recheck", "failed", 1).await;
    assert_eq!(rig.record(&site).await["status"], "removal_reported");
    rig.sim.clear_faults();
    rig.get(&callback).await.expect(302);
}
