//! The endpoints of `www.wixapis.com`.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::message::{Reason, Reply, Request, error, ok, redirect, reply, with_header, with_reason};
use crate::dev::sim::activity::Entry;
use crate::dev::sim::credentials::{Role, sha256_hex};
use crate::dev::sim::faults::{Endpoint, Fault};
use crate::dev::sim::mocks::{Mock, NoMock};
use crate::dev::sim::plans::billing_info;
use crate::dev::sim::signing::{LEGACY_PREFIX, OAUTH_PREFIX};
use crate::dev::sim::state::Sim;
use crate::dev::sim::time::epoch_ms;
use crate::dev::sim::tokens::{Subject, TokenFacts};

/// `None` drops the connection.
pub(super) async fn answer(sim: &Sim, request: &Request) -> Option<Reply> {
    let body = request.json().unwrap_or_default();
    let endpoint = endpoint_of(request.path(), &body);
    let instance_id = instance_named(sim, endpoint, request, &body);
    let [before, after] = sim.record_call(endpoint, instance_id.as_deref());
    let reply = match before.apply().await {
        Some(fault) => fault_reply(sim, fault),
        None => {
            let reply = act(sim, endpoint, request, &body);
            after.apply().await.map_or(Some(reply), |fault| fault_reply(sim, fault))
        }
    };
    if sim.0.options.list_calls {
        let reason = reply.as_ref().and_then(|reply| reply.extensions().get::<Reason>());
        sim.list_wix_call(Entry {
            method: request.head.method.to_string(),
            url: request.target().to_owned(),
            status: reply.as_ref().map(|reply| reply.status().as_u16()),
            instance_id,
            reason: reason.map_or(purpose(endpoint), |reason| &reason.0).to_owned(),
            ..Entry::default()
        });
    }
    reply
}

fn purpose(endpoint: Endpoint) -> &'static str {
    match endpoint {
        Endpoint::CodeExchange => "Exchanges an install's code for tokens.",
        Endpoint::RefreshGrant => "Gets an access token with the refresh token.",
        Endpoint::ClientCredentials => "Gets an access token with client credentials.",
        Endpoint::TokenInfo => "Asks whose a token is.",
        Endpoint::BiEvent => "Reports the end of setup.",
        Endpoint::Instance => "Reads the installation and its site. The simulator has this built in.",
        _ => "",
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
            return mocked(sim, request, |file| match file {
                Some(file) => {
                    error(404, &format!("This call has no mock. Put Wix's reply in {}", file.display()))
                }
                None => error(404, "no such endpoint"),
            });
        }
        Endpoint::Echo => return as_installation(sim, request, &[Subject::App], |id| echo(request, id)),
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
        Endpoint::BiEvent => as_installation(sim, request, &[Subject::App], |id| bi_event(sim, id, body)),
        Endpoint::Instance => mocked(sim, request, |_| {
            // Dashboard pages make this call too.
            as_installation(sim, request, &[Subject::App, Subject::User, Subject::Admin], |id| {
                instance(sim, id)
            })
        }),
        _ => error(400, "unsupported grant_type"),
    }
}

/// Refusals look the same whatever their cause, so that a client cannot come to rely on telling them
/// apart. The exception is the 404 that Wix is reported to give for an instance id that it does not know.
fn grant(sim: &Sim, body: &Value, issue: fn(&Sim, &Value) -> Option<Value>) -> Reply {
    let is_app = text(body, "client_id") == sim.app_id() && text(body, "client_secret") == sim.app_secret();
    let names_unknown_site = || body["instance_id"].as_str().is_some_and(|id| sim.site(id).is_none());
    match (is_app.then(|| issue(sim, body)).flatten(), sim.quirks().refusal_status) {
        (Some(tokens), _) => ok(&tokens),
        (None, None) if is_app && names_unknown_site() => {
            with_reason(reply(404, "text/plain", "Not Found"), "No site has this instance id.".into())
        }
        (None, status) => error(status.unwrap_or(400), "invalid_request"),
    }
}

fn exchange_code(sim: &Sim, body: &Value) -> Option<Value> {
    let code = sim.0.state.lock().codes.remove(text(body, "code"))?;
    if sim.now() >= code.expires_at {
        return None;
    }
    let id = &code.instance_id;
    let serial = sim.next_serial();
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
    // Wix does not say how it describes a refresh token. This is the answer that is worst for an app.
    if let Some((id, serial)) = sim.read_refresh_token(token)
        && sim.site(&id).is_some_and(|site| site.refresh == Some(serial))
    {
        let active = typed(true.into());
        return ok(
            &json!({"active": active, "subjectType": "APP", "clientId": sim.app_id(), "instanceId": id}),
        );
    }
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
        Subject::Admin => Some(sim.user_id(id, Role::Admin)),
        Subject::Member => Some(sim.user_id(id, Role::Member)),
        Subject::Visitor => Some(sim.user_id(id, Role::Visitor)),
        Subject::Unknown => None,
    };
    ok(&json!({
        "active": typed(true.into()),
        "subjectType": if facts.subject == Subject::Admin { Subject::User } else { facts.subject },
        "subjectId": subject_id,
        "exp": typed((epoch_ms(facts.expires_at) / 1000).into()),
        "iat": typed((epoch_ms(facts.issued_at) / 1000).into()),
        "clientId": client_id,
        "accountId": bound(sim.derived_id("account", id)),
        "siteId": bound(sim.derived_id("site", id)),
        "instanceId": bound(id.to_owned()),
    }))
}

/// Answers from the folder of mocks. Where there is no mock, `otherwise` gets the file that would be one.
fn mocked(sim: &Sim, request: &Request, otherwise: impl FnOnce(Option<&Path>) -> Reply) -> Reply {
    let Some(mocks) = &sim.0.options.mocks else { return otherwise(None) };
    with_token(sim, request, |token| {
        if !token.ours || token.instance_id.is_empty() {
            return error(403, "this is not a token for an installation of the app");
        }
        match mocks.find(request.head.method.as_str(), request.path()) {
            Ok(Mock { file, status, body }) => with_reason(
                reply(status, "application/json", body),
                format!("Answered from {}", file.display()),
            ),
            Err(NoMock::Missing(file)) => otherwise(Some(&file)),
            Err(NoMock::Broken(problem)) => error(500, &problem),
        }
    })
}

/// Runs `then` for the installation whose token is in `Authorization`, if that is for one of `subjects`.
fn as_installation(
    sim: &Sim,
    request: &Request,
    subjects: &[Subject],
    then: impl FnOnce(&str) -> Reply,
) -> Reply {
    with_token(sim, request, |token| {
        match token.ours && subjects.contains(&token.subject) && !token.instance_id.is_empty() {
            true => then(&token.instance_id),
            false => error(403, "this is not the app's own token for an installation"),
        }
    })
}

/// Runs `then` if `Authorization` holds a token that Wix would honour. Unlike Wix, a refusal says why.
fn with_token(sim: &Sim, request: &Request, then: impl FnOnce(TokenFacts) -> Reply) -> Reply {
    let token = request.header("authorization");
    if let Some(facts) = sim.live_token(token) {
        return then(facts);
    }
    let problem = match sim.inspect_token(token) {
        _ if token.is_empty() => "The call has no token in Authorization.",
        _ if token.contains(' ') => "Authorization must hold the token alone, without `Bearer`.",
        Some(facts) if facts.expires_at <= sim.now() => "The token has expired.",
        Some(_) => "The token was revoked, or the app is not installed on its site.",
        None => "Authorization holds something that is not an access token from this simulator.",
    };
    error(401, problem)
}

fn bi_event(sim: &Sim, id: &str, body: &Value) -> Reply {
    if text(body, "eventName") != "APP_FINISHED_CONFIGURATION" {
        return error(400, "unknown eventName");
    }
    sim.0.state.lock().reports_setup = true;
    sim.change_site(id, |site| site.finished = true);
    ok(&json!({}))
}

/// Wix leaves out what does not apply. It gives the owner's email to apps that have the permission.
fn instance(sim: &Sim, id: &str) -> Reply {
    let site = sim.site(id).unwrap_or_default();
    let mut instance = json!({
        "instanceId": id,
        "appName": "Demo app",
        "appVersion": "1.0.0",
        "isFree": site.plan.is_none(),
        "freeTrialAvailable": site.plan.is_none(),
        "permissions": [],
        "copiedFromTemplate": site.cloned_from.is_some(),
    });
    if let Some(billing) = billing_info(&site) {
        instance["billing"] = billing;
    }
    if let Some(origin) = &site.cloned_from {
        instance["originInstanceId"] = origin.as_str().into();
    }
    let email = format!("owner@site-{}.example", site.number);
    ok(&json!({
        "instance": instance,
        "site": {
            "siteId": sim.site_id(id),
            "siteDisplayName": site.name(),
            "url": site.url(),
            "locale": "en",
            "paymentCurrency": "USD",
            "ownerEmail": email,
            "ownerInfo": {"email": email, "emailStatus": "VERIFIED_OPT_IN"},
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
        Fault::Status(status) => {
            let details = json!({"applicationError": {"code": "SIMULATED_FAULT"}});
            let body = json!({"message": "simulated fault", "details": details}).to_string();
            with_reason(reply(status, "application/json", body), "simulated fault".into())
        }
        Fault::RetryAfter(status, seconds) => {
            with_header(error(status, "simulated fault"), "retry-after", &seconds.to_string())
        }
        Fault::Empty403 => error(403, ""),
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
