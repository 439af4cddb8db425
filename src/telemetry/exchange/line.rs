//! One line of the access log, as text or JSON. It is written by hand because `tracing`'s
//! formatting would cost a quarter of a request.

use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::types::clock::Time;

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

    /// A value that needs no escaping, or has had it.
    pub(super) fn word(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.quoted(name, |line| line.bytes.extend_from_slice(value.as_ref()));
    }

    pub(super) fn text(&mut self, name: &str, value: &str) {
        self.quoted(name, |line| escape(&mut line.bytes, value));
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

/// Percent-encodes whatever could end a field, a string or the line, or steer a terminal.
pub(super) fn escape(bytes: &mut Vec<u8>, text: &str) {
    let plain = |byte: u8| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\';
    if text.bytes().all(plain) {
        return bytes.extend_from_slice(text.as_bytes());
    }
    for byte in text.bytes() {
        // Writing to a Vec cannot fail.
        let _ = if plain(byte) { bytes.write_all(&[byte]) } else { write!(bytes, "%{byte:02X}") };
    }
}
