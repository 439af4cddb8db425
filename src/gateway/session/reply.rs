//! What a session changes in the backend's reply.

use std::sync::Once;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Response, StatusCode};
use url::Url;

use super::insertion::WithScript;
use crate::proxy::ResponseBody;
use crate::web::names::SESSION_PARAMETER;
use crate::web::query;

/// `url` with this session in place of any other. Its fragment stays last.
pub(super) fn with_session(url: &str, session: &str) -> String {
    let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
    let bare = query::remove(url, SESSION_PARAMETER).unwrap_or_else(|| url.to_owned());
    query::append(bare, &[(SESSION_PARAMETER, Some(session))]) + fragment
}

/// Makes the policy one that sends the whole URL to the same origin, and no query to any other.
/// Other origins get no more than the backend's own policy would give them.
pub(super) fn set_referrer_policy(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::REFERRER_POLICY).into_iter().filter_map(|line| line.to_str().ok());
    // Browsers use the last policy in the list.
    let policy = match lines.flat_map(|line| line.split(',')).next_back().map(str::trim) {
        Some("no-referrer" | "same-origin") => "same-origin",
        // This is the browsers' default.
        None => return,
        Some(_) => "strict-origin-when-cross-origin",
    };
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static(policy));
}

/// Adds the session to a redirect that stays on the origin of `request_url`.
pub(super) fn add_to_location(headers: &mut HeaderMap, request_url: &str, session: &str) -> Option<()> {
    let location = headers.get_mut(header::LOCATION)?;
    let base = Url::parse(request_url).ok()?;
    let written = str::from_utf8(location.as_bytes()).ok()?;
    let resolved = base.join(written).ok().filter(|resolved| resolved.origin() == base.origin())?;
    // With neither a path nor a query it keeps the request's query, which one of ours would replace.
    let url = if written.is_empty() || written.starts_with('#') { resolved.as_str() } else { written };
    *location = with_session(url, session).try_into().ok()?;
    Some(())
}

/// Whether the reply is a whole page of HTML that the browser will show, in bytes that we can read.
pub(super) fn can_take_script(response: &Response<ResponseBody>) -> bool {
    static WARNING: Once = Once::new();
    let header = |name| {
        response.headers().get(name).map(|value| value.as_bytes().to_ascii_lowercase()).unwrap_or_default()
    };
    let status = response.status();
    let kind = header(header::CONTENT_TYPE);
    let is_page = kind.starts_with(b"text/html")
        && memchr::memmem::find(&kind, b"utf-16").is_none()
        && !header(header::CONTENT_DISPOSITION).starts_with(b"attachment")
        && !(status.is_informational() || status.is_redirection())
        && !matches!(
            status,
            StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT | StatusCode::PARTIAL_CONTENT
        );
    let is_compressed = !matches!(&header(header::CONTENT_ENCODING)[..], b"" | b"identity");
    if is_page && is_compressed {
        WARNING.call_once(|| {
            tracing::warn!(
                "the backend compressed a page although it was asked not to, so the page has no session script; \
                 pushState and WebSockets there will lose the session"
            )
        });
    }
    is_page && !is_compressed
}

/// The nonce that the page's `Content-Security-Policy` asks of script elements.
pub(super) fn nonce(headers: &HeaderMap) -> Option<&str> {
    let policies = [header::CONTENT_SECURITY_POLICY, header::CONTENT_SECURITY_POLICY_REPORT_ONLY];
    let lines =
        policies.into_iter().flat_map(|name| headers.get_all(name)).filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).find_map(|policy| {
        let sources = |wanted: &str| {
            let mut directives = policy.split(';').map(str::split_ascii_whitespace);
            directives.find_map(|mut words| words.next()?.eq_ignore_ascii_case(wanted).then_some(words))
        };
        let mut sources = ["script-src-elem", "script-src", "default-src"].into_iter().find_map(sources)?;
        sources.find_map(|source| source.strip_prefix("'nonce-")?.strip_suffix('\''))
    })
}

pub(super) fn with_script(mut response: Response<ResponseBody>, tag: String) -> Response<ResponseBody> {
    // These describe the bytes as the backend sent them.
    let headers = response.headers_mut();
    for name in ["content-length", "accept-ranges", "content-md5", "content-digest", "repr-digest", "digest"]
    {
        headers.remove(name);
    }
    if let Some(etag) = headers.get_mut(header::ETAG).filter(|etag| etag.as_bytes().starts_with(b"\""))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())
    {
        *etag = weak;
    }
    response.map(|body| ResponseBody::Filtered(Box::new(WithScript::new(body, tag.into()))))
}
