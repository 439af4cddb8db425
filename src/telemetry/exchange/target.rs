//! A request's method and URL as the access log shows them: without anything that could be a
//! credential. They are written out when the request arrives, while its bytes are in the CPU's cache.

use http::Request;

use super::line::escape;
use crate::web::query;

/// Every Wix credential is longer than this, wherever it hides and whatever it is called.
const LONGEST_SHOWN: usize = 24;
/// A path segment may be a GUID or a hash, but a longer one could be a credential: a pass has 76.
const LONGEST_SEGMENT: usize = 72;
/// Parameters whose values are hidden at any length.
const SENSITIVE: [&str; 9] = ["instance", "token", "code", "state", "pass", "key", "secret", "auth", "sig"];
const HIDDEN: &[u8] = b"[redacted]";

/// It needs no further escaping.
pub(super) struct Target {
    text: Vec<u8>,
    url_at: usize,
}

impl Target {
    pub(super) fn of<B>(request: &Request<B>) -> Self {
        let mut text = Vec::with_capacity(64);
        escape(&mut text, request.method().as_str());
        let mut target = Self { url_at: text.len(), text };
        for segment in request.uri().path().split_inclusive('/') {
            target.show_if(segment.len() <= LONGEST_SEGMENT, segment);
        }
        for (index, pair) in request.uri().query().into_iter().flat_map(query::split).enumerate() {
            target.text.push(if index == 0 { b'?' } else { b'&' });
            let (name, value) =
                pair.split_at(query::split_once(pair, b'=').map_or(pair.len(), |(name, _)| name.len() + 1));
            target.show_if(name.len() <= LONGEST_SHOWN, name);
            target.show_if(value.is_empty() || (value.len() <= LONGEST_SHOWN && !is_sensitive(name)), value);
        }
        target
    }

    pub(super) fn method_and_url(&self) -> (&[u8], &[u8]) {
        self.text.split_at(self.url_at)
    }

    fn show_if(&mut self, shown: bool, text: &str) {
        if shown { escape(&mut self.text, text) } else { self.text.extend_from_slice(HIDDEN) }
    }
}

fn is_sensitive(name: &str) -> bool {
    let has = |word: &&str| {
        name.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
    };
    name.contains('%') || SENSITIVE.iter().any(has)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::line::Line;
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
            let mut line = Line::default();
            line.start(true);
            line.word("url", Target::of(&Request::get(url).body(()).unwrap()).method_and_url().1);
            line.millis("ms", Duration::from_micros(1_002_030));
            let parsed: serde_json::Value = serde_json::from_slice(line.finish()).unwrap();
            assert_eq!((parsed["url"].as_str(), parsed["ms"].as_f64()), (Some(logged), Some(1002.03)));
        }
    }
}
