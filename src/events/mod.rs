//! Webhooks and service plugins: calls whose credential is a JWT of Wix's. Uses access, the
//! services and what is below them.

mod body_budget;
mod capacity;
mod lifecycle;
mod queue;
pub(crate) mod setup;

use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Method, Request};

pub(crate) use self::body_budget::BodyBudget;
pub(crate) use self::capacity::expire_failed;
pub(crate) use self::lifecycle::{installed, observe, purge, recheck};
pub(crate) use self::queue::Queue;
use crate::access::Policy;
use crate::config::{Access, Config, Limits};
use crate::proxy::{ProxyError, Upload};
use crate::types::clock::Time;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt::{self, Call, Invalid};

/// Reads and verifies a request to a webhook or plugin route. Returns what Wix signed, and the
/// body that the backend is to get, which the request then holds too.
pub(crate) async fn verify(
    config: &Config,
    budget: &BodyBudget,
    policy: Policy<'_>,
    request: &mut Request<Upload>,
    now: Time,
) -> Result<(Call, Bytes), Refusal> {
    let unsigned =
        || Refusal::new(Code::MissingCredential, "This path takes only a POST that Wix has signed.");
    if request.method() != Method::POST {
        return Err(unsigned());
    }
    let body = read(request.body_mut(), &config.limits, budget).await?;
    let call = match (policy.access, jwt::in_digest_header(request.headers())) {
        (Access::Plugin, Some(digest)) => {
            jwt::payment_call(&config.app, digest, &body, now).map(Call::Payment)
        }
        _ if body.is_empty() => return Err(unsigned()),
        (Access::Plugin, None) => jwt::plugin_call(&config.app, &body, now).map(Call::Plugin),
        _ => jwt::webhook(&config.app, &body, now).map(Call::Webhook),
    };
    let call = call.map_err(|invalid| {
        let code = if invalid == Invalid::Dates { Code::ExpiredCredential } else { Code::InvalidCredential };
        Refusal::new(code, invalid.to_string())
    })?;

    let decoded = match &call {
        Call::Webhook(jwt::Webhook { payload, .. }) | Call::Plugin(jwt::PluginCall { payload, .. })
            if policy.decode =>
        {
            Bytes::from(payload.to_string())
        }
        _ => return Ok((call, body)),
    };
    request.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    request.headers_mut().insert(header::CONTENT_LENGTH, decoded.len().into());
    *request.body_mut() = decoded.clone().into();
    Ok((call, decoded))
}

async fn read(body: &mut Upload, limits: &Limits, budget: &BodyBudget) -> Result<Bytes, Refusal> {
    let mut reserved = budget.reserve(limits.body_size);
    match body.hold(limits.body_size, limits.stall_timeout, |size| reserved.grow_to(size)).await? {
        Some(body) => Ok(body),
        None if reserved.was_refused => {
            Err(Refusal::rate_limited("Too many large bodies are arriving at once.", Duration::from_secs(1)))
        }
        None => Err(ProxyError::ClientBodyTooLarge.into()),
    }
}
