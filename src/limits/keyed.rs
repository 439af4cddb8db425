//! One of governor's keyed rate limiters, whose rate a reload can change or turn off.

use std::hash::Hash;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;
use governor::{Quota, RateLimiter};

use crate::types::clock::Clock;

type Limiter<K> = RateLimiter<K, DashMapStateStore<K>, Clock, NoOpMiddleware<std::time::Instant>>;

pub(super) struct Limit<K: Clone + Eq + Hash> {
    current: ArcSwapOption<(Quota, Limiter<K>)>,
}

impl<K: Clone + Eq + Hash> Limit<K> {
    pub(super) fn off() -> Self {
        Self { current: ArcSwapOption::empty() }
    }

    pub(super) fn set(&self, quota: Option<Quota>, clock: &Clock) {
        if self.quota() != quota {
            self.current.store(
                quota.map(|quota| (quota, RateLimiter::dashmap_with_clock(quota, clock.clone())).into()),
            );
        }
    }

    /// `None` while the limit is off.
    pub(super) fn quota(&self) -> Option<Quota> {
        self.current.load().as_deref().map(|(quota, _)| *quota)
    }

    /// Counts one use of the key's budget. An `Err` holds how long to wait.
    pub(super) fn check(&self, key: &K) -> Result<(), Duration> {
        let current = self.current.load();
        let Some((_, limiter)) = current.as_deref() else { return Ok(()) };
        limiter
            .check_key(key)
            .map_err(|early| early.wait_time_from(governor::clock::Clock::now(limiter.clock())))
    }

    pub(super) fn evict(&self) -> usize {
        self.current.load().as_deref().map_or(0, |(_, limiter)| {
            limiter.retain_recent();
            limiter.shrink_to_fit();
            limiter.len()
        })
    }
}
