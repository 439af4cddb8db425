//! The endpoints of `www.wixapis.com`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::message::{Reply, Request, error, ok, redirect, reply, with_header};
use crate::sim::credentials::{Role, sha256_hex};
use crate::sim::faults::{Endpoint, Fault};
use crate::sim::signing::{LEGACY_PREFIX, OAUTH_PREFIX};
use crate::sim::state::Sim;
use crate::sim::time::epoch_ms;
use crate::sim::tokens::Subject;

/// `None` drops the connection.
pub(super) async fn answer(sim: &Sim, request: &Request) -> Option<Reply> {
    let body = request.json().unwrap_or_default();
    let endpoint = endpoint_of(request.path(), &body);
    let [before, after] = sim.record_call(endpoint, instance_named(sim, endpoint, request, &body).as_deref());
    if let Some(fault) = before.apply().await {
        return fault_reply(sim, fault);
    }
    let reply = act(sim, endpoint, request, &body);
    match after.apply().await {
        Some(fault) => fault_reply(sim, fault),
        None => Some(reply),
    }
}

fn endpoint_of(path: &str, body: &Value) -> Endpoint {
    match (path, text(body, "grant_type")) {
        ("/oauth/access", "authorization_code") => Endpoint::CodeExchange,
        ("/oauth/access", "refresh_token") => Endpoint::RefreshGrant,
        ("/oauth2/token", _) => Endpoint::ClientCredentials,
        ("/oauth2/token-info", _) => Endpoint::TokenInfo,
        ("/apps/v1/bi-event", _) => Endpoint::BiEvent,
        ("/apps/v1/instance", _) => Endpoint::Instance,
        ("/redirected", _) => Endpoint::Redirected,
        _ if path == "/echo" || path.starts_with("/echo/") => Endpoint::Echo,
        _ => Endpoint::Other,
    }
}

/// The installation that a call is about, whether or not the call will succeed.
fn instance_named(sim: &Sim, endpoint: Endpoint, request: &Request, body: &Value) -> Option<String> {
    match endpoint {
        Endpoint::CodeExchange => Some(sim.read_signed::<(String, u64)>("code", text(body, "code"))?.0),
        Endpoint::RefreshGrant => Some(sim.read_refresh_token(text(body, "refresh_token"))?.0),
        Endpoint::ClientCredentials => Some(text(body, "instance_id").to_owned()),
        Endpoint::TokenInfo => Some(sim.inspect_token(text(body, "token"))?.instance_id),
        _ => Some(sim.inspect_token(request.header("authorization"))?.instance_id),
    }
}

fn act(sim: &Sim, endpoint: Endpoint, request: &Request, body: &Value) -> Reply {
    let method = request.head.method.as_str();
    let wanted = match endpoint {
        Endpoint::Other | Endpoint::Redirected if request.path() != "/oauth/access" => {
            return error(404, "no such endpoint");
        }
        Endpoint::Echo => return as_installation(sim, request, |id| echo(request, id)),
        Endpoint::Instance => "GET",
        _ => "POST",
    };
    if method != wanted {
        return with_header(error(405, &format!("use {wanted}")), "allow", wanted);
    }
    if method == "POST" && body.is_null() {
        return error(400, "the body must be a JSON object, sent as application/json");
    }
    match endpoint {
        Endpoint::CodeExchange => grant(sim, body, exchange_code),
        Endpoint::RefreshGrant => grant(sim, body, refresh),
        Endpoint::ClientCredentials => grant(sim, body, client_credentials),
        Endpoint::TokenInfo => token_info(sim, text(body, "token")),
        Endpoint::BiEvent => as_installation(sim, request, |id| bi_event(sim, id, body)),
        Endpoint::Instance => as_installation(sim, request, |id| instance(sim, id)),
        _ => error(400, "unsupported grant_type"),
    }
}

/// Every refusal looks the same, so that a client cannot come to rely on telling them apart.
fn grant(sim: &Sim, body: &Value, issue: fn(&Sim, &Value) -> Option<Value>) -> Reply {
    let is_app = text(body, "client_id") == sim.app_id() && text(body, "client_secret") == sim.app_secret();
    match is_app.then(|| issue(sim, body)).flatten() {
        Some(tokens) => ok(&tokens),
        None => error(sim.quirks().refusal_status.unwrap_or(400), "invalid_request"),
    }
}

fn exchange_code(sim: &Sim, body: &Value) -> Option<Value> {
    let code = sim.0.state.lock().codes.remove(text(body, "code"))?;
    if sim.now() >= code.expires_at {
        return None;
    }
    let (id, serial) = (&code.instance_id, sim.next_serial());
    sim.change_site(id, |site| site.refresh = Some(serial));
    Some(legacy_tokens(sim, id, &sim.refresh_token(id, serial)))
}

fn refresh(sim: &Sim, body: &Value) -> Option<Value> {
    let token = text(body, "refresh_token");
    let (id, serial) = sim.read_refresh_token(token)?;
    if !sim.quirks().rotate_refresh_tokens {
        return (sim.site(&id)?.refresh == Some(serial)).then(|| legacy_tokens(sim, &id, token));
    }
    let next = sim.next_serial();
    // Checked and replaced in one step, so that only one of two racing grants wins.
    sim.change_site(&id, |site| site.refresh.as_mut().filter(|now| **now == serial).map(|now| *now = next))?;
    Some(legacy_tokens(sim, &id, &sim.refresh_token(&id, next)))
}

fn legacy_tokens(sim: &Sim, id: &str, refresh_token: &str) -> Value {
    let access_token = sim.access_token(LEGACY_PREFIX, id, Subject::App, true);
    json!({"access_token": access_token, "refresh_token": refresh_token})
}

fn client_credentials(sim: &Sim, body: &Value) -> Option<Value> {
    let id = text(body, "instance_id");
    // Like Wix, this answers an empty id with a token, which belongs to no installation.
    let granted = text(body, "grant_type") == "client_credentials" && (id.is_empty() || sim.is_installed(id));
    granted.then(|| {
        json!({
            "access_token": sim.access_token(OAUTH_PREFIX, id, Subject::App, true),
            "token_type": "Bearer",
            "expires_in": sim.0.options.oauth_token_life.as_secs(),
        })
    })
}

fn token_info(sim: &Sim, token: &str) -> Reply {
    let quirks = sim.quirks();
    let typed = |value: Value| if quirks.token_info_strings { value.to_string().into() } else { value };
    let Some(facts) = sim.live_token(token) else {
        return match quirks.bad_token_status {
            Some(status) => error(status, "invalid token"),
            None => ok(&json!({"active": typed(false.into())})),
        };
    };
    let id = facts.instance_id.as_str();
    let bound = |value: String| (!id.is_empty()).then_some(value);
    let client_id = if facts.ours { sim.app_id().to_owned() } else { sim.derived_id("other app", "") };
    let subject_id = match facts.subject {
        Subject::App => Some(client_id.clone()),
        Subject::User => Some(sim.user_id(id, Role::Owner)),
        Subject::Member => Some(sim.user_id(id, Role::Member)),
        Subject::Visitor => Some(sim.user_id(id, Role::Visitor)),
        Subject::Unknown => None,
    };
    ok(&json!({
        "active": typed(true.into()),
        "subjectType": facts.subject,
        "subjectId": subject_id,
        "exp": typed((epoch_ms(facts.expires_at) / 1000).into()),
        "iat": typed((epoch_ms(facts.issued_at) / 1000).into()),
        "clientId": client_id,
        "accountId": bound(sim.derived_id("account", id)),
        "siteId": bound(sim.derived_id("site", id)),
        "instanceId": bound(id.to_owned()),
    }))
}

/// Runs `then` for the installation whose bare app token is in `Authorization`.
fn as_installation(sim: &Sim, request: &Request, then: impl FnOnce(&str) -> Reply) -> Reply {
    match sim.live_token(request.header("authorization")) {
        None => error(401, "Authorization must hold a live access token, without `Bearer`"),
        Some(facts) if facts.ours && facts.subject == Subject::App && !facts.instance_id.is_empty() => {
            then(&facts.instance_id)
        }
        Some(_) => error(403, "this is not the app's own token for an installation"),
    }
}

fn bi_event(sim: &Sim, id: &str, body: &Value) -> Reply {
    if text(body, "eventName") != "APP_FINISHED_CONFIGURATION" {
        return error(400, "unknown eventName");
    }
    sim.change_site(id, |site| site.finished = true);
    ok(&json!({}))
}

fn instance(sim: &Sim, id: &str) -> Reply {
    let site = sim.site(id).unwrap_or_default();
    ok(&json!({
        "instance": {
            "instanceId": id,
            "appName": "Demo app",
            "isFree": site.plan.is_none(),
            "billing": site.plan.as_ref().map(|plan| json!({"packageName": plan, "billingCycle": "MONTHLY"})),
            "originInstanceId": site.cloned_from,
        },
        "site": {
            "siteId": sim.derived_id("site", id),
            "siteDisplayName": site.name(),
            "url": format!("https://site-{}.example", site.number),
        },
    }))
}

/// Not a Wix endpoint: it shows a test what an outbound call looked like on arrival.
fn echo(request: &Request, id: &str) -> Reply {
    let mut headers = BTreeMap::<_, String>::new();
    for (name, value) in &request.head.headers {
        let value = String::from_utf8_lossy(value.as_bytes());
        headers.entry(name.as_str()).and_modify(|all| *all += &format!(", {value}")).or_insert(value.into());
    }
    ok(&json!({
        "instance_id": id,
        "method": request.head.method.as_str(),
        "target": request.target(),
        "headers": headers,
        "body_length": request.body.len(),
        "body_sha256": sha256_hex(&request.body),
    }))
}

fn fault_reply(sim: &Sim, fault: Fault) -> Option<Reply> {
    Some(match fault {
        Fault::Status(status) => error(status, "simulated fault"),
        Fault::RetryAfter(status, seconds) => {
            with_header(error(status, "simulated fault"), "retry-after", &seconds.to_string())
        }
        Fault::Empty403 => reply(403, "text/plain", ""),
        Fault::Html(status) => reply(status, "text/html", "<html><h1>Simulated fault</h1></html>"),
        Fault::Empty200 => reply(200, "application/json", ""),
        Fault::Malformed200 => reply(200, "application/json", r#"{"access_token":"#),
        Fault::Redirect => redirect(307, &format!("{}/redirected", sim.url())),
        Fault::Drop => return None,
    })
}

fn text<'a>(body: &'a Value, field: &str) -> &'a str {
    body[field].as_str().unwrap_or_default()
}
