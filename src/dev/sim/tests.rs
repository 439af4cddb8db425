//! The simulator is only useful if it refuses what Wix refuses.

use std::time::Duration;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};
use url::Url;

use super::*;

const CALLBACK: &str = "http://127.0.0.1/callback";

#[tokio::test]
async fn a_code_works_once_and_for_ten_minutes() {
    let (sim, id) = start().await;
    let code = new_code(&sim, &id);
    let (status, tokens) = grant(&sim, "authorization_code", "code", &code).await;
    assert_eq!((status, tokens.as_object().unwrap().len()), (200, 2));
    assert_eq!(grant(&sim, "authorization_code", "code", &code).await.0, 400);
    assert_eq!(sim.calls_for(Endpoint::CodeExchange, &id), 2);

    let late = new_code(&sim, &id);
    sim.advance(Duration::from_secs(600));
    assert_eq!(grant(&sim, "authorization_code", "code", &late).await.0, 400);
}

#[tokio::test]
async fn each_step_of_a_plan_has_its_event_and_shows_in_the_app_instance() {
    use PlanChange::*;
    let (sim, id) = start().await;
    sim.install(&id);
    for (change, event_type, plan, trial, renews) in [
        (StartTrial("pro".into()), "PaidPlanPurchased", "pro", "IN_PROGRESS", true),
        (ConvertTrial, "PlanConvertedToPaid", "pro", "ENDED", true),
        (Buy("max".into()), "PaidPlanChanged", "max", "NOT_AVAILABLE", true),
        (Cancel, "PaidPlanAutoRenewalCancelled", "max", "NOT_AVAILABLE", false),
        (Reactivate, "PlanReactivated", "max", "NOT_AVAILABLE", true),
    ] {
        let event = sim.change_plan(&id, change.clone()).unwrap().unwrap();
        assert_eq!((event.event_type, &event.data["vendorProductId"]), (event_type, &json!(plan)));
        assert!(sim.change_plan(&id, change).is_err(), "{event_type} happened twice");
        let billing = &app_instance(&sim, &id).await["instance"]["billing"];
        assert_eq!(billing["packageName"], plan);
        assert_eq!(billing["freeTrialInfo"]["status"], trial);
        assert_eq!(billing["autoRenewing"], renews);
    }
    assert_eq!(sim.change_plan(&id, Transfer).unwrap().unwrap().event_type, "PlanTransferred");
    assert!(sim.change_plan(&id, EndPeriod).unwrap().is_none());
    let instance = &app_instance(&sim, &id).await["instance"];
    assert_eq!((&instance["isFree"], instance.get("billing")), (&json!(true), None));
}

#[tokio::test]
async fn only_a_cancelled_plan_ends_with_its_period() {
    let (sim, kept) = start().await;
    let cancelled = sim.clone_site(&kept);
    sim.install(&kept);
    sim.set_plan(&kept, Some("pro"));
    sim.set_plan(&cancelled, Some("pro"));
    sim.change_plan(&cancelled, PlanChange::Cancel).unwrap();
    sim.advance(Duration::from_secs(31 * 24 * 3600));
    assert_eq!(app_instance(&sim, &kept).await["instance"]["isFree"], false);
    let copy = &app_instance(&sim, &cancelled).await["instance"];
    assert_eq!((&copy["isFree"], &copy["originInstanceId"]), (&json!(true), &json!(kept)));
}

#[tokio::test]
async fn the_upgrade_page_sells_a_plan_and_shows_names_as_text() {
    let (sim, id) = start().await;
    sim.install(&id);
    sim.set_site_name(&id, "<b>Tea</b>");
    let page = client().get(sim.upgrade_url(&id)).send().await.unwrap().text().await.unwrap();
    assert!(page.contains("&lt;b&gt;Tea&lt;/b&gt; has the free plan"), "{page}");
    let buy = || client().post(sim.upgrade_url(&id)).body("plan=pro&action=buy");
    assert_eq!(buy().header("origin", "http://other.example").send().await.unwrap().status(), 403);
    assert_eq!(buy().send().await.unwrap().status(), 200);
    let answer = app_instance(&sim, &id).await;
    assert_eq!(answer["instance"]["billing"]["packageName"], "pro");
    assert_eq!(answer["site"]["siteDisplayName"], "<b>Tea</b>");
}

#[tokio::test]
async fn installers_refuse_what_was_not_registered() {
    let (sim, id) = start().await;
    let good = installer(&sim);
    let other = param(&sim.market_install_url(&sim.new_site()).unwrap(), "token");
    for bad in [
        format!("{good}/"),
        format!("{good}&token=made-up"),
        format!("{good}&token={other}"),
        good.replace(sim.app_id(), "another-app"),
        good.replace("installer/install", "app-installer"),
    ] {
        assert!(sim.consent(&bad, &id).is_err(), "{bad}");
    }
    assert_eq!(sim.cancel(&good).unwrap(), format!("{CALLBACK}?state=s"));
    assert!(!sim.is_installed(&id));
}

#[tokio::test]
async fn the_oauth_installer_keeps_the_callbacks_own_query() {
    let (sim, id) = start().await;
    sim.register(AppUrls { flow: Flow::OAuth, ..AppUrls::default() });
    let url =
        format!("{}/app-installer?appId={}&postInstallationUrl={CALLBACK}?s=1", sim.url(), sim.app_id());
    let callback = sim.consent(&url, &id).unwrap();
    assert_eq!((param(&callback, "s"), param(&callback, "instanceId")), ("1".to_owned(), id));
}

#[tokio::test]
async fn a_grant_needs_a_json_body_and_the_right_secret() {
    let (sim, id) = start().await;
    let token = sim.install(&id);
    let mut body = grant_body(&sim, "refresh_token", "refresh_token", &token);
    let unlabelled = client().post(format!("{}/oauth/access", sim.url())).body(body.to_string());
    let reply = unlabelled.send().await.unwrap();
    assert_eq!(reply.status(), 400);
    assert!(reply.headers().contains_key("x-wix-request-id"));
    assert_eq!(post(&sim, "/oauth/access", &body).await.0, 200);
    body["client_secret"] = "wrong".into();
    assert_eq!(post(&sim, "/oauth/access", &body).await.0, 400);
}

#[tokio::test]
async fn a_legacy_token_works_bare_and_for_five_minutes() {
    let (sim, id) = start().await;
    let refresh_token = sim.install(&id);
    let (_, tokens) = grant(&sim, "refresh_token", "refresh_token", &refresh_token).await;
    let token = tokens["access_token"].as_str().unwrap();
    assert_eq!((token.len(), echo(&sim, token).await), (400, 200));
    assert_eq!(echo(&sim, &format!("Bearer {token}")).await, 401);
    assert_eq!(echo(&sim, &refresh_token).await, 401);
    sim.advance(Duration::from_secs(300));
    assert_eq!(echo(&sim, token).await, 401);
    assert_eq!(sim.issued_secrets(), [&refresh_token, token]);
}

#[tokio::test]
async fn a_reinstall_does_not_revive_old_tokens() {
    let (sim, _) = start().await;
    let (id, old) = sim.bulk_site(999_999);
    let (_, tokens) = grant(&sim, "refresh_token", "refresh_token", &old).await;
    assert_eq!(sim.sites().len(), 1, "a bulk site is not stored");
    sim.uninstall(&id);
    assert_eq!(grant(&sim, "client_credentials", "instance_id", &id).await.0, 400);
    sim.install(&id);
    assert_eq!(grant(&sim, "client_credentials", "instance_id", &id).await.1["expires_in"], 14_400);
    assert_eq!(grant(&sim, "refresh_token", "refresh_token", &old).await.0, 400);
    assert_eq!(echo(&sim, tokens["access_token"].as_str().unwrap()).await, 401);
}

#[tokio::test]
async fn an_empty_instance_id_yields_a_token_for_no_installation() {
    let (sim, _) = start().await;
    let (status, tokens) = grant(&sim, "client_credentials", "instance_id", "").await;
    assert_eq!((status, echo(&sim, tokens["access_token"].as_str().unwrap()).await), (200, 403));
}

#[tokio::test]
async fn token_info_describes_another_apps_token_in_either_form() {
    let (sim, id) = start().await;
    let ask = json!({"token": sim.foreign_token(&id, Subject::User)});
    let (_, info) = post(&sim, "/oauth2/token-info", &ask).await;
    assert_eq!((&info["active"], &info["instanceId"]), (&json!(true), &json!(id)));
    assert_ne!(info["clientId"], sim.app_id());
    sim.set_quirks(Quirks { token_info_strings: true, bad_token_status: Some(401), ..Quirks::default() });
    assert_eq!(post(&sim, "/oauth2/token-info", &ask).await.1["exp"], info["exp"].to_string());
    assert_eq!(post(&sim, "/oauth2/token-info", &json!({"token": "bad"})).await.0, 401);
}

#[tokio::test]
async fn faults_keep_to_their_installation_and_count() {
    let (sim, _) = start().await;
    let hit = sim.bulk_id(1);
    let spared = sim.bulk_id(2);
    sim.on(Endpoint::Renewal).instance(&hit).times(1).fail(Fault::Empty403);
    let rule = json!({"endpoint": "any", "instance_id": hit, "times": 1, "fault": {"retry_after": [429, 5]}});
    assert_eq!(post(&sim, "/_sim/fault", &rule).await.0, 200);
    for (id, status) in [(&spared, 200), (&hit, 403), (&hit, 429), (&hit, 200)] {
        assert_eq!(grant(&sim, "client_credentials", "instance_id", id).await.0, status);
    }
    assert_eq!(post(&sim, "/_sim/calls", &json!({"instance_id": hit})).await.1["client_credentials"], 3);
    sim.on(Endpoint::Any).fail(Fault::Drop);
    assert!(client().get(format!("{}/echo", sim.url())).send().await.is_err());
}

#[tokio::test]
async fn a_grant_held_after_acting_has_already_rotated_the_token() {
    let (sim, id) = start().await;
    sim.set_quirks(Quirks { rotate_refresh_tokens: true, ..Quirks::default() });
    let token = sim.install(&id);
    let gate = sim.on(Endpoint::RefreshGrant).times(1).after_acting().hold();
    let (held, second) = tokio::join!(grant(&sim, "refresh_token", "refresh_token", &token), async {
        gate.wait_held(1).await;
        let second = grant(&sim, "refresh_token", "refresh_token", &token).await;
        gate.release();
        second
    });
    assert_eq!((held.0, second.0), (200, 400));
}

#[tokio::test]
async fn jwts_verify_with_the_published_key() {
    let (sim, id) = start().await;
    let key = DecodingKey::from_rsa_pem(sim.public_key_pem().as_bytes()).unwrap();
    let jwt = sim.webhook_jwt(&id, "AppRemoved", &json!({"appId": "a"}));
    let claims =
        jsonwebtoken::decode::<Value>(&jwt, &key, &Validation::new(Algorithm::RS256)).unwrap().claims;
    let envelope: Value = serde_json::from_str(claims["data"].as_str().unwrap()).unwrap();
    assert_eq!((&envelope["instanceId"], &envelope["data"]), (&json!(id), &json!(r#"{"appId":"a"}"#)));
}

#[tokio::test]
async fn pages_keep_text_as_text() {
    let (sim, _) = start().await;
    let dashboard_url = "http://127.0.0.1/".into();
    sim.register(AppUrls { dashboard_url, ..sim.app() });
    sim.install("'><b>bold");
    let installed = sim.bulk_id(1);
    let dashboard = format!("{}/my-account/app/{}/{installed}?path=/'><b>bold", sim.url(), sim.app_id());
    for url in [installer(&sim), dashboard] {
        let page = client().get(url).send().await.unwrap().text().await.unwrap();
        assert!(page.contains("&#39;&gt;&lt;b&gt;bold") && !page.contains("<b>bold"), "{page}");
    }
}

async fn start() -> (Sim, String) {
    let sim = Sim::start(Options::default()).await.unwrap();
    sim.register(AppUrls { app_url: CALLBACK.into(), redirect_url: CALLBACK.into(), ..AppUrls::default() });
    let id = sim.new_site();
    (sim, id)
}

fn installer(sim: &Sim) -> String {
    format!("{}/installer/install?appId={}&state=s&redirectUrl={CALLBACK}", sim.url(), sim.app_id())
}

fn new_code(sim: &Sim, id: &str) -> String {
    param(&sim.consent(&installer(sim), id).unwrap(), "code")
}

fn param(url: &str, name: &str) -> String {
    Url::parse(url).unwrap().query_pairs().find(|(key, _)| key == name).unwrap().1.into_owned()
}

fn grant_body(sim: &Sim, grant_type: &str, field: &str, value: &str) -> Value {
    json!({"grant_type": grant_type, "client_id": sim.app_id(), "client_secret": sim.app_secret(), field: value})
}

async fn grant(sim: &Sim, grant_type: &str, field: &str, value: &str) -> (u16, Value) {
    let path = if grant_type == "client_credentials" { "/oauth2/token" } else { "/oauth/access" };
    post(sim, path, &grant_body(sim, grant_type, field, value)).await
}

async fn post(sim: &Sim, path: &str, body: &Value) -> (u16, Value) {
    let reply = client().post(format!("{}{path}", sim.url())).json(body).send().await.unwrap();
    (reply.status().as_u16(), reply.json().await.unwrap_or_default())
}

async fn echo(sim: &Sim, authorization: &str) -> u16 {
    let request = client().get(format!("{}/echo", sim.url())).header("authorization", authorization);
    request.send().await.unwrap().status().as_u16()
}

fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

async fn app_instance(sim: &Sim, id: &str) -> Value {
    let call = client().get(format!("{}/apps/v1/instance", sim.url()));
    let reply = call.header("authorization", sim.frontend_token(id, Subject::App)).send().await.unwrap();
    reply.json().await.unwrap()
}
