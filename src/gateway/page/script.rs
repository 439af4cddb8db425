//! Getting the gateway's script past a page's `Content-Security-Policy`, so that it runs and causes no report.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::config::Config;
use crate::web::reply::escape;

const POLICY_HEADERS: [HeaderName; 2] =
    [header::CONTENT_SECURITY_POLICY, header::CONTENT_SECURITY_POLICY_REPORT_ONLY];
/// The first of these that a policy has decides which script elements may load.
const DIRECTIVES: [&str; 3] = ["script-src-elem", "script-src", "default-src"];

/// One of the gateway's scripts, as a policy names it: by its URL, and by its hash.
pub(in crate::gateway) struct AddedScript {
    url: String,
    hash: String,
}

/// What the script element must carry for the page's policies to allow it.
#[derive(Default)]
struct RequiredAttributes {
    nonce: Option<String>,
    /// Whether it needs an `integrity` attribute, without which a hash allows no external script.
    needs_integrity: bool,
}

impl AddedScript {
    pub(in crate::gateway) fn new(config: &Config, path: &str, source: &str) -> Self {
        Self {
            url: config.public(path).replace(';', "%3B").replace(',', "%2C"),
            hash: format!("sha256-{}", STANDARD.encode(digest(&SHA256, source.as_bytes()))),
        }
    }

    /// Widens each policy that would block this script, by this one script. Returns the attributes that
    /// its element needs, each after a space.
    pub(in crate::gateway) fn allow(&self, headers: &mut HeaderMap) -> String {
        let mut required = RequiredAttributes::default();
        for (_, line) in headers.iter_mut().filter(|(name, _)| POLICY_HEADERS.contains(name)) {
            let Ok(text) = line.to_str() else { continue };
            let policies: Vec<_> = text
                .split(',')
                .map(|policy| allow_in(policy, &self.url, &self.hash, &mut required))
                .collect();
            if let Ok(widened) = HeaderValue::try_from(policies.join(",")) {
                *line = widened;
            }
        }
        let integrity = required.needs_integrity.then(|| format!(" integrity=\"{}\"", self.hash));
        let nonce = required.nonce.map(|nonce| format!(" nonce=\"{}\"", escape(&nonce)));
        integrity.into_iter().chain(nonce).collect()
    }
}

fn allow_in(policy: &str, url: &str, hash: &str, required: &mut RequiredAttributes) -> String {
    let mut directives: Vec<_> = policy.split(';').map(str::to_owned).collect();
    let is_named = |directive: &str, name: &str| {
        directive.split_ascii_whitespace().next().is_some_and(|first| first.eq_ignore_ascii_case(name))
    };
    let place = DIRECTIVES.iter().find_map(|name| directives.iter().position(|found| is_named(found, name)));
    let Some(directive) = place.and_then(|place| directives.get_mut(place)) else { return policy.to_owned() };

    let words: Vec<_> = directive.split_ascii_whitespace().collect();
    let has = |source: &str| words.iter().any(|word| word.eq_ignore_ascii_case(source));
    let mut nonces = words.iter().filter_map(|word| word.strip_prefix("'nonce-")?.strip_suffix('\''));
    let added = if nonces.any(|nonce| required.nonce.get_or_insert_with(|| nonce.to_owned()) == nonce) {
        return policy.to_owned();
    } else if has("'strict-dynamic'") {
        // This makes browsers ignore URLs in the list.
        required.needs_integrity = true;
        format!("'{hash}'")
    } else if has("'self'") || has("*") {
        return policy.to_owned();
    } else {
        // The URL is added, because a hash would make browsers ignore the page's own 'unsafe-inline'.
        url.to_owned()
    };
    let kept = words.iter().copied().filter(|word| !word.eq_ignore_ascii_case("'none'"));
    *directive = kept.chain([added.as_str()]).collect::<Vec<_>>().join(" ");
    directives.join(";")
}
