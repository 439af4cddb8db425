//! The time that tokens, credentials, jobs and rate limits go by. Tests move it forward; socket
//! timeouts use the runtime's own timer instead.

use std::fmt;
use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(60 * 60);
pub(crate) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// How far ahead of ours the clock of Wix, or of another replica, may be.
pub(crate) const SKEW: Duration = Duration::from_secs(5 * 60);

/// The system's clock, plus an offset that only tests set.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    offset_ms: Arc<AtomicU64>,
}

impl Clock {
    pub(crate) fn now(&self) -> Time {
        Time(self.offset_ms.load(Ordering::Relaxed))
            + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// Completes once it is `time`. The clock is read at every poll, because the runtime's timer does
    /// not notice a clock that jumps.
    pub(crate) fn reaches(&self, time: Time) -> impl Future<Output = ()> + use<> {
        let clock = self.clone();
        let mut timer = Box::pin(tokio::time::sleep(clock.now().until(time)));
        std::future::poll_fn(
            move |cx| if clock.now() >= time { Poll::Ready(()) } else { timer.as_mut().poll(cx) },
        )
    }

    /// Moves this clock and its clones forward.
    #[cfg(any(test, feature = "demo"))]
    pub fn advance(&self, by: Duration) {
        self.offset_ms.fetch_add(millis(by), Ordering::SeqCst);
    }

    fn offset(&self) -> Duration {
        Duration::from_millis(self.offset_ms.load(Ordering::Relaxed))
    }
}

impl governor::clock::Clock for Clock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        Instant::now() + self.offset()
    }
}

/// Milliseconds since 1970. Arithmetic saturates, because times arrive from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Time(u64);

impl Time {
    pub(crate) fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    pub(crate) fn from_secs(secs: u64) -> Self {
        Self(secs.saturating_mul(1000))
    }

    /// Reads ISO 8601 with an offset.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let stamp: jiff::Timestamp = text.parse().ok()?;
        u64::try_from(stamp.as_millisecond()).ok().map(Self)
    }

    pub(crate) fn as_millis(self) -> u64 {
        self.0
    }

    pub(crate) fn as_secs(self) -> u64 {
        self.0 / 1000
    }

    /// Zero if `later` has passed.
    pub(crate) fn until(self, later: Self) -> Duration {
        Duration::from_millis(later.0.saturating_sub(self.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

/// RFC 3339 in UTC, to the second.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stamp =
            i64::try_from(self.as_secs()).ok().and_then(|secs| jiff::Timestamp::from_second(secs).ok());
        stamp.unwrap_or(jiff::Timestamp::MAX).fmt(f)
    }
}

/// The wait after `failures` failures in a row: a second, doubling up to `cap`, less up to a
/// quarter at random so that what failed together does not retry together.
pub(crate) fn backoff(failures: u32, cap: Duration) -> Duration {
    let full = Duration::from_secs(1 << failures.saturating_sub(1).min(30)).min(cap);
    full.mul_f64(1.0 - fastrand::f64() / 4.0)
}

fn millis(span: Duration) -> u64 {
    span.as_secs().saturating_mul(1000).saturating_add(span.subsec_millis().into())
}
