//! The working copy: the durable records in sled, which every read uses. One more row holds their
//! [`Summary`], and is written in the same atomic batch as they are.

pub(super) mod database;
pub(super) mod token_database;

use std::collections::BTreeMap;
use std::io;

use self::database::{Database, catching_panics};
use crate::store::entries::Entry;
use crate::store::key::Key;
use crate::store::sled::directory::{self, Directory, RECORDS};
use crate::store::summary::{Summary, Totals};
use crate::store::tables::is_durable;

const SUMMARY_KEY: &[u8] = &[0xff, 0xff];

/// Writes by key. A value of `None` deletes.
pub(crate) type Rows = BTreeMap<Key, Option<Vec<u8>>>;

/// The summary that the database holds. A store of format 1 has none.
pub(crate) fn summary(db: &sled::Db) -> sled::Result<Option<Summary>> {
    Ok(catching_panics(|| db.get(SUMMARY_KEY))?.and_then(|bytes| Summary::from_bytes(&bytes)))
}

pub(crate) fn set_summary(db: &sled::Db, summary: Summary) -> sled::Result<()> {
    db.insert(SUMMARY_KEY, summary.to_bytes()).map(drop)
}

/// What the summary will be once `rows` are written.
pub(crate) fn summary_after(db: &sled::Db, before: Summary, rows: &Rows) -> sled::Result<Summary> {
    let mut totals = before.totals;
    for (key, value) in rows {
        if let Some(old) = catching_panics(|| db.get(&key.0))? {
            totals.remove(&key.0, &old);
        }
        if let Some(new) = value {
            totals.add(&key.0, new);
        }
    }
    Ok(Summary { sequence: before.sequence + 1, totals })
}

/// Readers, and a start after a crash, see all of the rows or none of them.
pub(crate) fn apply(db: &sled::Db, rows: Rows, summary: Summary) -> sled::Result<()> {
    let mut batch = sled::Batch::default();
    for (key, value) in rows {
        match value {
            Some(value) => batch.insert(key.0, value),
            None => batch.remove(key.0),
        }
    }
    batch.insert(SUMMARY_KEY, summary.to_bytes());
    catching_panics(|| db.apply_batch(batch))
}

/// Applies `entry` if it is the write that comes after `summary`, which a crash can keep from
/// reaching sled. Returns the summary that the database then has.
pub(crate) fn catch_up(db: &sled::Db, summary: Summary, entry: Option<&Entry>) -> sled::Result<Summary> {
    let Some(entry) = entry.filter(|entry| entry.summary.sequence == summary.sequence + 1) else {
        return Ok(summary);
    };
    let rows = durable_rows(entry);
    if summary_after(db, summary, &rows)? != entry.summary {
        return Ok(summary);
    }
    apply(db, rows, entry.summary).map(|()| entry.summary)
}

pub(crate) fn durable_rows(entry: &Entry) -> Rows {
    let rows = entry.rows().map(|row| (Key(row.key.into()), row.value.map(Vec::from)));
    rows.filter(|(key, _)| is_durable(key.table())).collect()
}

/// Shows `visit` each durable record that can be read, and returns the first error that sled gave.
pub(crate) fn for_each_record(
    db: &sled::Db,
    mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<Option<sled::Error>> {
    database::for_each_row(db, |key, value| {
        if key.first().is_some_and(|table| is_durable(*table)) { visit(key, value) } else { Ok(()) }
    })
}

/// Adds up the records that can be read, and returns the first error that sled gave.
pub(crate) fn add_up(db: &sled::Db) -> io::Result<(Totals, Option<sled::Error>)> {
    let mut totals = Totals::default();
    let error = for_each_record(db, |key, value| {
        totals.add(key, value);
        Ok(())
    })?;
    Ok((totals, error))
}

/// Writes the draft of a new database, with the records that `fill` inserts. It is closed and on disk
/// when this returns.
pub(crate) fn write_draft(
    directory: &Directory,
    cache_size: u64,
    summary: Summary,
    fill: impl FnOnce(&sled::Db) -> io::Result<()>,
) -> io::Result<()> {
    directory::remove(&directory.draft(RECORDS))?;
    let mut draft = Database::open(&directory.draft(RECORDS), cache_size)?;
    let filled = fill(&draft.db).and_then(|()| {
        set_summary(&draft.db, summary)?;
        Ok(draft.sync_everything()?)
    });
    draft.close();
    filled
}

/// Puts the draft in place of the database, which must be closed.
pub(crate) fn install_draft(directory: &Directory) -> io::Result<()> {
    directory::remove(&directory.path(RECORDS))?;
    directory.install_draft(RECORDS)
}

/// Opens a temporary copy of the database, for when its files may be all that is left and so must
/// not be rewritten. `None` if it is missing, or too damaged to open.
pub(crate) fn open_duplicate(directory: &Directory, cache_size: u64) -> io::Result<Option<Database>> {
    if is_missing(directory) {
        return Ok(None);
    }
    directory::copy(&directory.path(RECORDS), &directory.draft(RECORDS))?;
    match Database::open(&directory.draft(RECORDS), cache_size) {
        Err(error) if database::is_damage(&error) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

/// sled would start an empty database in place of a missing one.
pub(crate) fn is_missing(directory: &Directory) -> bool {
    match directory.path(RECORDS).join("db").metadata() {
        Ok(log) => log.len() == 0,
        Err(error) => matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory),
    }
}
