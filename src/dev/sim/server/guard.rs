//! Keeping other sites out. The simulator hands a credential for the local app to whoever asks, and any
//! page that is open in the developer's browser can send requests to loopback.

use std::net::IpAddr;

use http::header::ORIGIN;
use http::uri::Authority;

use super::message::Request;

/// Whether `Host` names loopback. It does not when a site has pointed its own name at 127.0.0.1 (DNS
/// rebinding), which would let its pages read our replies.
pub(super) fn names_loopback(request: &Request) -> bool {
    request.header("host").parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

/// Whether a browser sent this for a page of another origin. Other programs send neither header.
pub(super) fn is_cross_origin(request: &Request) -> bool {
    let own_origin = format!("http://{}", request.header("host"));
    request.head.headers.get(ORIGIN).is_some_and(|origin| *origin != own_origin)
        || !matches!(request.header("sec-fetch-site"), "" | "none" | "same-origin")
}

/// Whether this loads a page by a link or a redirect, whose sender cannot read the reply.
pub(super) fn is_navigation(request: &Request) -> bool {
    request.head.method == "GET" && request.header("sec-fetch-mode") == "navigate"
}
