//! Headers by which a backend keeps its pages out of Wix's frames, often by a framework's default.

use std::str::SplitAsciiWhitespace;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::header::{
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, X_FRAME_OPTIONS,
};

use crate::config::{Config, Route};

static FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");
const DIRECTIVE: &str = "frame-ancestors";
/// Between directives, and between the policies on one line.
const SEPARATORS: [char; 2] = [';', ','];

pub(super) struct Frames {
    site: String,
    for_wix: String,
}

impl Frames {
    pub(super) fn new(config: &Config) -> Self {
        let site = config.wix.site_url.origin.clone();
        let other = if site.starts_with("https://") && site.ends_with(".wix.com") {
            String::new()
        } else {
            format!(" {site}")
        };
        Self { for_wix: format!("{DIRECTIVE} 'self' https://wix.com https://*.wix.com{other}"), site }
    }

    pub(super) fn may_be_framed(request: &HeaderMap) -> bool {
        request.get(&FETCH_DEST).is_none_or(|destination| destination == "iframe")
    }

    /// Lets Wix frame the response if the route says so, and otherwise warns once if it cannot.
    pub(super) fn review(&self, route: &Route, framed: bool, headers: &mut HeaderMap, warned: &AtomicBool) {
        if route.allow_wix_frames {
            self.allow_wix(headers);
        } else if framed
            && is_page(headers)
            && !warned.load(Relaxed)
            && self.excludes_wix(headers)
            && !warned.swap(true, Relaxed)
        {
            let path = if route.path.is_empty() { "/" } else { &route.path };
            tracing::warn!(
                "the backend's X-Frame-Options or frame-ancestors keeps Wix from framing a page under {path}; \
                 remove it there, or set allow_wix_frames = true on that page's [[route]]"
            );
        }
    }

    /// A response that anyone may frame is left so.
    fn allow_wix(&self, headers: &mut HeaderMap) {
        let had_options = headers.remove(X_FRAME_OPTIONS).is_some();
        if ancestors(headers).next().is_some() {
            for (_, line) in headers.iter_mut().filter(|(name, _)| *name == CONTENT_SECURITY_POLICY) {
                if let Some(rewritten) = line.to_str().ok().and_then(|line| self.rewritten(line).parse().ok())
                {
                    *line = rewritten;
                }
            }
        } else if let Some(ours) = had_options.then(|| HeaderValue::from_str(&self.for_wix).ok()).flatten() {
            headers.append(CONTENT_SECURITY_POLICY, ours);
        }
    }

    fn rewritten(&self, line: &str) -> String {
        let directive = |piece: &str| match piece.trim_end_matches(SEPARATORS).trim() {
            directive
                if sources(directive).is_some_and(|mut sources| !sources.any(|source| source == "*")) =>
            {
                piece.replacen(directive, &self.for_wix, 1)
            }
            _ => piece.to_owned(),
        };
        line.split_inclusive(SEPARATORS).map(directive).collect()
    }

    /// Browsers heed `X-Frame-Options` only where there is no `frame-ancestors`.
    fn excludes_wix(&self, headers: &HeaderMap) -> bool {
        let is_wix = |source: &str| {
            matches!(source, "*" | "https:") || source.ends_with(".wix.com") || source == self.site
        };
        let mut lists = ancestors(headers).peekable();
        if lists.peek().is_some() {
            lists.any(|mut sources| !sources.any(is_wix))
        } else {
            headers.contains_key(X_FRAME_OPTIONS)
        }
    }
}

fn is_page(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..9));
    kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/html"))
}

/// The sources of each `frame-ancestors` directive.
fn ancestors(headers: &HeaderMap) -> impl Iterator<Item = SplitAsciiWhitespace<'_>> {
    let lines = headers.get_all(CONTENT_SECURITY_POLICY).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(SEPARATORS)).filter_map(sources)
}

fn sources(directive: &str) -> Option<SplitAsciiWhitespace<'_>> {
    let mut words = directive.split_ascii_whitespace();
    words.next()?.eq_ignore_ascii_case(DIRECTIVE).then_some(words)
}
