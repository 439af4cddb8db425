//! Putting the session into URLs, and keeping it from the backend and from other origins.

use std::borrow::Cow;
use std::sync::LazyLock;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Request, Uri};
use memchr::memmem::{self, Finder};
use url::Url;

use crate::web::names::SESSION_PARAMETER;
use crate::web::query;

/// A session is longer than this. A shorter value is not one, and could stand in a header by chance.
const SHORTEST_SESSION: usize = 64;

/// `url` with this session in place of any other. Its fragment stays last.
pub(super) fn with_session(url: &str, session: &str) -> String {
    query::append(without_session(before_fragment(url)), &[(SESSION_PARAMETER, Some(session))])
        + fragment(url)
}

/// A script that builds `location.href + "/export"` puts that text inside the session, which is last in
/// the page's URL. This returns the path and query that the script meant, with the session moved to the end.
pub(super) fn repair_appended_text(target: &str) -> Option<String> {
    if !may_have_session(target.as_bytes()) {
        return None;
    }
    let at = memmem::find(target.as_bytes(), SESSION_PARAMETER.as_bytes())?;
    let before = target.get(..at)?.strip_suffix(['?', '&'])?;
    let value = target.get(at + SESSION_PARAMETER.len()..)?.strip_prefix('=')?;
    let (session, appended) = value.split_at(value.find(|c| !is_base64url(c))?);
    // Without a `?` before it, the name is part of the path.
    let is_parameter = target.get(..at)?.contains('?');
    (is_parameter && session.len() >= SHORTEST_SESSION && !appended.starts_with('&'))
        .then(|| with_session(&format!("{before}{appended}"), session))
}

/// Takes the session out of the request's URL and out of every header. Libraries send the page's URL
/// in headers of their own, and in parameters such as `?next=`.
pub(super) fn remove_from_request<B>(request: &mut Request<B>) {
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    if let Some(Ok(target)) = remove_from_text(target).map(Uri::try_from) {
        *request.uri_mut() = target;
    }
    for value in request.headers_mut().values_mut() {
        if may_have_session(value.as_bytes())
            && let Some(Ok(bare)) = remove_from_text(&text_of(value)).map(HeaderValue::try_from)
        {
            *value = bare;
        }
    }
}

/// Adds the session to a redirect that stays on the origin of `request_url`.
pub(super) fn add_to_location(headers: &mut HeaderMap, request_url: &str, session: &str) -> Option<()> {
    let location = headers.get_mut(header::LOCATION)?;
    let base = Url::parse(request_url).ok()?;
    let written = str::from_utf8(location.as_bytes()).ok()?;
    let resolved = base.join(written).ok().filter(|resolved| resolved.origin() == base.origin())?;
    // A `Location` with no path or query inherits the request's query. Adding only the session would lose
    // that query, so the resolved URL is used.
    let url = if written.is_empty() || written.starts_with('#') { resolved.as_str() } else { written };
    *location = with_session(url, session).try_into().ok()?;
    Some(())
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

/// `text` without its sessions, or `None` if it has none. Where a URL is encoded inside another or inside
/// JSON, the parameter stays with an empty value, which counts as no session if it comes back.
fn remove_from_text(text: &str) -> Option<String> {
    if !may_have_session(text.as_bytes()) {
        return None;
    }
    // In JSON or a list of cookies, what follows a URL would be taken for part of its last parameter.
    let is_one_url = (text.starts_with('/') || text.starts_with("http")) && !text.contains(' ');
    let bare =
        if is_one_url { without_session(before_fragment(text)) + fragment(text) } else { text.to_owned() };
    if !may_have_session(bare.as_bytes()) {
        return Some(bare);
    }
    let mut parts = bare.split(SESSION_PARAMETER);
    let mut kept = parts.next().unwrap_or_default().to_owned();
    for after_name in parts {
        let (joiner, rest) = after_name.split_at(joiner_length(after_name));
        let length = rest.find(|c| !is_base64url(c)).unwrap_or(rest.len());
        let rest = rest.get(length..).filter(|_| length >= SHORTEST_SESSION).unwrap_or(rest);
        kept.extend([SESSION_PARAMETER, joiner, rest]);
    }
    Some(kept).filter(|kept| kept != text)
}

/// The length of what joins a name to its value: `=` or `":"`, percent-encoded any number of times.
fn joiner_length(text: &str) -> usize {
    let mut rest = text.trim_start_matches(['=', '"', ':', '\\', ' ']);
    while let Some(after) = rest.strip_prefix('%').and_then(|code| code.trim_start_matches("25").get(2..)) {
        rest = after.trim_start_matches(['=', '"', ':', '\\', ' ']);
    }
    text.len() - rest.len()
}

/// A quick test that rules most text out. It looks only for `wixgate`, because the `_` after that may be
/// percent-encoded.
fn may_have_session(text: &[u8]) -> bool {
    static FINDER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("wixgate"));
    text.len() > SESSION_PARAMETER.len() && FINDER.find(text).is_some()
}

/// `from_utf8` is several times as fast as the lossy reading, which few values need.
fn text_of(value: &HeaderValue) -> Cow<'_, str> {
    str::from_utf8(value.as_bytes()).map_or_else(|_| String::from_utf8_lossy(value.as_bytes()), Cow::Borrowed)
}

fn without_session(url: &str) -> String {
    query::remove(url, SESSION_PARAMETER).unwrap_or_else(|| url.to_owned())
}

fn before_fragment(url: &str) -> &str {
    query::split_once(url, b'#').map_or(url, |(before, _)| before)
}

fn fragment(url: &str) -> &str {
    url.get(before_fragment(url).len()..).unwrap_or_default()
}

fn is_base64url(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '_')
}
