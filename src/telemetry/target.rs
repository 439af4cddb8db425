//! A request's method and URL as the access log shows them: without anything that could be a
//! credential.

use http::{Method, Request};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::web::query;

/// The longest query name or value that is logged. Every Wix credential is longer than this.
const LONGEST_SHOWN: usize = 24;
/// A path segment may be a GUID or a hash, but a longer one could be a credential. An install pass has 76 bytes.
const LONGEST_SEGMENT: usize = 72;
/// Parameters whose values are hidden at any length.
const SENSITIVE: [&str; 9] = ["instance", "token", "code", "state", "pass", "key", "secret", "auth", "sig"];
pub(crate) const REDACTED: &str = "[redacted]";

/// Whatever could end a field, a string or the line, or steer a terminal. So is every non-ASCII byte.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'\\');

pub(super) struct Target {
    pub method: Method,
    /// Redacted and percent-encoded, so it can be written to the log as it is.
    pub url: String,
}

impl Target {
    pub(super) fn of<B>(request: &Request<B>) -> Self {
        let mut url = redacted_path(request.uri().path());
        for (index, pair) in request.uri().query().into_iter().flat_map(query::split).enumerate() {
            url.push(if index == 0 { '?' } else { '&' });
            let (name, value) =
                pair.split_at(query::split_once(pair, b'=').map_or(pair.len(), |(name, _)| name.len() + 1));
            show_if(&mut url, name.len() <= LONGEST_SHOWN, name);
            show_if(
                &mut url,
                value.is_empty() || (value.len() <= LONGEST_SHOWN && !is_sensitive(name)),
                value,
            );
        }
        Self { method: request.method().clone(), url }
    }
}

/// The path, without the segments that are long enough to be a credential.
pub(crate) fn redacted_path(path: &str) -> String {
    let mut shown = String::with_capacity(64);
    for segment in path.split_inclusive('/') {
        show_if(&mut shown, segment.len() <= LONGEST_SEGMENT, segment);
    }
    shown
}

fn show_if(url: &mut String, shown: bool, text: &str) {
    if shown { url.extend(utf8_percent_encode(text, ESCAPED)) } else { url.push_str(REDACTED) }
}

fn is_sensitive(name: &str) -> bool {
    let has = |word: &&str| {
        name.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
    };
    name.contains('%') || SENSITIVE.iter().any(has)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_lose_their_credentials_and_stay_text() {
        let long = "e".repeat(100);
        for (url, logged) in [
            ("/a/b?page=2&x".to_owned(), "/a/b?page=2&x"),
            (
                "/a?code=1&signedInstance=2&%74oken=3".into(),
                "/a?code=[redacted]&signedInstance=[redacted]&%74oken=[redacted]",
            ),
            (format!("/a?next=%2F%3Finstance%3D{long}&{long}"), "/a?next=[redacted]&[redacted]"),
            (format!("/a/x;instance={long}"), "/a/[redacted]"),
            ("/\"\\é".into(), "/%22%5C%C3%A9"),
        ] {
            assert_eq!(Target::of(&Request::get(url).body(()).unwrap()).url, logged);
        }
    }
}
