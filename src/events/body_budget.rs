//! Memory for bodies that are still arriving. A body cannot be verified until it is whole, so without
//! a bound each connection that a stranger opens could make the gateway hold `limits.body_size`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many bodies of the largest size fit.
const BODIES: usize = 64;
/// This much of each body is not counted. Most events are smaller, and so are read even when the budget is
/// used up.
const UNCOUNTED: usize = 32 * 1024;

/// The bytes taken, by all workers together.
#[derive(Default)]
pub(crate) struct BodyBudget(AtomicUsize);

/// One body's part of the budget, given back when dropped.
pub(super) struct Reservation<'b> {
    budget: &'b BodyBudget,
    capacity: usize,
    taken: usize,
    pub was_refused: bool,
}

impl BodyBudget {
    pub(super) fn reserve(&self, body_size: usize) -> Reservation<'_> {
        Reservation { budget: self, capacity: body_size.saturating_mul(BODIES), taken: 0, was_refused: false }
    }
}

impl Reservation<'_> {
    /// Whether the budget allows the body, now that it has reached `size`.
    pub(super) fn grow_to(&mut self, size: usize) -> bool {
        let more = size.saturating_sub(UNCOUNTED + self.taken);
        if more > 0 {
            self.taken += more;
            self.was_refused = self.budget.0.fetch_add(more, Relaxed) + more > self.capacity;
        }
        !self.was_refused
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.taken, Relaxed);
    }
}
