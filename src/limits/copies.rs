//! One thread's copies of the entries that it uses from a shared cache. Reading a shared cache takes a lock
//! and changes reference counts, which makes cores wait for each other. Reading a copy writes to no
//! memory that another thread uses.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use quick_cache::unsync::Cache;

use crate::types::clock::Time;

/// An instance id, or a hash.
type Key = [u8; 16];

/// The most copies of one kind that a thread keeps. A miss costs a read of the shared cache.
const MOST_COPIES: usize = 10_000;
/// The shared cache sees no use of a copy. Making the copy again this often shows it which entries are busy,
/// so that it does not evict those.
const LONGEST_LIFE: Duration = Duration::from_secs(10);
/// How many counters the keys are spread over.
const COUNTERS: usize = 4096;

/// Counts the changes to a shared cache's entries, so that a thread can tell whether its copy still holds.
pub(crate) struct Versions(Box<[AtomicU32]>);

impl Versions {
    pub(crate) fn new() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU32::new(0)).collect())
    }

    /// A number that differs once the entry has changed. Read it before the entry.
    pub(crate) fn of(&self, key: &Key) -> u32 {
        self.counter(key).load(Ordering::Acquire)
    }

    /// Ends every copy of an entry. Call it after changing or removing that entry.
    pub(crate) fn advance(&self, key: &Key) {
        self.counter(key).fetch_add(1, Ordering::Release);
    }

    pub(crate) fn advance_all(&self) {
        for counter in &self.0 {
            counter.fetch_add(1, Ordering::Release);
        }
    }

    fn counter(&self, key: &Key) -> &AtomicU32 {
        let [.., high, low] = *key;
        &self.0[usize::from(u16::from_be_bytes([high, low])) % COUNTERS]
    }
}

/// It is aligned so that two threads' copies never share a line of the processor's cache.
#[repr(align(128))]
pub(crate) struct Copies<V>(RefCell<Cache<Key, Copied<V>>>);

struct Copied<V> {
    value: V,
    version: u32,
    until: Time,
}

impl<V: Clone> Copies<V> {
    /// For a shared cache that holds `capacity` entries.
    pub(crate) fn new(capacity: usize) -> Self {
        Self(Cache::new(capacity.min(MOST_COPIES)).into())
    }

    /// The copy, if it was made at this `version` and has not run out.
    pub(crate) fn get(&self, key: &Key, version: u32, now: Time) -> Option<V> {
        let copies = self.0.borrow();
        let copy = copies.get(key).filter(|copy| copy.version == version && now < copy.until)?;
        Some(copy.value.clone())
    }

    /// Keeps `value` until `due_at` at the latest. It should share no reference count with the shared entry.
    pub(crate) fn insert(&self, key: &Key, version: u32, now: Time, due_at: Time, value: V) {
        let until = due_at.min(now + LONGEST_LIFE);
        self.0.borrow_mut().insert(*key, Copied { value, version, until });
    }
}
