//! Rewriting a redirect that names the backend.
//!
//! A backend that is sent its own name in `Host` builds its redirects from that name, which browsers
//! cannot reach.

use http::header::{HeaderMap, HeaderValue, LOCATION};
use http::uri::Authority;

use crate::config::BaseUrl;

pub(crate) struct LocationRewrite {
    /// The `Host` that the backend is sent.
    pub backend: Authority,
    pub public_url: BaseUrl,
}

impl LocationRewrite {
    pub(crate) fn apply(&self, headers: &mut HeaderMap) {
        let rewritten = headers
            .get(LOCATION)
            .and_then(|location| self.rewrite(str::from_utf8(location.as_bytes()).ok()?));
        if let Some(location) = rewritten.and_then(|location| HeaderValue::try_from(location).ok()) {
            headers.insert(LOCATION, location);
        }
    }

    /// Either scheme is accepted, because a backend may take its own from `X-Forwarded-Proto`.
    fn rewrite(&self, location: &str) -> Option<String> {
        let (scheme, after_scheme) = location.split_once("//")?;
        let (authority, rest) =
            after_scheme.split_at(after_scheme.find(['/', '?', '#']).unwrap_or(after_scheme.len()));
        let is_http = ["http:", "https:", ""].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        if !is_http || authority.contains('@') || !self.is_backend(&authority.parse().ok()?) {
            return None;
        }
        Some(self.public_url.resolve(rest))
    }

    fn is_backend(&self, named: &Authority) -> bool {
        let port = |authority: &Authority| authority.port_u16().filter(|port| !matches!(port, 80 | 443));
        named.host().eq_ignore_ascii_case(self.backend.host()) && port(named) == port(&self.backend)
    }
}
