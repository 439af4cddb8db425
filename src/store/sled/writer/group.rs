//! Commits that arrive together, gathered into one write so that they share its fsyncs.

use std::io;

use crate::store::engine::{Batch, Version};
use crate::store::entries::{EntryBuilder, Kind};
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::sled::working_copy::Rows;
use crate::store::summary::Summary;
use crate::store::tables::{LEASES, is_durable};

#[derive(Default)]
pub(crate) struct CommitGroup {
    /// The rows for the journal and the working copy.
    pub durable: Rows,
    /// The rows for the token database.
    pub cached: Rows,
    /// The size of the values, in bytes.
    pub size: u64,
}

impl CommitGroup {
    /// Adds a commit, or returns false if one of its expectations fails. A commit sees those before
    /// it in the group. `stored` gives the version of a record that the group has not touched.
    pub(crate) fn add(
        &mut self,
        batch: Batch,
        stored: impl Fn(&Key) -> Result<Version, StoreError>,
    ) -> Result<bool, StoreError> {
        for (key, expected) in &batch.expected {
            let version = match self.rows_for(key).get(key) {
                Some(value) => Version::of(value.as_deref()),
                None => stored(key)?,
            };
            if version != *expected {
                return Ok(false);
            }
        }
        self.size += size(&batch);
        for (key, value) in batch.writes {
            self.rows_for(&key).insert(key, value);
        }
        Ok(true)
    }

    /// The group as an entry of the journal. A row for the token database is written as a deletion, with only
    /// its key, so that a start after a crash knows which rows may be out of date. Leases are left out.
    pub(crate) fn journal_entry(&self, summary: Summary) -> io::Result<Vec<u8>> {
        let mut entry = EntryBuilder::default();
        self.durable.iter().for_each(|(key, value)| entry.push(&key.0, value.as_deref()));
        self.cached.keys().filter(|key| key.table() != LEASES.tag).for_each(|key| entry.push(&key.0, None));
        entry.finish(Kind::Commit, summary)
    }

    fn rows_for(&mut self, key: &Key) -> &mut Rows {
        if is_durable(key.table()) { &mut self.durable } else { &mut self.cached }
    }
}

pub(crate) fn size(batch: &Batch) -> u64 {
    batch.writes.values().flatten().map(|value| value.len() as u64).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::seal::KeyId;
    use crate::store::{Durability, INSTALLS, Priority};

    #[test]
    fn a_commit_sees_those_before_it_in_the_group() {
        let sealed_with = KeyId::of(&crate::config::StoreKey([7; 32]));
        let mut group = CommitGroup::default();
        let mut commit = |name: &str, was: Option<&[u8]>, value: Option<&[u8]>| {
            let key = INSTALLS.key(name.as_bytes());
            let expected = vec![(key.clone(), Version::of(was))];
            let writes = [(key, value.map(Vec::from))].into();
            let batch = Batch {
                expected,
                writes,
                sealed_with,
                durability: Durability::Lazy,
                priority: Priority::Finishing,
                is_bulk: false,
            };
            group.add(batch, |_| Ok(Version::ABSENT)).unwrap()
        };
        let first = Some(&[1; 64][..]);
        let second = Some(&[2; 64][..]);
        assert!(commit("a", None, first));
        assert!(!commit("a", None, second), "it is no longer absent");
        assert!(commit("b", None, first) && commit("b", first, None) && commit("c", None, second));
        let values: Vec<_> = group.durable.values().map(Option::as_deref).collect();
        assert_eq!(values, [first, None, second]);
    }
}
