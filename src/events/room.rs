//! Memory for bodies that are still arriving. Nothing vouches for one until it is whole, so without
//! a bound each connection that a stranger opens could make the gateway hold `limits.body_size`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many bodies of the largest size fit.
const BODIES: usize = 64;
/// Most events are smaller than this, and so get in however full the room is.
const UNCOUNTED: usize = 32 * 1024;

/// The bytes taken, by all workers together.
#[derive(Default)]
pub(crate) struct Room(AtomicUsize);

/// One body's part of the room, given back when dropped.
pub(super) struct Share<'r> {
    room: &'r Room,
    capacity: usize,
    taken: usize,
    pub was_refused: bool,
}

impl Room {
    pub(super) fn share(&self, body_size: usize) -> Share<'_> {
        Share { room: self, capacity: body_size.saturating_mul(BODIES), taken: 0, was_refused: false }
    }
}

impl Share<'_> {
    /// Whether there is room for the body, now that it has reached `size`.
    pub(super) fn grow_to(&mut self, size: usize) -> bool {
        let more = size.saturating_sub(UNCOUNTED + self.taken);
        if more > 0 {
            self.taken += more;
            self.was_refused = self.room.0.fetch_add(more, Relaxed) + more > self.capacity;
        }
        !self.was_refused
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.room.0.fetch_sub(self.taken, Relaxed);
    }
}
