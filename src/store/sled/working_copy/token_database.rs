//! The token database: access tokens, leases and what Wix said of each site, in a sled database of their own.
//!
//! sled cannot read a page while a write to it is waiting for the disk. Tokens are written all the time, so
//! in one database they would hold up reads of installations. All of this can be had again, so no commit
//! waits for this database to be synced, and it is emptied if it is damaged.
//!
//! After a crash it must not bring back a token that a commit deleted. So the journal lists the tokens that
//! each commit touches, and this database holds the sequence number of the last commit that it has seen.

use super::Rows;
use super::database::{self, Database, catching_panics};
use crate::store::engine::Damage;
use crate::store::error::StoreError;
use crate::store::key::Key;
use crate::store::sled::directory::{self, Directory, TOKEN_DATABASE};
use crate::store::sled::recovery::repairs::Repairs;
use crate::store::sled::second_copy::journal::JournalScan;
use crate::store::tables::is_durable;

const SEQUENCE_KEY: &[u8] = &[0xff, 0xff];

pub(crate) struct TokenDatabase(pub Database);

impl TokenDatabase {
    /// Opens the database. If it has missed commits, the tokens that they touched are deleted.
    pub(crate) fn open(
        directory: &Directory,
        cache_size: u64,
        journal: &JournalScan,
        repairs: &mut Repairs,
    ) -> Result<Self, StoreError> {
        let (first, last) = journal.whole.unwrap_or_default();
        let failed = |error: sled::Error| directory.error(TOKEN_DATABASE, database::describe(&error));
        let mut opened = None;
        let caught_up = Database::open(&directory.path(TOKEN_DATABASE), cache_size).and_then(|database| {
            let tokens = opened.insert(Self(database));
            match tokens.sequence()? {
                Some(seen) if seen == last => Ok(true),
                Some(seen) if (first..last).contains(&seen) => {
                    tokens.apply(touched_since(directory, seen)?, Some(last)).map(|()| true)
                }
                _ => Ok(false),
            }
        });
        match (caught_up, opened) {
            (Ok(true), Some(tokens)) => Ok(tokens),
            (Err(error), _) if !database::is_damage(&error) => Err(failed(error)),
            (caught_up, opened) => {
                opened.into_iter().for_each(|tokens| tokens.0.close());
                if let Err(error) = caught_up {
                    repairs.record(Damage::new(TOKEN_DATABASE, database::describe(&error)), "it is emptied");
                }
                Self::create(directory, cache_size, last).map_err(failed)
            }
        }
    }

    /// Makes an empty database in place of any that is there.
    pub(crate) fn create(directory: &Directory, cache_size: u64, sequence: u64) -> sled::Result<Self> {
        directory::remove(&directory.path(TOKEN_DATABASE))?;
        let tokens = Self(Database::open(&directory.path(TOKEN_DATABASE), cache_size)?);
        tokens.apply(Rows::new(), Some(sequence)).map(|()| tokens)
    }

    /// Writes rows, and then the sequence number of their commit if it has one. This uses no batch:
    /// while sled applies a batch, it holds up the reads of every database in the process.
    pub(crate) fn apply(&self, rows: Rows, sequence: Option<u64>) -> sled::Result<()> {
        let db = &self.0.db;
        catching_panics(|| {
            for (key, value) in rows {
                match value {
                    Some(value) => db.insert(key.0, value)?,
                    None => db.remove(key.0)?,
                };
            }
            sequence.map_or(Ok(()), |sequence| db.insert(SEQUENCE_KEY, &sequence.to_be_bytes()).map(drop))
        })
    }

    fn sequence(&self) -> sled::Result<Option<u64>> {
        let bytes = catching_panics(|| self.0.db.get(SEQUENCE_KEY))?;
        Ok(bytes.and_then(|bytes| bytes.as_ref().try_into().ok()).map(u64::from_be_bytes))
    }
}

/// A deletion of each token that a commit after the one numbered `seen` has touched.
fn touched_since(directory: &Directory, seen: u64) -> std::io::Result<Rows> {
    let mut rows = Rows::new();
    let read = JournalScan::read(directory, |entry| {
        if entry.summary.sequence > seen {
            let keys = entry.rows().map(|row| Key(row.key.into()));
            rows.extend(keys.filter(|key| !is_durable(key.table())).map(|key| (key, None)));
        }
        Ok(())
    });
    read.map(|_| rows).map_err(std::io::Error::other)
}
