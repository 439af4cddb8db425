//! Letting the app's own pages call the API, as Wix lets them. No other origin is answered so.

use super::message::{Reply, Request, reply, with_header};
use crate::dev::sim::state::Sim;

/// The request's `Origin`, if that is the app's.
pub(super) fn app_origin<'r>(sim: &Sim, request: &'r Request) -> Option<&'r str> {
    let origin = request.head.headers.get("origin")?.to_str().ok()?;
    sim.app_url_of("/").is_ok_and(|app| app.origin().ascii_serialization() == origin).then_some(origin)
}

/// The reply to a preflight, or `None` if the request is not one.
pub(super) fn preflight(request: &Request) -> Option<Reply> {
    let method = request.header("access-control-request-method");
    (request.head.method == "OPTIONS" && !method.is_empty()).then(|| {
        let reply = with_header(reply(204, "text/plain", ""), "access-control-allow-methods", method);
        with_header(reply, "access-control-allow-headers", request.header("access-control-request-headers"))
    })
}

pub(super) fn allow(origin: &str, reply: Reply) -> Reply {
    let reply = with_header(reply, "access-control-allow-origin", origin);
    let reply = with_header(reply, "access-control-allow-credentials", "true");
    with_header(reply, "access-control-expose-headers", "x-wix-request-id, retry-after")
}
