//! The JSON API under `/_sim/`, for the home page and for tests in any language.
//!
//! Each variant of [`Command`] is a path in kebab case, and its fields are the JSON body of a POST.
//! docs/development.md describes them all, and a test holds it to this list.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::message::{Reply, Request, error, ok};
use crate::dev::sim::credentials::{DEFAULT_PLUGIN_TYPE, Role};
use crate::dev::sim::faults::{Endpoint, Fault};
use crate::dev::sim::plans::PlanAction;
use crate::dev::sim::refusal::{Refusal, web_url};
use crate::dev::sim::settings::{AppUrls, Quirks};
use crate::dev::sim::site::Site;
use crate::dev::sim::state::Sim;
use crate::dev::sim::tokens::Subject;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
enum Command {
    App {},
    State {},
    Activity {},
    Register(AppUrls),
    Quirks(Quirks),
    Advance { seconds: u32 },
    NewSite {},
    Site { instance_id: String },
    Install { instance_id: String, refresh_token: Option<bool> },
    RunInstall { instance_id: String, webhook: Option<bool> },
    SetPlan { instance_id: String, plan: Option<String> },
    ChangePlan { instance_id: String, action: PlanAction, plan: Option<String> },
    SetName { instance_id: String, name: String },
    RevokeAccessTokens { instance_id: String },
    Uninstall { instance_id: String },
    DeleteSite { instance_id: String },
    CloneSite { instance_id: String },
    RevokeRefreshToken { instance_id: String },
    MarketUrl { instance_id: String },
    Consent { url: String, instance_id: String },
    Cancel { url: String },
    SignedInstance { instance_id: String, role: Role },
    PageUrl { instance_id: String, role: Role, path: Option<String> },
    FrontendToken { instance_id: String, subject: Subject, foreign: Option<bool> },
    WebhookJwt { instance_id: String, event_type: String, data: Value },
    SendWebhook { instance_id: String, event_type: String, data: Value, path: Option<String> },
    ReleaseWebhook { held: u64, path: Option<String> },
    WebhookPaths { event_type: String },
    PluginJwt { instance_id: String, request: Value, extension_type: Option<String> },
    SendPluginCall { instance_id: String, request: Value, extension_type: Option<String>, path: String },
    SendPaymentCall { request: Value, path: String },
    PaymentDigest { body: String },
    Calls { instance_id: Option<String> },
    Fault(Rule),
    Outage { on: bool },
    ClearFaults {},
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    endpoint: Endpoint,
    instance_id: Option<String>,
    times: Option<u64>,
    after_acting: Option<bool>,
    fault: Option<Fault>,
    delay_ms: Option<u32>,
}

pub(super) async fn answer(sim: &Sim, name: &str, request: &Request) -> Reply {
    // A browser sends this content type to another origin only after a preflight, which always fails here.
    let fields = match (request.head.method.as_str(), name) {
        ("GET", "app" | "state" | "activity" | "calls") => Some(json!({})),
        ("POST", _) => request.json(),
        _ => None,
    };
    let Some(fields) = fields else {
        return error(400, "POST a JSON object as application/json");
    };
    match serde_json::from_value(json!({name: fields})) {
        Ok(command) => run(sim, command).await.map_or_else(|why| error(400, &why.0), |result| ok(&result)),
        Err(cause) => error(400, &cause.to_string()),
    }
}

async fn run(sim: &Sim, command: Command) -> Result<Value, Refusal> {
    Ok(match command {
        Command::App {} => {
            json!({"app_id": sim.app_id(), "app_secret": sim.app_secret(), "public_key": sim.public_key_pem()})
        }
        Command::State {} => state(sim),
        Command::Activity {} => json!(sim.0.state.lock().activity),
        Command::Register(app) => {
            sim.register(app);
            json!({})
        }
        Command::Quirks(quirks) => {
            sim.set_quirks(quirks);
            json!({})
        }
        Command::Advance { seconds } => {
            sim.advance(Duration::from_secs(seconds.into()));
            json!({})
        }
        Command::NewSite {} => json!({"instance_id": sim.new_site()}),
        Command::Site { instance_id } => {
            describe(&instance_id, &sim.site(&instance_id).ok_or("no such site")?)
        }
        Command::RunInstall { instance_id, webhook } => {
            let url = sim.run_install(&instance_id).await?;
            if webhook != Some(false) {
                sim.announce_install(&instance_id);
            }
            json!({"url": url})
        }
        Command::SetPlan { instance_id, plan } => {
            sim.set_plan(&instance_id, plan.as_deref());
            json!({})
        }
        Command::ChangePlan { instance_id, action, plan } => {
            json!({"event": sim.change_plan(&instance_id, action.with_plan(plan.as_deref())?)?})
        }
        Command::SetName { instance_id, name } => {
            sim.set_site_name(&instance_id, &name);
            json!({})
        }
        Command::RevokeAccessTokens { instance_id } => {
            sim.revoke_access_tokens(&instance_id);
            json!({})
        }
        Command::Install { instance_id, refresh_token: Some(false) } => {
            sim.install_without_refresh_token(&instance_id);
            json!({})
        }
        Command::Install { instance_id, .. } => json!({"refresh_token": sim.install(&instance_id)}),
        Command::Uninstall { instance_id } => {
            sim.uninstall(&instance_id);
            json!({})
        }
        Command::DeleteSite { instance_id } => {
            sim.delete_site(&instance_id);
            json!({})
        }
        Command::CloneSite { instance_id } => json!({"instance_id": sim.clone_site(&instance_id)}),
        Command::RevokeRefreshToken { instance_id } => {
            sim.revoke_refresh_token(&instance_id);
            json!({})
        }
        Command::MarketUrl { instance_id } => json!({"url": sim.market_install_url(&instance_id)?}),
        Command::Consent { url, instance_id } => json!({"url": sim.consent(&url, &instance_id)?}),
        Command::Cancel { url } => json!({"url": sim.cancel(&url)?}),
        Command::SignedInstance { instance_id, role } => {
            json!({"instance": sim.signed_instance(&instance_id, role)})
        }
        Command::FrontendToken { instance_id, subject, foreign: Some(true) } => {
            json!({"token": sim.foreign_token(&instance_id, subject)})
        }
        Command::FrontendToken { instance_id, subject, .. } => {
            json!({"token": sim.frontend_token(&instance_id, subject)})
        }
        Command::PageUrl { instance_id, role, path } => {
            json!({"url": sim.page_url(&instance_id, role, path.as_deref())?.as_str()})
        }
        Command::WebhookJwt { instance_id, event_type, data } => {
            json!({"jwt": sim.webhook_jwt(&instance_id, &event_type, &data)})
        }
        Command::SendWebhook { instance_id, event_type, data, path } => {
            json!(sim.route_webhook(&instance_id, &event_type, &data, path.as_deref()).await?)
        }
        Command::ReleaseWebhook { held, path } => {
            sim.release_webhook(held, path.as_deref()).await?.map_or(json!({}), |sent| json!(sent))
        }
        Command::WebhookPaths { event_type } => json!({"paths": sim.webhook_paths(&event_type)}),
        Command::PluginJwt { instance_id, request, extension_type } => {
            json!({"jwt": plugin_jwt(sim, &instance_id, extension_type, &request)})
        }
        Command::SendPluginCall { instance_id, request, extension_type, path } => {
            json!(
                sim.deliver_plugin_call(&path, &plugin_jwt(sim, &instance_id, extension_type, &request))
                    .await?
            )
        }
        Command::SendPaymentCall { request, path } => json!(sim.deliver_payment_call(&path, &request).await?),
        Command::PaymentDigest { body } => json!({"digest": sim.payment_digest(body.as_bytes())}),
        Command::Calls { instance_id } => {
            let count = |at| instance_id.as_ref().map_or_else(|| sim.calls(at), |id| sim.calls_for(at, id));
            json!(HashMap::from(Endpoint::REAL.map(|endpoint| (endpoint, count(endpoint)))))
        }
        Command::Fault(rule) => {
            add_rule(sim, rule)?;
            json!({})
        }
        Command::Outage { on } => {
            sim.set_outage(on);
            json!({})
        }
        Command::ClearFaults {} => {
            sim.clear_faults();
            json!({})
        }
    })
}

/// Everything that the home page shows, apart from the activity.
fn state(sim: &Sim) -> Value {
    let app = sim.app();
    let sites: Vec<_> = sim.sites().iter().map(|(id, site)| describe(id, site)).collect();
    let state = sim.0.state.lock();
    json!({
        "app_id": sim.app_id(),
        "flow": app.flow,
        "install_url": web_url(&app.app_url, "").ok().map(String::from),
        "dashboard_path": web_url(&app.dashboard_url, "").ok().map(|url| url.path().to_owned()),
        "routes": state.routes,
        "held_webhooks": state.held_webhooks,
        "sites": sites,
        "reports_setup": state.reports_setup,
        "outage": state.traffic.outage,
        "notice": state.notice,
    })
}

fn describe(id: &str, site: &Site) -> Value {
    json!({
        "instance_id": id,
        "name": site.name(),
        "installed": site.installed,
        "finished": site.finished,
        "has_refresh_token": site.refresh.is_some(),
        "cloned_from": site.cloned_from,
        "plan": site.plan,
        "in_trial": site.plan.is_some() && site.billing.in_trial(),
        "cancelled": site.plan.is_some() && site.billing.cancelled,
    })
}

fn plugin_jwt(sim: &Sim, id: &str, extension_type: Option<String>, request: &Value) -> String {
    sim.plugin_jwt_of_type(id, extension_type.as_deref().unwrap_or(DEFAULT_PLUGIN_TYPE), request)
}

fn add_rule(sim: &Sim, rule: Rule) -> Result<(), Refusal> {
    let mut trigger = sim.on(rule.endpoint).times(rule.times.unwrap_or(u64::MAX));
    if let Some(id) = &rule.instance_id {
        trigger = trigger.instance(id);
    }
    if rule.after_acting == Some(true) {
        trigger = trigger.after_acting();
    }
    match (rule.fault, rule.delay_ms) {
        (Some(fault), None) => trigger.fail(fault),
        (None, Some(ms)) => trigger.delay(Duration::from_millis(ms.into())),
        _ => return Err("give exactly one of `fault` and `delay_ms`".into()),
    }
    Ok(())
}
