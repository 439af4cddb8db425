//! Making a new journal when the old one cannot be relied on: from sled if that is whole, and
//! otherwise from what is left of both. No existing file is changed here.

use std::io;

use crate::store::entries::Entry;
use crate::store::error::StoreError;
use crate::store::manifest::{Loss, Manifest};
use crate::store::sled::directory::{Directory, FOREIGN, JOURNAL, MANIFEST, SALVAGE};
use crate::store::sled::second_copy::journal::{self, JournalScan};
use crate::store::sled::working_copy;
use crate::store::sled::working_copy::database::{self, Database};
use crate::store::summary::Summary;
use crate::types::clock::Clock;

/// Where the records of a new journal came from.
pub(crate) enum JournalSource {
    Sled,
    /// sled was damaged too. The loss is `None` if the two copies together still had every record.
    Fragments(Option<Loss>),
}

/// Writes the draft of a new journal. Fails if nothing is left to put in it.
pub(crate) fn draft_journal(
    directory: &Directory,
    manifest: &Manifest,
    cache_size: u64,
    journal: &JournalScan,
    checkpoint: Option<Summary>,
) -> Result<JournalSource, StoreError> {
    let failed = |error: io::Error| directory.error("", format!("a repair failed: {error}"));
    let first_sequence = manifest.first_sequence.unwrap_or_default();
    let sled = working_copy::open_duplicate(directory, cache_size).map_err(failed)?;
    let is_own =
        |db: &&sled::Db| working_copy::summary(db).ok().flatten().is_none_or(|found| manifest.owns(found));
    let own = sled.as_ref().map(|sled| &sled.db).filter(is_own);
    let source = if journal.is_foreign && own.is_none() {
        let advice = "and sled/ cannot replace it. Put back the files of this store, or move the directory \
                      aside and import a backup";
        Ok(Err(directory.error(JOURNAL, format!("{FOREIGN} than {MANIFEST}, {advice}"))))
    } else {
        Salvage { directory, cache_size, journal, checkpoint, first_sequence }.draft(own)
    };
    sled.into_iter().for_each(Database::close);
    source.map_err(failed)?
}

/// Writes the draft of a journal that holds the records of `db`.
pub(crate) fn draft_from(directory: &Directory, db: &sled::Db, summary: Summary) -> io::Result<()> {
    journal::write_draft(directory, summary, |snapshot| {
        working_copy::for_each_record(db, |key, value| snapshot.push(key, value)).map(drop)
    })
    .map(drop)
}

/// The refusal to start empty where a store has been.
pub(crate) fn nothing_left(directory: &Directory, expected_installations: Option<u64>) -> StoreError {
    let missing = match expected_installations {
        Some(count) => format!("{count} of {count} installations are missing"),
        None => "every installation is missing".into(),
    };
    let advice = "Restore the directory from a copy, or move it aside and import a backup";
    directory.error("", format!("it is damaged beyond repair, and {missing}. {advice}"))
}

struct Salvage<'s> {
    directory: &'s Directory,
    cache_size: u64,
    journal: &'s JournalScan,
    checkpoint: Option<Summary>,
    first_sequence: u64,
}

/// What sled still holds.
#[derive(Clone, Copy)]
struct SledContents<'s> {
    db: &'s sled::Db,
    summary: Option<Summary>,
    /// Whether its records add up to its summary. It may still be an older state of the store.
    is_consistent: bool,
}

impl Salvage<'_> {
    fn draft(&self, db: Option<&sled::Db>) -> io::Result<Result<JournalSource, StoreError>> {
        let sled = db.map(|db| self.examine(db)).transpose()?;
        let summaries = [
            self.journal.last.as_ref().map(|entry| entry.summary),
            sled.and_then(|sled| sled.summary),
            self.checkpoint,
        ];
        let newest = summaries.into_iter().flatten().max_by_key(|summary| summary.sequence);
        if let Some(SledContents { db, summary: Some(summary), is_consistent: true }) = sled
            && Some(summary) == newest
        {
            return draft_from(self.directory, db, summary).map(|()| Ok(JournalSource::Sled));
        }
        let merged = Database::open(&self.directory.draft(SALVAGE), self.cache_size)?;
        let source = self.merge(sled, &merged.db).and_then(|()| self.draft_merged(&merged.db, newest));
        merged.close();
        source
    }

    fn examine<'d>(&self, db: &'d sled::Db) -> io::Result<SledContents<'d>> {
        let (totals, _) = working_copy::add_up(db)?;
        let summary = working_copy::summary(db).ok().flatten();
        Ok(match summary.filter(|summary| summary.totals == totals) {
            Some(summary) => {
                let summary =
                    working_copy::catch_up(db, summary, self.journal.last.as_ref()).unwrap_or(summary);
                SledContents { db, summary: Some(summary), is_consistent: true }
            }
            None => SledContents { db, summary, is_consistent: false },
        })
    }

    /// Writes what is left of both copies into `merged`, oldest first, so that the newest wins.
    fn merge(&self, sled: Option<SledContents<'_>>, merged: &sled::Db) -> io::Result<()> {
        // If the journal is whole up to sled's last write, sled could only add what was deleted since.
        let adds_nothing = |sled: &SledContents<'_>| {
            sled.summary.zip(self.journal.whole).is_some_and(|(summary, (_, last))| summary.sequence <= last)
        };
        let Some(sled) = sled.filter(|sled| !adds_nothing(sled)) else {
            return self.replay(merged, |_| true);
        };
        let sled_sequence = sled.summary.or(self.checkpoint).map_or(0, |summary| summary.sequence);
        if !sled.is_consistent {
            self.replay(merged, |entry| entry.summary.sequence <= sled_sequence)?;
        }
        database::for_each_row(sled.db, |key, value| Ok(merged.insert(key, value).map(drop)?))?;
        self.replay(merged, |entry| entry.summary.sequence > sled_sequence)
    }

    fn replay(&self, merged: &sled::Db, wanted: impl Fn(&Entry) -> bool) -> io::Result<()> {
        if self.journal.is_foreign {
            return Ok(());
        }
        let read = JournalScan::read(self.directory, |entry| {
            for row in entry.rows().filter(|_| wanted(entry)) {
                match row.value {
                    Some(value) => merged.insert(row.key, value)?,
                    None => merged.remove(row.key)?,
                };
            }
            Ok(())
        });
        read.map(drop).map_err(io::Error::other)
    }

    fn draft_merged(
        &self,
        merged: &sled::Db,
        newest: Option<Summary>,
    ) -> io::Result<Result<JournalSource, StoreError>> {
        let (totals, _) = working_copy::add_up(merged)?;
        let expected = newest.map(|summary| summary.totals);
        // Without the checkpoint, both copies may have lost the same last writes.
        let is_complete = self.checkpoint.is_some() && expected == Some(totals);
        let expected_installations = expected
            .map(|expected| expected.installs)
            .filter(|count| self.checkpoint.is_some() || *count > totals.installs);
        if !is_complete && totals.installs == 0 && expected_installations != Some(0) {
            return Ok(Err(nothing_left(self.directory, expected_installations)));
        }
        let sequence = newest.map_or(self.first_sequence, |summary| summary.sequence);
        // The merged state gets a new sequence number, so that the old sled and the old token database cannot
        // pass for it.
        draft_from(self.directory, merged, Summary { sequence: sequence + 1, totals })?;
        let loss = Loss::new(Clock::default().now(), sequence, totals.installs, expected_installations);
        Ok(Ok(JournalSource::Fragments((!is_complete).then_some(loss))))
    }
}
