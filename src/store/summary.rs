//! A few numbers that describe all the durable records. Two copies of the store are compared by them.

use super::tables::{EVENTS, FAILED, INSTALLS};

/// The state of the store after one write.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Summary {
    /// The number of this write, counted on from the manifest's `first_sequence`. It says which of two copies
    /// is newer.
    pub sequence: u64,
    pub totals: Totals,
}

/// Sums over the records. They do not depend on the order, so each write can bring them up to date.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Totals {
    pub records: u64,
    pub bytes: u64,
    /// The sum of each record's CRC-32.
    checksum: u64,
    pub installs: u64,
    events: u64,
    failed: u64,
}

impl Summary {
    pub(super) const LEN: usize = 56;

    /// Seven big-endian numbers of 8 bytes.
    pub(super) fn to_bytes(self) -> Vec<u8> {
        let Totals { records, bytes, checksum, installs, events, failed } = self.totals;
        [self.sequence, records, bytes, checksum, installs, events, failed].map(u64::to_be_bytes).concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (numbers, []) = bytes.as_chunks() else { return None };
        let [sequence, records, bytes, checksum, installs, events, failed] =
            <[[u8; 8]; 7]>::try_from(numbers).ok()?.map(u64::from_be_bytes);
        Some(Self { sequence, totals: Totals { records, bytes, checksum, installs, events, failed } })
    }
}

impl Totals {
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) {
        self.update(key, value, u64::wrapping_add);
    }

    pub(super) fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.update(key, value, u64::wrapping_sub);
    }

    /// The number of records in a table, for the three tables that are counted.
    pub(super) fn count(mut self, table: u8) -> Option<u64> {
        self.counter(table).copied()
    }

    fn update(&mut self, key: &[u8], value: &[u8], operation: fn(u64, u64) -> u64) {
        let mut crc = crc32fast::Hasher::new();
        crc.update(key);
        crc.update(value);
        self.records = operation(self.records, 1);
        self.bytes = operation(self.bytes, (key.len() + value.len()) as u64);
        self.checksum = operation(self.checksum, crc.finalize().into());
        if let Some(counter) = key.first().and_then(|table| self.counter(*table)) {
            *counter = operation(*counter, 1);
        }
    }

    fn counter(&mut self, table: u8) -> Option<&mut u64> {
        [(INSTALLS.tag, &mut self.installs), (EVENTS.tag, &mut self.events), (FAILED.tag, &mut self.failed)]
            .into_iter()
            .find_map(|(tag, counter)| (tag == table).then_some(counter))
    }
}
