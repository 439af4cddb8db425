//! `/v1/auth`: the gateway's decision, for another proxy to carry out. The reply's headers are for
//! the backend, and must never be sent on to the browser.

use std::net::Ipv4Addr;

use http::header::{AUTHORIZATION, HeaderName};
use http::uri::PathAndQuery;
use http::{Method, Request, Response};

use super::bad;
use crate::access::is_reserved;
use crate::config::Config;
use crate::gateway::{Gateway, Reply};
use crate::proxy::{Download, Peer, Provenance};
use crate::telemetry::Exchange;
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
    exchange.client = match request.headers().contains_key(&names::FORWARDED_FOR) {
        true => Provenance::through(peer, request.headers(), &config.server.trusted_proxies).client(),
        false => Ipv4Addr::UNSPECIFIED.into(),
    };
    if request.headers().keys().any(|name| is_reserved(config, name) && !is_replaced(config, name)) {
        return Err(bad("A header is named like one of the gateway's own."));
    }

    gateway.limit_client(exchange.client)?;
    let route = gateway.route(&request)?;
    if route.access.is_for_wix() {
        let message =
            "Webhooks and plugins are verified by their body. Send this path to the public listener.";
        return Err(Refusal::new(Code::NeedsProxy, message));
    }
    let admission = gateway.admit(route, &request, exchange).await?;

    // The proxy replaces the client's `Authorization` with the reply's, so the app's own must be in it.
    let mut response = Response::new(Download::Own(bytes::Bytes::new()));
    let theirs =
        request.headers().iter().filter(|(name, _)| *name == AUTHORIZATION || *name == config.tokens.header);
    response.headers_mut().extend(theirs.map(|(name, value)| (name.clone(), value.clone())));
    admission.stamp(config, response.headers_mut());
    response.headers_mut().insert(&names::REQUEST_ID, exchange.id.clone());
    response.headers_mut().insert("cache-control", http::HeaderValue::from_static("no-store"));
    Ok(response)
}

/// Makes the request into the one that the proxy is asking about.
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
    // We would cut a fragment off, and the backend might not.
    let target =
        single(&names::FORWARDED_URI)?.filter(|target| target.starts_with(b"/") && !target.contains(&b'#'));
    let target = target.and_then(|target| PathAndQuery::try_from(target).ok());
    let target = target.ok_or_else(|| bad("X-Forwarded-Uri must hold the request's path and query."))?;
    let method = single(&names::FORWARDED_METHOD)?.map_or(Ok(Method::GET), Method::from_bytes);
    *request.method_mut() = method.map_err(|_| bad("X-Forwarded-Method is not a method."))?;
    *request.uri_mut() = target.into();
    Ok(())
}

/// A proxy can replace or drop only the headers that its config names.
fn is_replaced(config: &Config, name: &HeaderName) -> bool {
    names::FOR_BACKEND.contains(&name) || config.backend.headers.iter().any(|(ours, _)| ours == name)
}
