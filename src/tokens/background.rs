//! Token requests that no person waits for: those of jobs and lookups. Wix may limit the whole app's token
//! requests, and a job over all sites could use that up. So once Wix throttles any, these give way.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::types::clock::{MINUTE, Time};

/// A quarter of the calls that the client for Wix makes at once, so that people never queue behind a job.
const MOST_AT_ONCE: usize = 64;
/// With fewer requests than this in a minute, jobs were hardly the cause of a 429, and are only paused.
const FEWEST_TO_HALVE: u32 = 20;
/// How long the halved rate lasts after a pause.
const HALVED_FOR: Duration = Duration::from_secs(15 * 60);

pub(super) struct BackgroundBudget {
    pub at_once: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    paused_until: Time,
    minute_ends_at: Time,
    asked_this_minute: u32,
    /// The requests allowed in a minute, until `halved_until`.
    allowance: u32,
    halved_until: Time,
}

impl BackgroundBudget {
    pub(super) fn new() -> Self {
        Self { at_once: Semaphore::new(MOST_AT_ONCE), state: Mutex::default() }
    }

    /// How long until a request is allowed. Zero if one is allowed now.
    pub(super) fn wait(&self, now: Time) -> Duration {
        self.state.lock().wait(now)
    }

    /// Counts a request, unless it must give way.
    pub(super) fn admit(&self, now: Time) -> bool {
        let mut state = self.state.lock();
        if !state.wait(now).is_zero() {
            return false;
        }
        if state.minute_ends_at <= now {
            state.minute_ends_at = now + MINUTE;
            state.asked_this_minute = 0;
        }
        state.asked_this_minute += 1;
        true
    }

    /// Pauses these requests, and then allows half of the rate that led to the 429. At the full rate, the
    /// job would use up Wix's limit again as soon as the pause ended.
    pub(super) fn throttled(&self, now: Time, pause: Duration) {
        let mut state = self.state.lock();
        state.paused_until = state.paused_until.max(now + pause);
        if now < state.minute_ends_at && state.asked_this_minute >= FEWEST_TO_HALVE {
            state.allowance = state.asked_this_minute / 2;
            state.halved_until = state.paused_until + HALVED_FOR;
        }
    }
}

impl State {
    fn wait(&self, now: Time) -> Duration {
        let is_used_up = now < self.halved_until && self.asked_this_minute >= self.allowance;
        now.until(if is_used_up { self.paused_until.max(self.minute_ends_at) } else { self.paused_until })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_429_pauses_jobs_and_halves_their_rate_for_a_while_if_they_may_have_caused_it() {
        for (before, after) in [(100, 50), (5, 200)] {
            let budget = BackgroundBudget::new();
            let admitted =
                |tries, second| (0..tries).filter(|_| budget.admit(Time::from_secs(second))).count();
            assert_eq!(admitted(before, 1), before);
            budget.throttled(Time::from_secs(2), MINUTE);
            assert_eq!([61, 62, 122, 1000].map(|second| admitted(200, second)), [0, after, after, 200]);
        }
    }
}
