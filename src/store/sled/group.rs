//! Commits that arrive together, as one write to sled. Each of sled's batches costs two writes to the
//! disk, however small it is.

use std::collections::BTreeMap;

use crate::store::engine::Batch;
use crate::store::key::Key;
use crate::store::{EVENTS, FAILED, INSTALLS, Version};

/// sled counts by reading every row, so these tables' sizes are kept as rows of their own.
const COUNTED: [u8; 3] = [INSTALLS.tag, EVENTS.tag, FAILED.tag];
const COUNTS: u8 = 0xff;

#[derive(Default)]
pub(super) struct Group {
    rows: BTreeMap<Key, Option<Vec<u8>>>,
    /// Whether some rows must reach the disk together or not at all.
    tied: bool,
    /// Of the values, in bytes.
    pub size: usize,
}

impl Group {
    /// False if an expectation fails. A commit sees those before it in the group.
    pub(super) fn add(&mut self, db: &sled::Db, batch: Batch) -> sled::Result<bool> {
        for (key, expected) in &batch.expected {
            let version = match self.rows.get(key) {
                Some(value) => Version::of(value.as_deref()),
                None => Version::of(db.get(&key.0)?.as_deref()),
            };
            if version != *expected {
                return Ok(false);
            }
        }
        self.tied |= batch.writes.len() > 1;
        self.size += size(&batch);
        self.rows.extend(batch.writes);
        Ok(true)
    }

    /// After a crash, each commit is there whole or not at all.
    pub(super) fn apply(mut self, db: &sled::Db) -> sled::Result<()> {
        self.recount(db)?;
        // A renewed token is one row. Such rows need no batch, and wait in memory for the next flush.
        if !self.tied {
            return self.rows.into_iter().try_for_each(|(key, value)| match value {
                Some(value) => db.insert(key.0, value).map(drop),
                None => db.remove(key.0).map(drop),
            });
        }
        let mut batch = sled::Batch::default();
        for (key, value) in self.rows {
            match value {
                Some(value) => batch.insert(key.0, value),
                None => batch.remove(key.0),
            }
        }
        db.apply_batch(batch)
    }

    fn recount(&mut self, db: &sled::Db) -> sled::Result<()> {
        let mut growth = BTreeMap::new();
        for (key, value) in self.rows.iter().filter(|(key, _)| COUNTED.contains(&key.table())) {
            let change = i64::from(value.is_some()) - i64::from(db.contains_key(&key.0)?);
            *growth.entry(key.table()).or_insert(0) += change;
            // Rows that cancel out must stay together as well, or a crash could leave the count wrong.
            self.tied |= change != 0;
        }
        for (table, growth) in growth.into_iter().filter(|(_, growth)| *growth != 0) {
            let count = count(db, table)?.saturating_add_signed(growth);
            self.rows.insert(Key(vec![COUNTS, table]), Some(count.to_be_bytes().into()));
        }
        Ok(())
    }
}

pub(super) fn size(batch: &Batch) -> usize {
    batch.writes.values().flatten().map(Vec::len).sum()
}

pub(super) fn count(db: &sled::Db, table: u8) -> sled::Result<u64> {
    Ok(db
        .get([COUNTS, table])?
        .and_then(|count| count.as_ref().try_into().ok())
        .map_or(0, u64::from_be_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Durability;
    use crate::store::seal::Keyring;

    #[test]
    fn a_commit_sees_those_before_it_and_the_count_sees_them_all() {
        let db = sled::Config::new().temporary(true).open().unwrap();
        let sealed_with = Keyring::new(&[crate::config::StoreKey([7; 32])]).unwrap().sealing();
        let mut group = Group::default();
        let mut commit = |name: &str, was: Option<&[u8]>, value: Option<&[u8]>| {
            let key = INSTALLS.key(name.as_bytes());
            let (expected, writes) =
                (vec![(key.clone(), Version::of(was))], [(key, value.map(Vec::from))].into());
            group.add(&db, Batch { expected, writes, sealed_with, durability: Durability::Lazy }).unwrap()
        };
        let (first, second) = (Some(&[1; 64][..]), Some(&[2; 64][..]));
        assert!(commit("a", None, first));
        assert!(!commit("a", None, second), "it is no longer absent");
        assert!(commit("b", None, first) && commit("b", first, None) && commit("c", None, second));
        group.apply(&db).unwrap();
        let stored = |name: &str| db.get(INSTALLS.key(name.as_bytes()).0).unwrap().map(|value| value[0]);
        assert_eq!(["a", "b", "c"].map(stored), [Some(1), None, Some(2)]);
        assert_eq!(count(&db, INSTALLS.tag).unwrap(), 2);
    }

    #[test]
    fn counted_rows_stay_together_even_if_they_cancel_out_and_tokens_need_not() {
        let db = sled::Config::new().temporary(true).open().unwrap();
        for (table, tied) in [(FAILED.tag, true), (crate::store::TOKENS.tag, false)] {
            let (old, new) = (Key::new(table, b"old"), Key::new(table, b"new"));
            db.insert(&old.0, &[1]).unwrap();
            let mut group = Group { rows: [(old, None), (new, Some(vec![2]))].into(), ..Group::default() };
            group.recount(&db).unwrap();
            assert_eq!(group.tied, tied);
        }
    }
}
