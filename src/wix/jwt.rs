//! The RS256 JWTs of webhooks and service plugins. One key signs all three kinds, so each is told
//! from the others by the shape of its `data` claim.

use std::time::Duration;

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_PAD_INDIFFERENT;
use jsonwebtoken::{Algorithm, Validation};
use serde_json::Value;

use super::lenient;
use crate::config::App;
use crate::types::clock::{HOUR, SKEW, Time};
use crate::types::id::InstanceId;
use crate::types::secret::{fingerprint, hex};

/// Wix retries a webhook for about 47 hours, and may not sign it afresh.
pub(crate) const RETRY_WINDOW: Duration = HOUR.saturating_mul(49);
/// A plugin's caller is waiting, so its JWT gets only this much past its `exp`.
const LEEWAY: Duration = Duration::from_secs(60);
/// Counted from its `iat`, for a payment plugin's JWT that has no `exp`.
const PAYMENT_LIFE: Duration = Duration::from_secs(10 * 60);

/// Something that Wix has signed. Each kind has a private field, so only this file can make one.
pub(crate) enum Call {
    Webhook(Webhook),
    Plugin(PluginCall),
    Payment(PaymentCall),
}

pub(crate) struct Webhook {
    instance: Option<InstanceId>,
    pub event_type: String,
    /// Wix's id for the event, or else a digest of the delivery.
    pub event_id: String,
    /// The same for every delivery of one event, and for no other.
    pub identity: String,
    /// The envelope, with its nested strings unpacked.
    pub payload: Value,
    /// When this JWT stops being accepted.
    pub good_until: Time,
}

pub(crate) struct PluginCall {
    instance: InstanceId,
    /// `request` and `metadata`.
    pub payload: Value,
}

/// A payment plugin's call, which names no installation.
pub(crate) struct PaymentCall(());

impl Webhook {
    pub(crate) fn instance(&self) -> Option<InstanceId> {
        self.instance
    }
}

impl PluginCall {
    pub(crate) fn instance(&self) -> InstanceId {
        self.instance
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Invalid {
    #[error("This is not an RS256 JWT signed for app.public_key.")]
    Signature,
    #[error("The JWT is too old, is dated in the future, or has no dates.")]
    Dates,
    #[error("The JWT's iss is not wix.com, or its aud is not this app.")]
    Parties,
    #[error("The JWT is not that of a {0}.")]
    Kind(&'static str),
    #[error("The body does not match the Digest header.")]
    Digest,
}

pub(crate) fn webhook(app: &App, body: &[u8], now: Time) -> Result<Webhook, Invalid> {
    envelope(&claims(app, body, now)?, body, now)
}

/// The JWT of a payment plugin's call.
pub(crate) fn in_digest_header(headers: &http::HeaderMap) -> Option<&[u8]> {
    let (scheme, jwt) = headers.get("digest")?.as_bytes().split_at_checked(4)?;
    scheme.eq_ignore_ascii_case(b"JWT=").then_some(jwt)
}

/// The claims of a value that has the shape of a JWT, for showing to a person.
pub(crate) fn unverified_claims(jwt: &[u8]) -> Option<Value> {
    let claims = URL_SAFE_PAD_INDIFFERENT.decode(jwt.split(|byte| *byte == b'.').nth(1)?).ok()?;
    serde_json::from_slice(&claims).ok()
}

/// For the fuzzer, which cannot sign: the type, id and payload that these claims would be read as.
#[cfg(feature = "demo")]
pub(crate) fn unverified(claims: &[u8]) -> Option<(String, String, Value)> {
    let webhook = envelope(&serde_json::from_slice(claims).ok()?, claims, Time::default()).ok()?;
    Some((webhook.event_type, webhook.event_id, webhook.payload))
}

fn envelope(claims: &Value, body: &[u8], now: Time) -> Result<Webhook, Invalid> {
    const KIND: Invalid = Invalid::Kind("webhook");
    let mut payload = unpacked(&claims["data"]).ok_or(KIND)?;
    let event_type = lenient::text(&payload["eventType"]).ok_or(KIND)?.to_owned();
    let instance =
        lenient::text(&payload["instanceId"]).map(|id| id.parse().map_err(|_| KIND)).transpose()?;
    let dated = lenient::time(&claims["exp"]).max(lenient::time(&claims["iat"]));
    let good_until =
        dated.map(|dated| dated + RETRY_WINDOW).filter(|until| now <= *until).ok_or(Invalid::Dates)?;
    for nested in ["data", "identity", "accountInfo"] {
        if let Some(value) = unpacked(&payload[nested]) {
            payload[nested] = value;
        }
    }
    // An event without an id can truly happen twice, so only the very same JWT is a duplicate. With
    // one, the content counts too, in case the id names the entity and not the event.
    let (event_id, identity) = match lenient::text(&payload["data"]["id"]) {
        Some(id) => (id.to_owned(), format!("{} {event_type} {}", payload["instanceId"], payload["data"])),
        None => {
            let digest = hex(&fingerprint(&[body.trim_ascii()]));
            (digest.clone(), digest)
        }
    };
    Ok(Webhook { instance, event_type, event_id, identity, payload, good_until })
}

pub(crate) fn plugin_call(app: &App, body: &[u8], now: Time) -> Result<PluginCall, Invalid> {
    let mut claims = claims(app, body, now)?;
    let instance = claims["data"]["metadata"]["instanceId"].as_str().and_then(|id| id.parse().ok());
    let instance = instance.ok_or(Invalid::Kind("service plugin call"))?;
    if claims["iss"] != "wix.com" || claims["aud"].is_null() {
        return Err(Invalid::Parties);
    }
    if lenient::time(&claims["iat"]).is_none()
        || lenient::time(&claims["exp"]).is_none_or(|exp| exp + LEEWAY < now)
    {
        return Err(Invalid::Dates);
    }
    Ok(PluginCall { instance, payload: claims["data"].take() })
}

/// A payment plugin's call: plain JSON, with its hash in a JWT in the `Digest` header.
pub(crate) fn payment_call(app: &App, jwt: &[u8], body: &[u8], now: Time) -> Result<PaymentCall, Invalid> {
    let claims = claims(app, jwt, now)?;
    let promised = claims["data"]["SHA256"].as_str().ok_or(Invalid::Kind("payment plugin call"))?;
    let expires_at =
        lenient::time(&claims["exp"]).or_else(|| Some(lenient::time(&claims["iat"])? + PAYMENT_LIFE));
    if expires_at.is_none_or(|expiry| expiry + LEEWAY < now) {
        return Err(Invalid::Dates);
    }
    let actual = hex(digest::digest(&digest::SHA256, body).as_ref());
    if promised.eq_ignore_ascii_case(&actual) { Ok(PaymentCall(())) } else { Err(Invalid::Digest) }
}

/// Checks the signature, and what must hold for every kind.
fn claims(app: &App, jwt: &[u8], now: Time) -> Result<Value, Invalid> {
    // The dates are judged here, by our clock, and differently for each kind.
    let mut validation = Validation::new(Algorithm::RS256);
    validation.required_spec_claims.clear();
    validation.validate_exp = false;
    validation.validate_aud = false;
    let key = app.public_key.as_ref().ok_or(Invalid::Signature)?;
    let claims: Value =
        jsonwebtoken::decode(jwt.trim_ascii(), key, &validation).map_err(|_| Invalid::Signature)?.claims;

    let is_us = |audience: &Value| audience.as_str().is_some_and(|id| id.eq_ignore_ascii_case(&app.id));
    let audience = &claims["aud"];
    if !(audience.is_null()
        || is_us(audience)
        || audience.as_array().is_some_and(|all| all.iter().any(is_us)))
    {
        return Err(Invalid::Parties);
    }
    if lenient::time(&claims["iat"]).is_some_and(|issued| issued > now + SKEW) {
        return Err(Invalid::Dates);
    }
    Ok(claims)
}

/// The object or array in a string of JSON.
fn unpacked(value: &Value) -> Option<Value> {
    serde_json::from_str(value.as_str()?).ok().filter(|inner: &Value| inner.is_object() || inner.is_array())
}
