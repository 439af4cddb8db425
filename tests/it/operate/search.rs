//! Finding sites by name, URL, id, status and plan.

use serde_json::Value;

use crate::harness::*;

on_both_stores!(the_command_and_the_route_find_the_same_sites);

const LOOKUP: &str = "[sites]\nlookup = true";

/// Gives the site a name and a plan at Wix, and has the gateway look it up.
async fn describe(rig: &Rig, site: &str, name: &str, plan: Option<&str>) {
    rig.sim.set_site_name(site, name);
    rig.sim.set_plan(site, plan);
    rig.open(site).await.expect(200);
    eventually(async || rig.record(site).await["site_name"].is_string()).await;
}

fn ids(page: &Value) -> Vec<&str> {
    page["installs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|install| install["instance_id"].as_str().unwrap())
        .collect()
}

async fn the_command_and_the_route_find_the_same_sites(store: Store) {
    let rig = Rig::start_on(store, LOOKUP).await;
    // More than are read at a time, and the named ones are far apart.
    let mut all = rig.import(1100).await;
    all.sort();
    let [tea, street, shop] = [0, 600, 1099].map(|n| all[n].as_str());
    describe(&rig, tea, "Émile's Tea Shop", Some("pro")).await;
    describe(&rig, street, "Straße 9", None).await;
    describe(&rig, shop, "Bike shop", Some("business")).await;
    let record = rig.record(street).await;
    let everything: Vec<_> = all.iter().map(String::as_str).collect();

    for (filters, expected) in [
        (vec![("search", "SHOP")], vec![tea, shop]),
        (vec![("search", "émile's tea")], vec![tea]),
        (vec![("search", "strasse")], vec![street]),
        (vec![("search", &record["site_url"].as_str().unwrap()[8..])], vec![street]),
        (vec![("search", &shop[..13].to_uppercase())], vec![shop]),
        (vec![("search", &rig.sim.site_id(tea))], vec![tea]),
        (vec![("plan", "PRO")], vec![tea]),
        (vec![("plan", "paid")], vec![tea, shop]),
        (vec![("plan", "free")], vec![street]),
        (vec![("plan", "unknown"), ("search", &all[1])], vec![everything[1]]),
        (vec![("plan", "pr")], vec![]),
        (vec![("status", "removed")], vec![]),
        (vec![("status", "Active"), ("search", "shop"), ("plan", "business")], vec![shop]),
    ] {
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&filters).finish();
        let page = rig.internal("GET", &format!("/v1/installs?{query}")).fetch().await.expect(200).json();
        assert_eq!(ids(&page), expected, "{query}");
        let flags: Vec<_> = filters.iter().map(|(name, value)| format!("--{name}={value}")).collect();
        let arguments: Vec<_> =
            ["installs", "list", "--json"].into_iter().chain(flags.iter().map(String::as_str)).collect();
        assert_eq!(rig.command(&arguments).await.expect(0).json()["installs"], page["installs"], "{query}");
    }
    assert_eq!(
        ids(&rig.command(&["installs", "list", "--json", "--status", "active"]).await.json()),
        everything
    );

    let first = rig.internal("GET", "/v1/installs?plan=paid&limit=1").fetch().await.json();
    assert_eq!((ids(&first), first["next"].as_str()), (vec![tea], Some(tea)));
    let rest = rig.internal("GET", &format!("/v1/installs?plan=paid&after={tea}")).fetch().await.json();
    assert_eq!((ids(&rest), rest["next"].as_str()), (vec![shop], None));
    rig.command(&["installs", "list", "--search", "9", "--plan", "free"]).await.says("free").says("Straße 9");
    rig.command(&["installs", "show", tea]).await.says("Émile's Tea Shop").says("pro").says("https://site-");
    assert!(!record.to_string().contains('@'), "the owner's email is shown: {record}");

    rig.command(&["installs", "erase", tea]).await.expect(0);
    rig.import(1100).await;
    assert_eq!(rig.record(tea).await["site_name"], Value::Null);
}

#[tokio::test]
async fn a_mistake_in_a_filter_is_refused() {
    let rig = Rig::start("").await;
    for (query, named) in [
        ("serach=tea", "serach"),
        ("Status=active", "Status"),
        ("status=activ", "removal_reported"),
        ("search=", "empty"),
        ("plan", "empty"),
        ("plan=pro&plan=free", "twice"),
    ] {
        let reply =
            rig.internal("GET", &format!("/v1/installs?{query}")).fetch().await.refused(400, "bad_request");
        assert!(reply.text().contains(named), "{query}: {}", reply.text());
    }
    rig.command(&["installs", "list", "--status", "activ"]).await.expect(2).says("removal_reported");
    rig.command(&["installs", "list", "--search", " "]).await.expect(2).says("empty");
}

#[tokio::test]
async fn a_sites_name_cannot_steer_a_terminal_and_is_not_logged() {
    const NAME: &str = "Tea\u{1b}[2J\nrow\u{9b}31m\u{202e}pot";
    let mut rig = Rig::start_binary(Store::Sled, &format!("{LOOKUP}\n[log]\nlevel = 'trace'")).await;
    let site = rig.import(1).await.remove(0);
    describe(&rig, &site, NAME, None).await;
    for arguments in [&["installs", "list"][..], &["installs", "show", &site]] {
        let shown = rig.command(arguments).await.expect(0).stdout;
        let line = shown.lines().find(|line| line.contains("Tea")).unwrap();
        assert!(line.ends_with("pot") && line.chars().all(|c| c == ' ' || c.is_ascii_graphic()), "{line:?}");
    }
    let json = rig.command(&["installs", "show", &site, "--json"]).await;
    assert!(json.stdout.is_ascii());
    assert_eq!(json.json()["site_name"], rig.record(&site).await["site_name"]);
    assert!(!rig.process().log().contains("[2J"));
}
