//! Migrating a store of an earlier format, one format at a time.
//!
//! Format 1 has every table in one sled database, and no journal. The migration reads a duplicate, so the
//! original stays as it was until the manifest says format 2.
//!
//! Every store of format 2 numbers its writes from 0, so a file from another store can pass for its own.
//! Format 3 numbers them from a random start.

use std::fs::File;
use std::io;

use super::BothCopies;
use super::salvage::{self, JournalSource};
use crate::store::error::StoreError;
use crate::store::manifest::{Loss, MAX_WRITES, random_first_sequence};
use crate::store::sled::directory::{Directory, JOURNAL};
use crate::store::sled::second_copy::journal::{self, Journal, LiveRecords};
use crate::store::sled::working_copy;
use crate::store::sled::working_copy::database::{self, Database};
use crate::store::sled::working_copy::token_database::TokenDatabase;
use crate::store::summary::Summary;
use crate::store::tables::{EVENTS, FAILED, INSTALLS, TOKENS};
use crate::types::clock::Clock;

/// Format 1 keeps the sizes of three tables under this byte followed by the table's.
const COUNTS: u8 = 0xff;

/// Gives an open store of format 2 a random sequence number, and returns it. After each step the files are
/// still a valid store of format 2, so a crash here is harmless.
pub(super) fn renumber(
    directory: &Directory,
    copies: &mut BothCopies,
    tokens: &TokenDatabase,
) -> io::Result<u64> {
    // An attempt that was interrupted may have got this far.
    if copies.summary.sequence >= MAX_WRITES {
        return Ok(copies.summary.sequence);
    }
    let summary = Summary { sequence: random_first_sequence(), ..copies.summary };
    let records = LiveRecords::read(File::open(directory.path(JOURNAL))?, copies.journal.length, None)?;
    let draft = journal::write_draft(directory, summary, |snapshot| {
        records.for_each(|key, value| snapshot.push(&key.0, value))
    })?;
    directory.install_draft(JOURNAL)?;
    copies.journal = Journal::open(directory, draft.metadata()?.len())?;
    working_copy::set_summary(&copies.records.db, summary)?;
    copies.records.sync()?;
    copies.checkpoint.update(summary)?;
    copies.checkpoint.sync()?;
    tokens.apply(working_copy::Rows::new(), Some(summary.sequence))?;
    copies.summary = summary;
    Ok(summary.sequence)
}

/// For a store of format 1, writes the draft of the first journal, and fills the token database.
pub(crate) fn draft_journal(directory: &Directory, cache_size: u64) -> Result<JournalSource, StoreError> {
    let failed = |error: io::Error| directory.error("", format!("the migration to format 2 failed: {error}"));
    let old = working_copy::open_duplicate(directory, cache_size).map_err(failed)?;
    let old = old.ok_or_else(|| salvage::nothing_left(directory, None))?;
    let source = copy_out(directory, cache_size, &old.db);
    Database::close(old);
    source.map_err(failed)?
}

fn copy_out(
    directory: &Directory,
    cache_size: u64,
    old: &sled::Db,
) -> io::Result<Result<JournalSource, StoreError>> {
    let (totals, error) = working_copy::add_up(old)?;
    let counted = |table: u8| {
        let count = database::catching_panics(|| old.get([COUNTS, table])).ok()?;
        count.map_or(Some(0), |count| count.as_ref().try_into().ok().map(u64::from_be_bytes))
    };
    let is_whole =
        [INSTALLS.tag, EVENTS.tag, FAILED.tag].into_iter().all(|table| counted(table) == totals.count(table));
    let is_whole = is_whole && error.is_none();
    if !is_whole && totals.installs == 0 {
        return Ok(Err(salvage::nothing_left(directory, counted(INSTALLS.tag))));
    }
    salvage::draft_from(directory, old, Summary { sequence: 0, totals })?;

    let mut tokens = TokenDatabase::create(directory, cache_size, 0)?;
    database::for_each_row(old, |key, value| {
        if key.first() == Some(&TOKENS.tag) {
            tokens.0.db.insert(key, value)?;
        }
        Ok(())
    })?;
    tokens.0.sync_everything()?;
    tokens.0.close();

    let loss = Loss::new(Clock::default().now(), 0, totals.installs, counted(INSTALLS.tag));
    Ok(Ok(if is_whole { JournalSource::Sled } else { JournalSource::Fragments(Some(loss)) }))
}
