//! Checking a message's head, and removing its hop-by-hop headers: those that describe one
//! connection and must not be forwarded.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::uri::{Authority, PathAndQuery};
use http::{Method, Request, StatusCode, Uri, Version};

use super::error::ProxyError;
use crate::config::Limits;
use crate::web::reply::{Code, Refusal};

/// The most header lines in an HTTP/1 message. hyper needs a fixed number, and prepares space
/// for that many lines in every message. In a profile, a limit of 1,000 took a tenth of a request's time.
pub(crate) const MAX_HEADERS: usize = 256;

/// Refuses a request that is too large or ambiguous. Any other request is left with one valid `Host`,
/// a target that is only a path and a query, and one `Cookie` line, whichever protocol brought it.
pub(crate) fn admit<B>(request: &mut Request<B>, limits: &Limits) -> Result<(), Refusal> {
    let malformed = |message: &'static str| Err(Refusal::new(Code::BadRequest, message));
    let url_size = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    if url_size > limits.url_size {
        return Err(Refusal::new(Code::UrlTooLong, "The URL is longer than limits.url_size."));
    }
    let line_size = |(name, value): (&HeaderName, &HeaderValue)| name.as_str().len() + value.len() + 4;
    if url_size + request.headers().iter().map(line_size).sum::<usize>() > limits.header_size {
        return Err(Refusal::new(Code::HeadersTooLarge, "The headers are larger than limits.header_size."));
    }
    if request.method() == Method::CONNECT {
        return Err(not_forwarded());
    }
    if request.headers().contains_key(header::TRANSFER_ENCODING) && !is_only_chunked(request.headers()) {
        return malformed("The only transfer coding taken is chunked.");
    }

    let mut hosts = request.headers().get_all(header::HOST).iter();
    let host = hosts.next();
    let second = hosts.next();
    if second.is_some() || host.is_some_and(|host| !is_host(host.as_bytes())) {
        return malformed("The Host header is repeated or malformed.");
    }
    // A host name in the request's target replaces `Host`. Neither changes which server gets the request.
    if let Some(authority) = request.uri().authority().map(Authority::as_str) {
        let host = HeaderValue::from_str(authority).ok().filter(|host| is_host(host.as_bytes()));
        let target = request.uri().path_and_query().and_then(origin_form);
        let Some((host, target)) = host.zip(target) else {
            return malformed("The request target is malformed.");
        };
        request.headers_mut().insert(header::HOST, host);
        *request.uri_mut() = target;
    } else if host.is_none() && request.version() != Version::HTTP_10 {
        return malformed("The Host header is missing.");
    }
    let path = request.uri().path();
    if !(path.starts_with('/') || (path == "*" && request.method() == Method::OPTIONS)) {
        return malformed("The request target is malformed.");
    }
    if request.version() == Version::HTTP_2 {
        join_cookies(request.headers_mut());
    }
    Ok(())
}

/// The refusal for CONNECT and TRACE.
pub(crate) fn not_forwarded() -> Refusal {
    Refusal::wrong_method("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")
}

/// Removes the hop-by-hop headers, and those for which `unwanted` returns true. If the client asked
/// for a WebSocket or for trailers, the backend is asked too. Any other `Upgrade` is dropped.
pub(crate) fn strip_request<B>(request: &mut Request<B>, unwanted: impl Fn(&HeaderName) -> bool) {
    let may_upgrade = request.version() == Version::HTTP_11 && request.method() == Method::GET;
    let headers = request.headers_mut();
    let websocket = may_upgrade && is_websocket(headers) && lists(headers, &header::CONNECTION, "upgrade");
    let trailers = lists(headers, &header::TE, "trailers");
    // On HTTP/1 hyper answers `Expect: 100-continue` itself, once the backend is ready for the body.
    strip(headers, |name| name == header::EXPECT || unwanted(name));
    if websocket {
        offer_websocket(headers);
    } else if trailers {
        headers.insert(header::CONNECTION, HeaderValue::from_static("TE"));
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
}

/// Removes the hop-by-hop headers from a response, and refuses one whose framing cannot be passed on.
pub(super) fn strip_response(status: StatusCode, headers: &mut HeaderMap) -> Result<(), ProxyError> {
    // Transfer-Encoding overrides Content-Length, so the length is removed with it.
    let chunked = headers.contains_key(header::TRANSFER_ENCODING);
    if chunked && !is_only_chunked(headers) {
        return Err(ProxyError::Protocol("the response has a transfer coding other than chunked".into()));
    }
    // A 426 means nothing without the `Upgrade` header that names the protocols to use.
    let required: Vec<HeaderValue> = match status {
        StatusCode::UPGRADE_REQUIRED => headers.get_all(header::UPGRADE).iter().cloned().collect(),
        _ => Vec::new(),
    };
    strip(headers, |name| chunked && name == header::CONTENT_LENGTH);
    for protocols in required {
        headers.append(header::UPGRADE, protocols);
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    // hyper accepts a Content-Length that is given twice, but many clients do not.
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    if lengths.next().is_some_and(|first| lengths.next().is_some() || first.as_bytes().contains(&b',')) {
        keep_one_length(headers);
    }
    Ok(())
}

fn keep_one_length(headers: &mut HeaderMap) {
    let repeated = items(headers, &header::CONTENT_LENGTH).nth(1).map(HeaderValue::from_bytes);
    if let Some(Ok(length)) = repeated {
        headers.insert(header::CONTENT_LENGTH, length);
    }
}

pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    lists(headers, &header::UPGRADE, "websocket")
}

pub(super) fn offer_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// hyper decodes only `chunked`. Any other coding would be passed on without the header that names it.
fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = items(headers, &header::TRANSFER_ENCODING);
    codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked") && codings.next().is_none())
}

fn strip(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let must_go = |name: &HeaderName| is_hop_by_hop(name) || unwanted(name);
    if !headers.keys().any(must_go) {
        return;
    }
    // `Connection` names further hop-by-hop headers, but may not take away the framing or the host.
    let named: Vec<HeaderName> = items(headers, &header::CONNECTION)
        .filter(|item| !item.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|item| HeaderName::from_bytes(item).ok())
        .filter(|name| name != header::HOST && name != header::CONTENT_LENGTH)
        .collect();
    headers.retain(|name, _| !(must_go(name) || named.contains(name)));
}

pub(super) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// The items of a header that holds a comma-separated list, over all its lines.
pub(super) fn items<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'h [u8]> + use<'h> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

fn lists(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    headers.contains_key(name)
        && items(headers, name).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
}

fn is_host(host: &[u8]) -> bool {
    let allowed =
        |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b':' | b'[' | b']');
    !host.is_empty() && host.iter().all(allowed)
}

fn origin_form(target: &PathAndQuery) -> Option<Uri> {
    if target.as_str().starts_with('?') {
        format!("/{}", target.as_str()).parse().ok()
    } else {
        Some(target.clone().into())
    }
}

/// HTTP/2 clients send each cookie as a header of its own. HTTP/1.1 allows only one line.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<&[u8]> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}
