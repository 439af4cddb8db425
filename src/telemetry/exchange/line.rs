//! One line of the access log, as text or JSON. It is written by hand because `tracing`'s
//! formatting would cost a quarter of a request.

use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::Uri;

use crate::clock::Time;

/// Every Wix credential is longer than this, wherever it hides and whatever it is called.
const LONGEST_SHOWN: usize = 24;
/// A path segment may be a GUID or a hash, but a longer one could be a credential: a pass has 76.
const LONGEST_SEGMENT: usize = 72;
/// Parameters whose values are hidden at any length.
const SENSITIVE: [&str; 9] = ["instance", "token", "code", "state", "pass", "key", "secret", "auth", "sig"];
const HIDDEN: &[u8] = b"[redacted]";

#[derive(Default)]
pub(super) struct Line {
    bytes: Vec<u8>,
    json: bool,
    /// A second, and how it is written.
    second: (u64, String),
    /// A client's next line usually follows soon.
    address: Option<(IpAddr, String)>,
}

impl Line {
    pub(super) fn start(&mut self, json: bool) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        if self.second.0 != now.as_secs() {
            self.second = (now.as_secs(), Time::from_secs(now.as_secs()).to_string().replace('Z', "."));
        }
        self.json = json;
        self.bytes.clear();
        self.raw(if json { "{\"timestamp\":\"" } else { "" });
        self.bytes.extend_from_slice(self.second.1.as_bytes());
        self.digits(now.subsec_micros().into(), 6);
        self.raw(if json { "Z\",\"level\":\"INFO\",\"message\":\"request\"" } else { "Z  INFO request" });
    }

    pub(super) fn finish(&mut self) -> &[u8] {
        self.raw(if self.json { "}\n" } else { "\n" });
        &self.bytes
    }

    /// A value of ours, which needs no escaping.
    pub(super) fn word(&mut self, name: &str, value: &str) {
        self.quoted(name, |line| line.raw(value));
    }

    pub(super) fn text(&mut self, name: &str, value: &str) {
        self.quoted(name, |line| line.escaped(value));
    }

    pub(super) fn address(&mut self, name: &str, address: IpAddr) {
        let known = self.address.take().filter(|(known, _)| *known == address);
        let known = known.unwrap_or_else(|| (address, address.to_string()));
        self.word(name, &known.1);
        self.address = Some(known);
    }

    pub(super) fn number(&mut self, name: &str, value: u64) {
        self.name(name);
        self.digits(value, 1);
    }

    pub(super) fn millis(&mut self, name: &str, span: Duration) {
        self.number(name, span.as_secs() * 1000 + u64::from(span.subsec_millis()));
        self.raw(".");
        self.digits((span.subsec_micros() % 1000).into(), 3);
    }

    /// The path and query, without anything that could be a credential.
    pub(super) fn url(&mut self, name: &str, uri: &Uri) {
        self.quoted(name, |line| {
            for segment in uri.path().split_inclusive('/') {
                line.shown_if(segment.len() <= LONGEST_SEGMENT, segment);
            }
            for (index, pair) in uri.query().into_iter().flat_map(|query| query.split('&')).enumerate() {
                line.raw(if index == 0 { "?" } else { "&" });
                let (name, value) = pair.split_at(pair.find('=').map_or(pair.len(), |at| at + 1));
                line.shown_if(name.len() <= LONGEST_SHOWN, name);
                line.shown_if(
                    value.is_empty() || (value.len() <= LONGEST_SHOWN && !is_sensitive(name)),
                    value,
                );
            }
        });
    }

    fn shown_if(&mut self, shown: bool, text: &str) {
        if shown { self.escaped(text) } else { self.bytes.extend_from_slice(HIDDEN) }
    }

    fn quoted(&mut self, name: &str, value: impl FnOnce(&mut Self)) {
        let quote = if self.json { "\"" } else { "" };
        self.name(name);
        self.raw(quote);
        value(self);
        self.raw(quote);
    }

    fn name(&mut self, name: &str) {
        let (before, after) = if self.json { (",\"", "\":") } else { (" ", "=") };
        self.raw(before);
        self.raw(name);
        self.raw(after);
    }

    /// Percent-encodes whatever could end a field, a string or the line, or steer a terminal.
    fn escaped(&mut self, text: &str) {
        let plain = |byte: u8| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\';
        if text.bytes().all(plain) {
            return self.raw(text);
        }
        for byte in text.bytes() {
            // Writing to a Vec cannot fail.
            let _ =
                if plain(byte) { self.bytes.write_all(&[byte]) } else { write!(self.bytes, "%{byte:02X}") };
        }
    }

    fn digits(&mut self, mut value: u64, width: usize) {
        let start = self.bytes.len();
        while value > 0 || self.bytes.len() - start < width {
            self.bytes.push(b'0' + (value % 10) as u8);
            value /= 10;
        }
        self.bytes[start..].reverse();
    }

    fn raw(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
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
            line.url("url", &url.parse().unwrap());
            line.millis("ms", Duration::from_micros(1_002_030));
            let parsed: serde_json::Value = serde_json::from_slice(line.finish()).unwrap();
            assert_eq!((parsed["url"].as_str(), parsed["ms"].as_f64()), (Some(logged), Some(1002.03)));
        }
    }
}
