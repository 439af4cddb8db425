//! Whether a backend takes connections, and so how long a request should wait for one.
//!
//! This is the only state in `proxy` that threads share. It is kept by the backend's address, so it
//! also outlasts a reload.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Target;

/// After this long with no attempt to connect, the backend may have come back unnoticed. The next
/// failure then counts as the start of a new outage.
const OUTAGE_MEMORY: Duration = Duration::from_secs(60);

/// The pause between two attempts to connect to a backend that is down or starting.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(50);

static BY_TARGET: Mutex<Vec<(Target, Weak<Availability>)>> = Mutex::new(Vec::new());

pub(super) struct Availability(Mutex<State>);

#[derive(Clone, Copy)]
enum State {
    Up,
    /// The backend is the gateway's child, and has not listened yet.
    Starting,
    Down {
        since: Instant,
        last_failure: Instant,
    },
}

impl Availability {
    pub(super) fn of(target: &Target) -> Arc<Self> {
        let mut all = BY_TARGET.lock();
        all.retain(|(_, availability)| availability.strong_count() > 0);
        let known = all.iter().find(|(known, _)| known == target).and_then(|(_, found)| found.upgrade());
        known.unwrap_or_else(|| {
            let new = Arc::new(Self(Mutex::new(State::Up)));
            all.push((target.clone(), Arc::downgrade(&new)));
            new
        })
    }

    pub(super) fn note_starting(&self) {
        *self.0.lock() = State::Starting;
    }

    pub(super) fn is_starting(&self) -> bool {
        matches!(*self.0.lock(), State::Starting)
    }

    pub(super) fn note_up(&self) {
        *self.0.lock() = State::Up;
    }

    /// Records a failure to connect. Returns when the outage began, or `None` if the backend is still starting.
    pub(super) fn note_failure(&self, now: Instant) -> Option<Instant> {
        let mut state = self.0.lock();
        let since = match *state {
            State::Starting => return None,
            State::Down { since, last_failure } if now < last_failure + OUTAGE_MEMORY => since,
            State::Down { .. } | State::Up => now,
        };
        *state = State::Down { since, last_failure: now };
        Some(since)
    }
}

/// Whether a failure to connect could end by itself. A refused certificate or permission will not.
pub(super) fn is_temporary(error: &io::Error) -> bool {
    !matches!(
        error.kind(),
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput | io::ErrorKind::PermissionDenied
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_is_shared_and_ends_with_a_success_or_a_long_silence() {
        let target = Target::Unix("outage.sock".into());
        let first = Availability::of(&target);
        let second = Availability::of(&target);
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        assert_eq!(first.note_failure(at(0)), Some(at(0)));
        assert_eq!(second.note_failure(at(50)), Some(at(0)));
        assert_eq!(first.note_failure(at(100)), Some(at(0)));
        assert_eq!(first.note_failure(at(200)), Some(at(200)));
        second.note_up();
        assert_eq!(first.note_failure(at(201)), Some(at(201)));
        assert_eq!(Availability::of(&Target::Unix("other.sock".into())).note_failure(at(202)), Some(at(202)));
        first.note_starting();
        assert_eq!(second.note_failure(at(203)), None);
    }
}
