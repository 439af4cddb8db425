//! Keeping one caller's replies out of another's hands, in a browser's cache or a shared one.
//!
//! A cache finds a reply by its URL. If the URL does not name the caller, the reply is marked so that caches
//! ask the gateway before each use. Its ETag also gets a suffix that names the caller: two sites' replies
//! often have the same ETag or date, and a 304 would then let one site use the other's copy.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Request};

use crate::access::{Caching, Caller, Carrier, Decision};
use crate::web::destination::Destination;

/// With one of these headers, a CDN or proxy caches a reply regardless of `Cache-Control`.
const CDN_HEADERS: [&str; 3] = ["surrogate-control", "edge-control", "x-accel-expires"];

/// Takes the caller's suffix off the request's ETags. Drops the ETags and dates that may be for another
/// caller's copy.
pub(super) fn prepare_request<B>(decision: &Decision, request: &mut Request<B>) {
    let Some(caller) = decision.caller() else { return };
    let only_own = matches!(decision.caching(), Caching::Private | Caching::Never)
        && matches!(*request.method(), Method::GET | Method::HEAD);
    let headers = request.headers_mut();
    if !headers.keys().any(|name| name.as_str().starts_with("if-")) {
        return;
    }
    restore_etags(headers, header::IF_MATCH, caller, false);
    restore_etags(headers, header::IF_RANGE, caller, false);
    restore_etags(headers, header::IF_NONE_MATCH, caller, only_own);
    if only_own {
        headers.remove(header::IF_MODIFIED_SINCE);
    }
}

pub(super) fn prepare_reply(decision: &Decision, destination: Destination, headers: &mut HeaderMap) {
    match (decision.caching(), decision.caller()) {
        (Caching::ByAuthorization, _) => vary(headers, "Authorization"),
        (Caching::Private, Some(caller)) => {
            // A page in the history is shown without a check, whatever `Vary` says.
            make_private(headers, caller, destination.is_navigation());
            // On Back and Forward, browsers use a stale copy unless `Vary` rules it out.
            if decision.carrier() == Some(Carrier::Referer) {
                vary(headers, "Referer");
            }
        }
        (Caching::Never, Some(caller)) => {
            make_private(headers, caller, true);
            // A service worker's cache ignores `no-store`, but refuses a reply with this.
            headers.insert(header::VARY, HeaderValue::from_static("*"));
        }
        _ => {}
    }
}

/// For a reply that holds a session. The browser may still keep it for as long as the backend says.
pub(super) fn forbid_shared_caches(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let is_for_browsers = |directive: &&str| {
        let name = directive.split('=').next().unwrap_or_default();
        !["", "public", "private", "s-maxage"].iter().any(|shared| name.eq_ignore_ascii_case(shared))
    };
    let kept = lines.flat_map(|line| line.split(',')).map(str::trim).filter(is_for_browsers);
    let control = ["private"].into_iter().chain(kept).collect::<Vec<_>>().join(", ");
    headers.insert(header::CACHE_CONTROL, control.try_into().unwrap_or(HeaderValue::from_static("private")));
    remove_cdn_headers(headers);
}

fn remove_cdn_headers(headers: &mut HeaderMap) {
    // Each CDN has its own: `CDN-Cache-Control`, `Vercel-CDN-Cache-Control`, `Akamai-Cache-Control`.
    let is_for_cdns =
        |name: &HeaderName| CDN_HEADERS.contains(&name.as_str()) || name.as_str().ends_with("-cache-control");
    if headers.keys().any(is_for_cdns) {
        headers.retain(|name, _| !is_for_cdns(name));
    }
}

fn make_private(headers: &mut HeaderMap, caller: &Caller, no_store: bool) {
    let says = |directive| lists(headers, header::CACHE_CONTROL, directive);
    let control = match (no_store || says("no-store"), says("no-transform")) {
        (true, true) => "private, no-store, no-transform",
        (true, false) => "private, no-store",
        (false, true) => "private, no-cache, no-transform",
        (false, false) => "private, no-cache",
    };
    remove_cdn_headers(headers);
    // A date is the same for every caller, so it cannot stand in for the ETag.
    headers.remove(header::LAST_MODIFIED);
    headers.remove(header::EXPIRES);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(control));
    if let Some(etag) = headers.remove(header::ETAG) {
        let (opaque, quote) =
            etag.as_bytes().split_at(etag.len() - usize::from(etag.as_bytes().ends_with(b"\"")));
        let tied = HeaderValue::from_bytes(&[opaque, caller.etag_suffix().as_bytes(), quote].concat());
        headers.extend(tied.ok().map(|etag| (header::ETAG, etag)));
    }
}

/// Takes the caller's suffix off the ETags in one header. With `only_own`, ETags without it are dropped.
fn restore_etags(headers: &mut HeaderMap, name: HeaderName, caller: &Caller, only_own: bool) {
    let lines: Vec<_> =
        headers.get_all(&name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    let list = lines.join(",");
    let suffix = caller.etag_suffix();
    if !only_own && !list.contains(suffix) {
        return;
    }
    let kept: Vec<_> = list.split(',').filter(|etag| !only_own || etag.contains(suffix)).collect();
    headers.remove(&name);
    let restored = HeaderValue::from_str(kept.join(",").replace(suffix, "").trim()).ok();
    headers.extend(restored.filter(|list| !list.is_empty()).map(|list| (name, list)));
}

/// Adds to the one `Vary` line, because some caches read only the last of several.
fn vary(headers: &mut HeaderMap, name: &'static str) {
    if !headers.contains_key(header::VARY) {
        headers.insert(header::VARY, HeaderValue::from_static(name));
    } else if !lists(headers, header::VARY, name) && !lists(headers, header::VARY, "*") {
        let names: Vec<_> = headers
            .get_all(header::VARY)
            .iter()
            .map(HeaderValue::as_bytes)
            .chain([name.as_bytes()])
            .collect();
        let joined =
            HeaderValue::from_bytes(&names.join(&b", "[..])).unwrap_or(HeaderValue::from_static("*"));
        headers.insert(header::VARY, joined);
    }
}

fn lists(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    let mut items =
        headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.any(|item| item.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))
}
