//! How the disk's free space is shared out, so that the store can always work its way out of a full disk.
//!
//! As the disk fills, the webhook queue stops growing first, and then new installs stop. The last
//! room is left for finishing what was begun, which includes all that frees space.

use crate::store::engine::Priority;
use crate::store::error::StoreError;
use crate::store::sled::directory::Directory;
use crate::store::summary::Summary;

/// No write is begun with less than this free. A refused write is harmless, but after one that fails
/// part-way the store must be opened again.
const FLOOR: u64 = 1 << 20;
/// Compacting the journal may go below that, since it frees space and its failure harms nothing.
const COMPACTION_FLOOR: u64 = 64 << 10;
/// Installs and imports stop here.
pub(crate) const RESERVE: u64 = 4 << 20;
/// How much waste either copy may hold before it is worth compacting, whatever the store's size.
const SLACK: u64 = 4 << 20;
/// The same for the journal, while the disk has no room for the queue.
const SLACK_WHEN_SHORT: u64 = 256 << 10;
/// What the journal takes for a record besides its key and value, rounded up.
const ROW_OVERHEAD: u64 = 10;
/// sled logs each page several times as it fills and splits. A new database takes up to this many
/// times the size of its records.
const NEW_SLED_FACTOR: u64 = 4;

/// The free space on the disk, and the size of the store.
#[derive(Clone, Copy)]
pub(super) struct Space {
    free: u64,
    /// The size of a journal that has just been compacted.
    snapshot: u64,
}

/// Which copies a compaction writes again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    Journal,
    BothCopies,
}

impl Space {
    pub(super) fn new(free: u64, summary: Summary) -> Self {
        Self { free, snapshot: summary.totals.bytes + ROW_OVERHEAD * summary.totals.records }
    }

    /// Fails unless values of this `size` fit, and leave the room that is reserved for writes of higher
    /// priority.
    pub(super) fn admit(
        self,
        priority: Priority,
        size: u64,
        directory: &Directory,
    ) -> Result<(), StoreError> {
        // A record goes into both copies.
        let left = self.free.saturating_sub(2 * size);
        let path = || directory.path("").components().collect();
        match priority {
            _ if self.free < FLOOR => Err(StoreError::DiskFull { path: path(), jobs_can_run: false }),
            Priority::Finishing if left >= FLOOR => Ok(()),
            Priority::Install if left >= RESERVE => Ok(()),
            Priority::Queue if left >= self.queue_reserve() => Ok(()),
            Priority::Queue if self.free >= RESERVE => Err(StoreError::NoRoomForQueue(path())),
            _ => Err(StoreError::DiskFull { path: path(), jobs_can_run: priority != Priority::Finishing }),
        }
    }

    /// The compaction that is due, given the sizes of the two copies, if the disk has room for it.
    pub(super) fn compaction_due(self, journal: u64, sled: u64) -> Option<Scope> {
        let new_sled = NEW_SLED_FACTOR * self.snapshot;
        if sled > 2 * new_sled + SLACK && self.fits_both_copies() {
            return Some(Scope::BothCopies);
        }
        let allowed_waste = if self.free < self.queue_reserve() {
            self.snapshot / 4 + SLACK_WHEN_SHORT
        } else {
            self.snapshot + SLACK
        };
        (journal > self.snapshot + allowed_waste && self.free >= self.snapshot + COMPACTION_FLOOR)
            .then_some(Scope::Journal)
    }

    /// Whether the disk has room to write both copies again.
    pub(super) fn fits_both_copies(self) -> bool {
        self.free >= (1 + NEW_SLED_FACTOR) * self.snapshot + 2 * FLOOR
    }

    /// The queue leaves room to compact the journal, and for installs to go on meanwhile.
    fn queue_reserve(self) -> u64 {
        self.snapshot + 2 * RESERVE
    }
}
