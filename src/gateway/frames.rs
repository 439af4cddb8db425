//! Letting Wix show the app's pages in a frame. Many frameworks forbid that by default, with
//! `X-Frame-Options` or `frame-ancestors`. This file relaxes those headers if the route says so, and
//! otherwise warns of them.

use std::str::SplitAsciiWhitespace;
use std::sync::Once;

use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderMap, HeaderValue, X_FRAME_OPTIONS};

use crate::access::{Decision, Policy};
use crate::config::Config;
use crate::web::destination::Destination;

const DIRECTIVE: &str = "frame-ancestors";
/// Between directives, and between the policies on one line.
const SEPARATORS: [char; 2] = [';', ','];

pub(super) struct Frames {
    site: String,
    /// Wix's origins, as sources of a policy.
    wix: String,
}

impl Frames {
    pub(super) fn new(config: &Config) -> Self {
        let site = config.wix.site_url.origin.clone();
        let is_real_wix = site.starts_with("https://") && site.ends_with(".wix.com");
        let other = if is_real_wix { String::new() } else { format!(" {site}") };
        Self { wix: format!("https://wix.com https://*.wix.com{other}"), site }
    }

    /// Lets Wix frame the reply if the route says so, and otherwise warns once if it cannot.
    pub(super) fn prepare_reply(
        &self,
        policy: Policy<'_>,
        decision: &Decision,
        destination: Destination,
        headers: &mut HeaderMap,
    ) {
        static WARNING: Once = Once::new();
        let may_be_framed =
            decision.caller().is_some() && matches!(destination, Destination::Frame | Destination::Data);
        if policy.allow_wix_frames {
            self.allow_wix(headers);
        } else if may_be_framed && is_page(headers) && !WARNING.is_completed() && self.excludes_wix(headers) {
            let path = if policy.path.is_empty() { "/" } else { policy.path };
            WARNING.call_once(|| {
                tracing::warn!(
                    "the backend's X-Frame-Options or frame-ancestors keeps Wix from framing a page under {path}; \
                     remove it there, or set allow_wix_frames = true on that page's [[route]]"
                )
            });
        }
    }

    /// Adds Wix to the origins that may frame the reply. A reply that any origin may frame stays that way.
    fn allow_wix(&self, headers: &mut HeaderMap) {
        let had_options = options_forbid_frames(headers);
        headers.remove(X_FRAME_OPTIONS);
        if ancestors(headers).next().is_some() {
            for (_, line) in headers.iter_mut().filter(|(name, _)| *name == CONTENT_SECURITY_POLICY) {
                if let Some(widened) = line.to_str().ok().and_then(|line| self.with_wix(line).parse().ok()) {
                    *line = widened;
                }
            }
        } else if had_options
            && let Ok(ours) = HeaderValue::try_from(format!("{DIRECTIVE} 'self' {}", self.wix))
        {
            headers.append(CONTENT_SECURITY_POLICY, ours);
        }
    }

    /// Adds Wix to each list of ancestors. The backend's own stay: a widget's site may be among them.
    fn with_wix(&self, line: &str) -> String {
        let widen = |piece: &str| {
            let directive = piece.trim_end_matches(SEPARATORS).trim();
            let listed: Option<Vec<_>> = sources(directive).map(Iterator::collect);
            match listed.as_deref() {
                None => piece.to_owned(),
                Some(listed) if listed.contains(&"*") => piece.to_owned(),
                Some(listed) if listed.iter().all(|source| source.eq_ignore_ascii_case("'none'")) => {
                    piece.replacen(directive, &format!("{DIRECTIVE} 'self' {}", self.wix), 1)
                }
                Some(_) => piece.replacen(directive, &format!("{directive} {}", self.wix), 1),
            }
        };
        line.split_inclusive(SEPARATORS).map(widen).collect()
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
            options_forbid_frames(headers)
        }
    }
}

/// Browsers ignore a lone value other than these two, such as `ALLOWALL` or `ALLOW-FROM`. They refuse the
/// frame if `ALLOWALL` comes with any other value.
fn options_forbid_frames(headers: &HeaderMap) -> bool {
    let lines = headers.get_all(X_FRAME_OPTIONS).into_iter().filter_map(|line| line.to_str().ok());
    let values: Vec<_> =
        lines.flat_map(|line| line.split(',')).map(|value| value.trim().to_ascii_lowercase()).collect();
    let has = |wanted: &str| values.iter().any(|value| value == wanted);
    has("deny") || has("sameorigin") || (has("allowall") && values.iter().any(|value| value != "allowall"))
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
