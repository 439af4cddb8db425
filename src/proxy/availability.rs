//! Whether a backend takes connections, and so how long a request should wait for one.
//!
//! This is the only state in `proxy` that threads share. It is kept by the backend's address, so it
//! also outlasts a reload.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::error::NotListening;
use crate::config::Target;

/// After this long with no attempt to connect, the backend may have come back unnoticed. The next
/// failure then counts as the start of a new outage.
const OUTAGE_MEMORY: Duration = Duration::from_secs(60);

/// The pause between two attempts to connect to a backend that is down or starting.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(50);

static BY_TARGET: Mutex<Vec<(Target, Weak<Availability>)>> = Mutex::new(Vec::new());

pub(super) struct Availability {
    state: Mutex<State>,
    /// Where the gateway's child was found to listen, if that is not the backend's own address.
    address: OnceLock<SocketAddr>,
}

#[derive(Clone, Copy)]
enum State {
    Up,
    /// The backend is the gateway's child, and has not listened yet.
    NotListening(NotListening),
    /// The backend was the gateway's child, and will not come back.
    Exited,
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
            let new = Arc::new(Self { state: Mutex::new(State::Up), address: OnceLock::new() });
            all.push((target.clone(), Arc::downgrade(&new)));
            new
        })
    }

    pub(super) fn note_starting(&self) {
        *self.state.lock() = State::NotListening(NotListening::Starting);
    }

    pub(super) fn note_wrong_port(&self) {
        let mut state = self.state.lock();
        if let State::NotListening(NotListening::Starting) = *state {
            *state = State::NotListening(NotListening::WrongPort);
        }
    }

    pub(super) fn note_listening(&self, address: Option<SocketAddr>) {
        let mut state = self.state.lock();
        if let State::NotListening(NotListening::Starting | NotListening::WrongPort) = *state {
            if let Some(address) = address {
                let _ = self.address.set(address);
            }
            *state = State::Up;
        }
    }

    pub(super) fn note_exit(&self) {
        let mut state = self.state.lock();
        *state = match *state {
            State::NotListening(_) => State::NotListening(NotListening::Exited),
            _ => State::Exited,
        };
    }

    pub(super) fn not_listening(&self) -> Option<NotListening> {
        match *self.state.lock() {
            State::NotListening(why) => Some(why),
            _ => None,
        }
    }

    /// Waits while the backend is starting. Returns the address to use in place of its own, if there is one.
    pub(super) async fn started(&self, time_allowed: Duration) -> Result<Option<SocketAddr>, NotListening> {
        let give_up_at = Instant::now() + time_allowed;
        while let Some(why) = self.not_listening() {
            if why != NotListening::Starting || Instant::now() + RETRY_INTERVAL >= give_up_at {
                return Err(why);
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        Ok(self.address.get().copied())
    }

    pub(super) fn note_up(&self) {
        let mut state = self.state.lock();
        if let State::Down { .. } = *state {
            *state = State::Up;
        }
    }

    /// Records a failure to connect. Returns when the outage began, or `None` if it is no use to try again.
    pub(super) fn note_failure(&self, now: Instant) -> Option<Instant> {
        let mut state = self.state.lock();
        let since = match *state {
            State::NotListening(_) | State::Exited => return None,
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
        first.note_exit();
        assert_eq!(second.note_failure(at(203)), None);
    }
}
