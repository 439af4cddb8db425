//! Opening the two copies of the records: comparing them, and repairing either from the other.
//!
//! The journal is checked first, because reading it changes nothing. Once it is known to be whole it is the
//! authority: sled is used only if all its records add up to the journal's summary, and is otherwise made
//! again. After a crash at any step, the next start can run the recovery again.

mod migration;
pub(super) mod repairs;
mod salvage;
pub(super) mod verification;

use std::fs::File;
use std::io;

use self::repairs::Repairs;
use self::salvage::JournalSource;
use crate::store::engine::Damage;
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::sled::directory::manifest_files::{self, FORMAT, JOURNAL_FORMAT};
use crate::store::sled::directory::{self, CHECKPOINT, Directory, FOREIGN, JOURNAL, RECORDS};
use crate::store::sled::second_copy::checkpoint::Checkpoint;
use crate::store::sled::second_copy::journal::{Journal, JournalScan, LiveRecords};
use crate::store::sled::working_copy;
use crate::store::sled::working_copy::database::{self, Database};
use crate::store::sled::working_copy::token_database::TokenDatabase;
use crate::store::summary::Summary;

/// The durable files of an open store. All three are at `summary`.
pub(crate) struct BothCopies {
    pub journal: Journal,
    pub records: Database,
    pub checkpoint: Checkpoint,
    pub summary: Summary,
}

pub(crate) struct Recovery<'r> {
    pub directory: &'r Directory,
    pub manifest: &'r mut Manifest,
    /// For each of the two sled databases.
    pub cache_size: u64,
    pub repairs: &'r mut Repairs,
}

/// How sled compares with a journal that is whole.
enum Comparison {
    Same(Database),
    /// sled has writes that the journal lacks, so the journal was cut short after all.
    Ahead,
    /// sled is not there, or holds no summary. That is normal only just after a store is made or migrated.
    Unwritten,
    Damaged(String),
}

impl Recovery<'_> {
    pub(crate) fn run(mut self) -> Result<(BothCopies, TokenDatabase), StoreError> {
        self.directory.remove_drafts()?;
        let opened = self.open_and_migrate();
        // After a failure they may be filling the disk.
        let _ = self.directory.remove_drafts();
        opened
    }

    fn open_and_migrate(&mut self) -> Result<(BothCopies, TokenDatabase), StoreError> {
        if self.manifest.format < JOURNAL_FORMAT {
            self.migrate_from_format_1()?;
        }
        let (mut copies, tokens) = self.open()?;
        if self.manifest.format < FORMAT {
            let first = migration::renumber(self.directory, &mut copies, &tokens).map_err(|error| {
                self.directory.error("", format!("the migration to format {FORMAT} failed: {error}"))
            })?;
            self.save(Manifest { format: FORMAT, first_sequence: Some(first), ..self.manifest.clone() })?;
            tracing::info!("migrated the store to format {FORMAT}");
        }
        Ok((copies, tokens))
    }

    fn open(&mut self) -> Result<(BothCopies, TokenDatabase), StoreError> {
        let directory = self.directory;
        let checkpoint = Checkpoint::read(directory)?.filter(|summary| self.manifest.owns(*summary));
        let mut journal = self.scan_journal()?;
        if let Err(problem) = journal.summary(checkpoint) {
            journal = self.replace_journal(&journal, checkpoint, problem)?;
        }
        let mut comparison = self.compare(&journal, checkpoint)?;
        if let Comparison::Ahead = comparison {
            journal = self.replace_journal(&journal, checkpoint, "it lacks the last writes".into())?;
            comparison = self.compare(&journal, checkpoint)?;
        }

        let summary = self.summary_of(&journal)?;
        let is_first_start = summary.sequence == self.manifest.first_sequence.unwrap_or_default()
            && !directory.has(CHECKPOINT);
        let mut records = match comparison {
            Comparison::Same(records) => records,
            Comparison::Unwritten if is_first_start => self.rebuild_sled(&journal, None)?,
            Comparison::Unwritten => self.rebuild_sled(&journal, Some("it is missing or empty".into()))?,
            Comparison::Ahead => self.rebuild_sled(&journal, Some("it differs from the journal".into()))?,
            Comparison::Damaged(problem) => self.rebuild_sled(&journal, Some(problem))?,
        };
        records.sync_everything().map_err(|error| self.sled_error(&error))?;

        if checkpoint.is_none() && !is_first_start {
            let remedy = format!("it is written again{}", directory.set_aside(CHECKPOINT)?);
            self.repairs.record(Damage::new(CHECKPOINT, "it is missing or damaged"), &remedy);
        }
        let files = BothCopies {
            checkpoint: Checkpoint::open(directory, summary)?,
            journal: Journal::open(directory, journal.length())
                .map_err(|error| directory.error(JOURNAL, error))?,
            records,
            summary,
        };
        Ok((files, TokenDatabase::open(directory, self.cache_size, &journal, self.repairs)?))
    }

    fn migrate_from_format_1(&mut self) -> Result<(), StoreError> {
        let source = migration::draft_journal(self.directory, self.cache_size)?;
        self.directory.install_draft(JOURNAL).map_err(|error| self.directory.error(JOURNAL, error))?;
        let mut manifest = Manifest { format: JOURNAL_FORMAT, ..self.manifest.clone() };
        if let JournalSource::Fragments(loss) = &source {
            manifest.losses.extend(loss.clone());
        }
        // From here on the store is of format 2.
        self.save(manifest)?;
        if let JournalSource::Fragments(_) = source {
            self.set_sled_aside()?;
        }
        self.directory.remove_drafts()
    }

    fn replace_journal(
        &mut self,
        old: &JournalScan,
        checkpoint: Option<Summary>,
        problem: String,
    ) -> Result<JournalScan, StoreError> {
        let source = salvage::draft_journal(self.directory, self.manifest, self.cache_size, old, checkpoint)?;
        // The loss is recorded first. Once the new journal is in place, nothing else shows it.
        if let JournalSource::Fragments(Some(loss)) = &source {
            let mut manifest = self.manifest.clone();
            manifest.losses.retain(|earlier| earlier.sequence != loss.sequence);
            manifest.losses.push(loss.clone());
            self.save(manifest)?;
        }
        let kept = match source {
            JournalSource::Sled => self.directory.set_aside(JOURNAL)?,
            JournalSource::Fragments(_) => self.directory.set_aside_after_salvage(JOURNAL)?,
        };
        self.directory.install_draft(JOURNAL).map_err(|error| self.directory.error(JOURNAL, error))?;
        let origin = if let JournalSource::Sled = source { "sled" } else { "what is left of both copies" };
        self.repairs
            .record(Damage::new(JOURNAL, problem), &format!("it is written again from {origin}{kept}"));
        if let JournalSource::Fragments(_) = source {
            self.set_sled_aside()?;
        }
        self.directory.remove_drafts()?;
        self.scan_journal()
    }

    fn compare(&self, journal: &JournalScan, checkpoint: Option<Summary>) -> Result<Comparison, StoreError> {
        if working_copy::is_missing(self.directory) {
            return Ok(Comparison::Unwritten);
        }
        // A killed process may have left its last entry unsynced, and sled is about to be given it.
        directory::sync(&self.directory.path(JOURNAL))
            .map_err(|error| self.directory.error(JOURNAL, error))?;
        let expected = self.summary_of(journal)?;
        let compared = Database::open(&self.directory.path(RECORDS), self.cache_size).and_then(|records| {
            let difference = find_difference(&records.db, self.manifest, journal, expected, checkpoint);
            if let Ok(None) = difference {
                return Ok(Comparison::Same(records));
            }
            records.close();
            difference.map(|difference| difference.unwrap_or(Comparison::Unwritten))
        });
        match compared {
            Err(error) if database::is_damage(&error) => Ok(Comparison::Damaged(database::describe(&error))),
            compared => compared.map_err(|error| self.sled_error(&error)),
        }
    }

    /// Makes sled again from the journal. The old one is moved only once the new one is on disk.
    fn rebuild_sled(
        &mut self,
        journal: &JournalScan,
        problem: Option<String>,
    ) -> Result<Database, StoreError> {
        let directory = self.directory;
        let path = self.directory.path(RECORDS);
        let failed = |error: io::Error| directory.error(RECORDS, format!("it could not be made: {error}"));
        self.draft_sled(journal).map_err(failed)?;
        let kept = if problem.is_some() { directory.set_aside(RECORDS)? } else { String::new() };
        working_copy::install_draft(directory).map_err(failed)?;
        if let Some(problem) = problem {
            self.repairs
                .record(Damage::new(RECORDS, problem), &format!("it is made again from the journal{kept}"));
        }
        Database::open(&path, self.cache_size).map_err(|error| self.sled_error(&error))
    }

    fn draft_sled(&self, journal: &JournalScan) -> io::Result<()> {
        let records = LiveRecords::read(File::open(self.directory.path(JOURNAL))?, journal.length(), None)?;
        working_copy::write_draft(self.directory, self.cache_size, records.summary, |db| {
            records.for_each(|key, value| Ok(db.insert(&key.0, value).map(drop)?))
        })
    }

    fn set_sled_aside(&mut self) -> Result<(), StoreError> {
        let kept = self.directory.set_aside_after_salvage(RECORDS)?;
        self.repairs
            .record(Damage::new(RECORDS, "it is damaged"), &format!("what could be read is saved{kept}"));
        Ok(())
    }

    fn scan_journal(&self) -> Result<JournalScan, StoreError> {
        Ok(JournalScan::read(self.directory, |_| Ok(()))?.unless_foreign(self.manifest))
    }

    fn summary_of(&self, journal: &JournalScan) -> Result<Summary, StoreError> {
        journal.summary(None).map_err(|problem| self.directory.error(JOURNAL, problem))
    }

    fn save(&mut self, manifest: Manifest) -> Result<(), StoreError> {
        manifest_files::save(self.directory, &manifest).map(|()| *self.manifest = manifest)
    }

    fn sled_error(&self, error: &sled::Error) -> StoreError {
        self.directory.error(RECORDS, database::describe(error))
    }
}

/// Reads every record in sled. `None` if sled is at `expected`, or was one write behind and now is.
fn find_difference(
    db: &sled::Db,
    manifest: &Manifest,
    journal: &JournalScan,
    expected: Summary,
    checkpoint: Option<Summary>,
) -> sled::Result<Option<Comparison>> {
    let damaged = |problem: &str| Ok(Some(Comparison::Damaged(problem.into())));
    let Some(found) = working_copy::summary(db)? else { return Ok(Some(Comparison::Unwritten)) };
    if !manifest.owns(found) {
        return damaged(FOREIGN);
    }
    if found.sequence > expected.sequence {
        return Ok(Some(Comparison::Ahead));
    }
    if checkpoint.is_some_and(|checkpoint| found.sequence < checkpoint.sequence) {
        return damaged("it lacks the last writes");
    }
    let (totals, error) = working_copy::add_up(db)?;
    error.map_or(Ok(()), Err)?;
    if totals != found.totals || working_copy::catch_up(db, found, journal.last.as_ref())? != expected {
        return damaged("its records differ from the journal's");
    }
    Ok(None)
}
