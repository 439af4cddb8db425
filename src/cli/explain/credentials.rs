//! Describing each credential in a request: where it is, its fields, and whether it is valid.
//!
//! A signature, token or session is never shown. Neither is the value of a field that is not listed
//! here, since nobody knows what Wix may put in one.

use std::sync::Arc;

use http::{HeaderMap, Request};
use serde_json::Value;

use crate::access::{Caller, Candidate, Kind, Place};
use crate::command::output::{cell, counted};
use crate::config::App;
use crate::gateway::Gateway;
use crate::proxy::{Peer, Provenance};
use crate::types::clock::Time;
use crate::web::reply::Refusal;
use crate::wix::jwt::{self, Call};
use crate::wix::{self, CallQueue, Subject};

const INSTANCE_FIELDS: [&str; 10] = [
    "instanceId",
    "appDefId",
    "signDate",
    "expirationDate",
    "uid",
    "aid",
    "permissions",
    "siteOwnerId",
    "vendorProductId",
    "originInstanceId",
];

/// Each field's name, and its value as text.
type Fields = Vec<(&'static str, String)>;

pub(super) struct Description {
    pub title: String,
    pub fields: Fields,
    pub verdict: String,
}

/// Every value that looks like a credential, whether or not the gateway reads it from that place.
pub(super) async fn list<B>(
    gateway: &Gateway,
    peer: &Peer,
    request: &Request<B>,
    body: Option<&[u8]>,
    online: bool,
) -> Vec<Description> {
    let Gateway { config, services, decider, .. } = gateway;
    let client = Provenance::of(peer, request.headers(), &config.server).client();
    let now = services.clock.now();
    let mut found = Vec::new();
    for candidate in decider.credentials.candidates(request) {
        let verdict = match candidate.kind {
            Kind::WixToken(_) if !online => "not checked: only Wix can check it, and --online asks".into(),
            _ => verdict(&candidate, decider.credentials.judge(&candidate, client, now).await, now),
        };
        let fields = fields(&config.app, &candidate.kind, &services.wix).await;
        found.push(Description { title: title(&candidate), fields, verdict });
    }
    found.extend(jwt(&config.app, request.headers(), body, now));
    found
}

fn title(candidate: &Candidate) -> String {
    let kind = match candidate.kind {
        Kind::SignedInstance(_) => "a signed instance",
        Kind::WixToken(_) => "a Wix access token",
        Kind::Session => "a session",
        Kind::InstallPass => "an install pass",
        Kind::Tag => "a bare instance id (a tag)",
    };
    match &candidate.place {
        Place::Parameter(name) => format!("{kind}, in ?{name}="),
        Place::RefererParameter(name) => format!("{kind}, in the Referer's ?{name}="),
        Place::Header(name) => format!("{kind}, in the header {name}"),
    }
}

async fn fields(app: &App, kind: &Kind, wix: &wix::Client) -> Fields {
    match kind {
        Kind::SignedInstance(fields) => {
            let present =
                INSTANCE_FIELDS.into_iter().filter_map(|name| Some((name, cell(fields.get(name)?))));
            present.chain(other_names(fields, &INSTANCE_FIELDS)).collect()
        }
        // If Wix cannot be asked, the verdict says why.
        Kind::WixToken(token) => wix
            .token_info(CallQueue::Unverified, token)
            .await
            .map(|info| of_token(app, &info))
            .unwrap_or_default(),
        _ => Vec::new(),
    }
}

fn verdict(candidate: &Candidate, judged: Result<Option<Arc<Caller>>, Refusal>, now: Time) -> String {
    let ignored = match (judged, &candidate.kind, &candidate.place) {
        (Ok(Some(caller)), ..) => return format!("valid: {}", describe_caller(&caller, now)),
        (Err(refusal), ..) => return format!("not valid: {}", refusal.message),
        (_, Kind::Session, _) => "session.enabled is not true",
        (_, Kind::Tag, _) => "neither X-Wixgate-Key nor access.tag_networks vouches for it",
        (_, _, Place::Header(_)) => "that header is not in access.headers",
        (_, _, _) => "that parameter is not in access.parameters",
    };
    format!("ignored: {ignored}")
}

/// The JWT in the body or in the `Digest` header, if there is a body.
fn jwt(app: &App, headers: &HeaderMap, body: Option<&[u8]>, now: Time) -> Option<Description> {
    let body = body?;
    let digest = jwt::in_digest_header(headers);
    let claims = jwt::unverified_claims(digest.unwrap_or(body))?;
    let (title, call) = match digest {
        Some(digest) => (
            "a payment plugin's JWT, in the header digest",
            jwt::payment_call(app, digest, body, now).map(Call::Payment),
        ),
        None if claims["data"].is_object() => {
            ("a service plugin's JWT, in the body", jwt::plugin_call(app, body, now).map(Call::Plugin))
        }
        None => ("a webhook's JWT, in the body", jwt::webhook(app, body, now).map(Call::Webhook)),
    };
    let verdict = match call {
        Ok(Call::Webhook(webhook)) => {
            format!("valid, and accepted until {}", relative(webhook.good_until, now))
        }
        Ok(_) => "valid".into(),
        Err(_) if app.public_key.is_none() => "not checked: the config has no app.public_key".into(),
        Err(invalid) => format!("not valid: {invalid}"),
    };
    Some(Description { title: title.into(), fields: of_jwt(&claims), verdict })
}

fn describe_caller(caller: &Caller, now: Time) -> String {
    let parts = [
        Some(format!("role {}", caller.role().name())),
        caller.instance().map(|id| format!("installation {id}")),
        caller.expires_at().map(|expiry| format!("expires {}", relative(expiry, now))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn of_token(app: &App, info: &wix::TokenInfo) -> Fields {
    let subject = match info.subject {
        Subject::App => "APP",
        Subject::User => "USER",
        Subject::Member => "MEMBER",
        Subject::Visitor => "VISITOR",
        Subject::Unknown => "UNKNOWN",
    };
    let fields = [
        ("active", Some(cell(&info.active.into()))),
        ("clientId", Some(if info.is_for(&app.id) { "this app's" } else { "not this app's" }.into())),
        ("subjectType", Some(subject.into())),
        ("subjectId", info.subject_id.clone()),
        ("instanceId", info.instance_id.map(|id| id.to_string())),
        ("siteId", info.site_id.clone()),
        ("exp", info.expires_at.map(|expiry| expiry.to_string())),
    ];
    fields.into_iter().map(|(name, value)| (name, value.unwrap_or_else(|| "-".into()))).collect()
}

/// The event's own data is a customer's, and is left out.
fn of_jwt(claims: &Value) -> Fields {
    let envelope = claims["data"].as_str().and_then(|text| serde_json::from_str::<Value>(text).ok());
    let envelope = envelope.as_ref().unwrap_or(&claims["data"]["metadata"]);
    let text = |value: &Value| (!value.is_null()).then(|| cell(value));
    let date = |value: &Value| value.as_u64().map(|secs| Time::from_secs(secs).to_string()).or(text(value));
    let fields = [
        ("eventType", text(&envelope["eventType"])),
        ("instanceId", text(&envelope["instanceId"])),
        ("iss", text(&claims["iss"])),
        ("aud", text(&claims["aud"])),
        ("iat", date(&claims["iat"])),
        ("exp", date(&claims["exp"])),
    ];
    let present = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
    present.chain(other_names(claims, &["data", "iss", "aud", "iat", "exp"])).collect()
}

fn other_names(fields: &Value, shown: &[&str]) -> Option<(&'static str, String)> {
    let names = fields.as_object()?.keys().map(String::as_str).filter(|name| !shown.contains(name));
    Some(("not shown", names.collect::<Vec<_>>().join(", "))).filter(|(_, names)| !names.is_empty())
}

/// "2026-01-01T12:00:00Z (in 3 hours)".
fn relative(time: Time, now: Time) -> String {
    let seconds = now.until(time).as_secs_f64();
    let (unit, name) = [(86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")]
        .into_iter()
        .find(|(unit, _)| seconds >= 2.0 * unit)
        .unwrap_or((1.0, "second"));
    format!("{time} (in {})", counted((seconds / unit).round() as u64, name))
}
