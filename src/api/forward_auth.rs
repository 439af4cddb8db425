//! `/v1/auth`: the gateway's decision, for another proxy to carry out. The reply's headers are for
//! the backend, and must never be sent on to the browser. Route rules come from the same `Decider` as
//! on the public listener, so none is repeated here.

use bytes::Bytes;
use http::header::{AUTHORIZATION, HeaderName, HeaderValue};
use http::uri::PathAndQuery;
use http::{Method, Request, Response};
use http_body_util::Empty;

use super::bad;
use crate::access::{Caching, is_reserved};
use crate::config::Config;
use crate::gateway::{Gateway, Reply};
use crate::proxy::{ClientAddress, Peer, Provenance, ResponseBody, overrides_path};
use crate::telemetry::Exchange;
use crate::web::destination::Destination;
use crate::web::names;
use crate::web::reply::{Code, Refusal};

pub(super) async fn answer(
    gateway: &Gateway,
    peer: &Peer,
    mut request: Request<()>,
    exchange: &mut Exchange,
) -> Reply {
    let config = &gateway.config;
    restore(&mut request)?;
    exchange.retarget(&request);
    // The asking proxy must not be taken for the client: its address may be in `tag_networks`.
    let client = match request.headers().contains_key(&names::FORWARDED_FOR) {
        true => Provenance::through(peer, request.headers(), &config.server).client(),
        false => ClientAddress::UNKNOWN,
    };
    exchange.client = client.address;
    refuse_what_a_proxy_would_pass(config, &request)?;

    gateway.limit_client(exchange.client)?;
    let policy = gateway.decider.policy(&request)?;
    let needs_proxy = |why: &str| {
        Err(Refusal::new(Code::NeedsProxy, format!("{why}. Send this request to the public listener.")))
    };
    if policy.access.is_for_wix() {
        return needs_proxy("Webhooks and plugins are verified by their body");
    }
    let request = request.map(|()| Empty::<Bytes>::new());
    let destination = Destination::of(request.headers());
    let mut decision = gateway.decider.decide(policy, &request, destination, client, exchange).await?;
    if decision.only_cors_headers() {
        return needs_proxy(
            "A preflight to a guarded route must have no body, and get only CORS headers back",
        );
    }
    decision.check_plan(config)?;
    decision.fetch_token(&gateway.services.tokens).await?;

    // The proxy replaces the client's `Authorization` with the reply's, so the app's own must be in it.
    let mut response = Response::new(ResponseBody::Own(Bytes::new()));
    let theirs =
        request.headers().iter().filter(|(name, _)| *name == AUTHORIZATION || *name == config.tokens.header);
    response.headers_mut().extend(theirs.map(|(name, value)| (name.clone(), value.clone())));
    decision.add_headers(config, response.headers_mut());
    // The gateway never sees the backend's reply, so the proxy must keep that out of caches.
    if decision.caching() != Caching::AsBackendSays {
        response.headers_mut().insert(&names::CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
    }
    response.headers_mut().insert(&names::REQUEST_ID, exchange.id.clone());
    response.headers_mut().insert("cache-control", HeaderValue::from_static("no-store"));
    Ok(response)
}

/// Gives the request the method and URL of the client's request, which the proxy sends in headers.
fn restore(request: &mut Request<()>) -> Result<(), Refusal> {
    // That key is the proxy's own, and must not vouch for the client's tags.
    request.headers_mut().remove(&names::KEY);
    let single = |name| {
        let mut values = request.headers().get_all(name).iter();
        let first = values.next();
        if values.next().is_some() {
            Err(bad(format!("{name} is repeated.")))
        } else {
            Ok(first.map(|value| value.as_bytes()))
        }
    };
    // A `#` is refused, because we would drop what follows it and the backend might not.
    let target =
        single(&names::FORWARDED_URI)?.filter(|target| target.starts_with(b"/") && !target.contains(&b'#'));
    let target = target.and_then(|target| PathAndQuery::try_from(target).ok());
    let target = target.ok_or_else(|| bad("X-Forwarded-Uri must hold the request's path and query."))?;
    let method = single(&names::FORWARDED_METHOD)?.map_or(Ok(Method::GET), Method::from_bytes);
    *request.method_mut() = method.map_err(|_| bad("X-Forwarded-Method is not a method."))?;
    *request.uri_mut() = target.into();
    Ok(())
}

/// Refuses a request with a header that the public listener would have removed. The asking proxy would pass it on.
fn refuse_what_a_proxy_would_pass(config: &Config, request: &Request<()>) -> Result<(), Refusal> {
    let target = request.uri().path_and_query().map_or("/", PathAndQuery::as_str);
    // Some proxies repeat the request's own URL in such a header.
    let is_own_url = |value: &HeaderValue| {
        let url = value.to_str().ok().and_then(|url| url.parse::<http::Uri>().ok());
        url.is_some_and(|url| url.path_and_query().is_some_and(|other| other == target))
    };
    for (name, value) in request.headers() {
        if is_reserved(config, name) && !is_replaced(config, name) {
            return Err(bad("A header is named like one of the gateway's own."));
        }
        if overrides_path(name.as_str()) && !is_own_url(value) {
            return Err(bad(format!("{name} names another path than the request's.")));
        }
    }
    Ok(())
}

/// Whether the asking proxy overwrites this header. It does so only for the exact names in its config.
fn is_replaced(config: &Config, name: &HeaderName) -> bool {
    names::FOR_BACKEND.contains(&name) || config.backend.headers.iter().any(|(ours, _)| ours == name)
}
