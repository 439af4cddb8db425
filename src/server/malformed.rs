//! Logging connections whose bytes could not be parsed. Anyone can cause these, so the rate is bounded.

use std::cell::Cell;
use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Each worker writes at most this many lines in one period.
const LINES_PER_PERIOD: u32 = 5;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct MalformedLog {
    period_began: Cell<Option<Instant>>,
    lines_in_period: Cell<u32>,
    /// How many refusals have gone unlogged since the last line.
    not_logged: Cell<u64>,
}

impl MalformedLog {
    /// `problem` must not quote the client's bytes, which could hold a credential.
    pub(super) fn warn(&self, client: IpAddr, problem: impl Display, hint: Option<&str>) {
        if self.period_began.get().is_none_or(|began| began.elapsed() >= PERIOD) {
            self.period_began.set(Some(Instant::now()));
            self.lines_in_period.set(0);
        }
        if self.lines_in_period.get() >= LINES_PER_PERIOD {
            return self.not_logged.set(self.not_logged.get() + 1);
        }
        self.lines_in_period.set(self.lines_in_period.get() + 1);
        let others_not_logged = Some(self.not_logged.take()).filter(|count| *count > 0);
        tracing::warn!(%client, hint, others_not_logged, "refused a request that cannot be parsed: {problem}");
    }
}

/// Recognises another protocol from the first bytes on a connection that should speak plain HTTP.
pub(super) fn hint_for(first_bytes: &[u8]) -> Option<&'static str> {
    const TLS_HANDSHAKE: &[u8] = b"\x16\x03";
    if first_bytes.starts_with(TLS_HANDSHAKE) {
        Some("these bytes are TLS, and this port speaks plain HTTP; use http://, or set up [server.tls]")
    } else if first_bytes.starts_with(b"PROXY ") || first_bytes.starts_with(ppp::v2::PROTOCOL_PREFIX) {
        Some("these bytes are the PROXY protocol; see server.proxy_protocol and server.trusted_proxies")
    } else {
        None
    }
}
