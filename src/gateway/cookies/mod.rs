//! `session.cookies = "per-site"`: the app's own cookies work inside Wix's frame, and each caller has its own.
//!
//! A browser has one set of cookies for the app, whichever sites are open. So each caller gets a *jar*:
//! a prefix on the names of its cookies, which the backend never sees. Only a request with that caller's
//! credential can read the jar, which is why `SameSite=None` is safe on it.
//!
//! An *open* cookie is in no jar, because it was set on a request with no caller. It may be the app's session
//! id, which two sites must not share. So in each browser, only the first caller to arrive with open cookies
//! sees them. That caller's `marker` records this.

mod marker;
mod names;

use std::sync::Once;

use http::Request;
use http::header::{COOKIE, HeaderMap, HeaderValue, SET_COOKIE};

use self::marker::Marker;
use self::names::Name;
use crate::access::Decision;
use crate::config::Role;
use crate::types::clock::Time;
use crate::web::cookies;
use crate::web::destination::Destination;

/// What lets a cookie be sent from a frame on another site, also where third-party cookies are blocked.
const FRAME_ATTRIBUTES: &str = "SameSite=None; Secure; Partitioned";
/// The app's own values of these are dropped. That includes `Domain`: no other host can read a jar, and the
/// gateway could not evict a cookie without knowing its domain.
const REPLACED_ATTRIBUTES: [&str; 4] = ["samesite", "secure", "partitioned", "domain"];
/// 400 days, the longest that browsers allow.
const MARKER_SECONDS: u32 = 400 * 24 * 60 * 60;
/// Keeps a reply's headers within what a proxy in front will take.
const MOST_EVICTIONS: usize = 24;

/// One caller's cookies, from its request to the reply.
pub(super) struct Jar {
    name: String,
    /// The cookies as the browser sent them, and the path that it sent them to.
    sent: Vec<u8>,
    path: String,
    may_see_open_cookies: bool,
}

impl Jar {
    /// Leaves in the request only the cookies that its caller may see, under the app's own names.
    /// Returns `None` unless the caller is a person.
    pub(super) fn open<B>(decision: &Decision, request: &mut Request<B>) -> Option<Self> {
        let person = decision.caller().filter(|caller| !matches!(caller.role(), Role::Service | Role::Wix));
        let sent = cookies::sent(request.headers());
        let open = cookies::pairs(&sent).filter(|(name, _)| matches!(Name::read(name), Name::Open));
        let Some(jar) = person.and_then(names::jar_of) else {
            if request.headers().contains_key(COOKIE) {
                cookies::replace(request.headers_mut(), open);
            }
            return None;
        };
        let may_see_open_cookies =
            !Marker::all(&sent).any(|(other, marker)| marker.has_open_cookies && other != jar.as_bytes());
        let mut visible: Vec<_> = cookies::pairs(&sent)
            .filter_map(|(name, value)| Some((Name::read(name).for_app(&jar)?, value)))
            .collect();
        let own_names: std::collections::HashSet<_> = visible.iter().map(|(name, _)| name.clone()).collect();
        let open = open.filter(|(name, _)| may_see_open_cookies && !own_names.contains(*name));
        visible.extend(open.map(|(name, value)| (name.to_vec(), value)));
        cookies::replace(request.headers_mut(), visible.into_iter());
        Some(Self { name: jar, sent, path: request.uri().path().to_owned(), may_see_open_cookies })
    }

    /// What the page's script needs to show `document.cookie` as the backend sees it.
    pub(super) fn script_attributes(&self) -> String {
        let open = if self.may_see_open_cookies { " data-open-cookies" } else { "" };
        format!(" data-jar=\"{}\"{open}", self.name)
    }

    /// Moves the cookies that the reply sets into the jar, updates the jar's marker, and evicts an old jar if
    /// the browser holds too many cookies.
    pub(super) fn close(&self, destination: Destination, now: Time, headers: &mut HeaderMap) {
        let mut lines = Vec::new();
        for line in headers.get_all(SET_COOKIE) {
            lines.push(self.moved_into_jar(line.as_bytes()));
            if self.deletes_open_cookie(line.as_bytes()) {
                lines.push(line.as_bytes().to_vec());
            }
        }
        let known = Marker::of(self.name.as_bytes(), &self.sent);
        let had_open_cookies = known.is_some_and(|marker| marker.has_open_cookies);
        let has_open_cookies =
            had_open_cookies || (self.may_see_open_cookies && self.open_names().next().is_some());
        let is_in_use = if known.is_some() { destination.is_navigation() } else { !lines.is_empty() };
        if is_in_use || has_open_cookies != had_open_cookies {
            let value = Marker { used_at: now.as_secs(), has_open_cookies }.value();
            let attributes = format!("Path=/; Max-Age={MARKER_SECONDS}; HttpOnly; {FRAME_ATTRIBUTES}");
            lines.push(format!("{}={value}; {attributes}", self.name).into_bytes());
        }
        if destination.is_navigation() {
            lines.extend(self.evictions());
        }
        headers.remove(SET_COOKIE);
        for line in lines.iter().filter_map(|line| HeaderValue::from_bytes(line).ok()) {
            headers.append(SET_COOKIE, line);
        }
    }

    fn moved_into_jar(&self, set_cookie: &[u8]) -> Vec<u8> {
        let mut parts = set_cookie.split(|byte| *byte == b';').map(<[u8]>::trim_ascii);
        let (name, value) = cookies::pair(parts.next().unwrap_or_default());
        let pair = [&names::in_jar(&self.name, name)[..], b"=", value].concat();
        let is_kept = |attribute: &&[u8]| {
            let name = attribute.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
            !name.is_empty()
                && !REPLACED_ATTRIBUTES.iter().any(|ours| name.eq_ignore_ascii_case(ours.as_bytes()))
        };
        let all: Vec<_> = [&pair[..]]
            .into_iter()
            .chain(parts.filter(is_kept))
            .chain([FRAME_ATTRIBUTES.as_bytes()])
            .collect();
        all.join(&b"; "[..])
    }

    /// Whether this `Set-Cookie` deletes an open cookie that the caller sees. If so it is also sent
    /// unchanged. Otherwise only the jar's cookie would be deleted, and the open one would keep the user
    /// signed in.
    fn deletes_open_cookie(&self, set_cookie: &[u8]) -> bool {
        let Ok(cookie) = cookie::Cookie::parse(String::from_utf8_lossy(set_cookie)) else { return false };
        let has_expired = match (cookie.max_age(), cookie.expires_datetime()) {
            (Some(age), _) => !age.is_positive(),
            (None, expiry) => expiry.is_some_and(|expiry| expiry <= cookie::time::OffsetDateTime::now_utc()),
        };
        has_expired
            && self.may_see_open_cookies
            && self.open_names().any(|name| name == cookie.name().as_bytes())
    }

    fn open_names(&self) -> impl Iterator<Item = &[u8]> {
        cookies::pairs(&self.sent).map(|(name, _)| name).filter(|name| matches!(Name::read(name), Name::Open))
    }

    /// The `Set-Cookie` lines that delete an old jar. A deletion must name the cookie's `Path`, which
    /// browsers do not send, so there is a line for each prefix of the request's path.
    fn evictions(&self) -> Vec<Vec<u8>> {
        let names = marker::names_to_evict(&self.sent, &self.name);
        let path = self.path.split(';').next().unwrap_or_default();
        let ends = path.match_indices('/').flat_map(|(at, _)| [at, at + 1]).chain([path.len()]);
        let mut paths: Vec<_> =
            ends.filter_map(|end| path.get(..end)).filter(|path| !path.is_empty()).collect();
        paths.dedup();
        let deletions = paths.iter().flat_map(|path| {
            let attributes = format!("=; Path={path}; Max-Age=0; HttpOnly; {FRAME_ATTRIBUTES}");
            names.iter().map(move |name| [name, attributes.as_bytes()].concat())
        });
        deletions.take(MOST_EVICTIONS).collect()
    }
}

/// Without jars, warns once of a cookie that the browser will not send back from Wix's frame.
pub(super) fn warn_if_lost(decision: &Decision, destination: Destination, headers: &HeaderMap) {
    static WARNING: Once = Once::new();
    if destination != Destination::Frame || decision.caller().is_none() || WARNING.is_completed() {
        return;
    }
    let works_in_frames = |line: &HeaderValue| {
        cookie::Cookie::parse(String::from_utf8_lossy(line.as_bytes())).is_ok_and(|cookie| {
            cookie.same_site() == Some(cookie::SameSite::None) && cookie.secure() == Some(true)
        })
    };
    if !headers.get_all(SET_COOKIE).iter().all(works_in_frames) {
        WARNING.call_once(|| {
            tracing::warn!(
                "a framed page set a cookie that browsers will not send back from Wix's frame, or will share \
                 between sites; set `session.cookies = \"per-site\"` to make the app's cookies work there"
            )
        });
    }
}
