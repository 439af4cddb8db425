//! Keeping the session while the owner is away at another service's OAuth page.
//!
//! The session is kept in a cookie, and not in the URLs. So the provider never sees it, and the URL that the
//! owner returns to signs nobody in from another browser. The cookie's name comes from the OAuth `state` and
//! the site, so two sites can connect at the same time.

use http::Request;
use http::header::{self, HeaderMap, HeaderValue};
use url::Url;

use crate::types::id::InstanceId;
use crate::types::secret::{fingerprint, hex};
use crate::web::{cookies, query};

const COOKIE_PREFIX: &str = "wixgate_return_";
/// Long enough to sign in at the provider, with a second factor.
const COOKIE_SECONDS: u32 = 15 * 60;

/// If the reply redirects to a provider that is to send the browser back to `origin`, leaves the session in a cookie.
pub(super) fn remember(headers: &mut HeaderMap, origin: &str, site: InstanceId, session: &str) -> Option<()> {
    let origin = Url::parse(origin).ok()?;
    let provider = origin.join(headers.get(header::LOCATION)?.to_str().ok()?).ok()?;
    let parameters = provider.query().filter(|_| provider.origin() != origin.origin())?;
    let state = query::first_text(parameters, "state")?;
    let return_url = Url::parse(&query::first_text(parameters, "redirect_uri")?).ok()?;
    let path = Some(return_url.path()).filter(|_| return_url.origin() == origin.origin())?;
    let name = format!("{}{site}", start_of_name(path, &state));
    let cookie = set_cookie(origin.as_str(), path, &name, session, COOKIE_SECONDS)?;
    headers.append(header::SET_COOKIE, cookie);
    Some(())
}

/// If the request is a return from a provider: its session, and the `Set-Cookie` that deletes the cookie.
pub(super) fn recall<B>(request: &Request<B>, origin: &str) -> Option<(String, HeaderValue)> {
    let state = query::first_text(request.uri().query()?, "state")?;
    let path = request.uri().path();
    let wanted = start_of_name(path, &state);
    let sent = cookies::sent(request.headers());
    let waiting: Vec<_> =
        cookies::pairs(&sent).filter(|(name, _)| name.starts_with(wanted.as_bytes())).collect();
    // If two sites left with the same state, nothing says which of them is back.
    let [(name, session)] = waiting[..] else { return None };
    let delete = set_cookie(origin, path, &String::from_utf8_lossy(name), "", 0)?;
    Some((String::from_utf8_lossy(session).into_owned(), delete))
}

/// Keeps these cookies from the backend.
pub(super) fn remove_cookies(headers: &mut HeaderMap) {
    let prefix = COOKIE_PREFIX.as_bytes();
    let mut lines = headers.get_all(header::COOKIE).into_iter();
    if lines.any(|line| memchr::memmem::find(line.as_bytes(), prefix).is_some()) {
        let sent = cookies::sent(headers);
        cookies::replace(headers, cookies::pairs(&sent).filter(|(name, _)| !name.starts_with(prefix)));
    }
}

fn set_cookie(origin: &str, path: &str, name: &str, value: &str, seconds: u32) -> Option<HeaderValue> {
    // A semicolon would end the attribute.
    let path = if path.contains(';') { "/" } else { path };
    let secure = if origin.starts_with("https:") { "; Secure" } else { "" };
    format!("{name}={value}; Path={path}; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}").try_into().ok()
}

fn start_of_name(path: &str, state: &str) -> String {
    format!("{COOKIE_PREFIX}{}_", hex(&fingerprint(&[path.as_bytes(), state.as_bytes()])))
}
