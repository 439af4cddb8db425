//! Importing a file that `wixgate backup` wrote. It is checked to its end before anything is written.

use std::fs::File;
use std::io::{self, Read};

use super::args::Import;
use super::outcome;
use crate::api::admin::{Command, ExportLine, Imported, Overwrite};
use crate::command::output::counted;
use crate::command::output_file::Missing;
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::store::backup::{BackupError, Contents, NamedRecord, Reader, Record};

/// How many records go in one commit. Each commit is an fsync, and delays a running server's writes.
const BATCH_SIZE: usize = 1000;

/// Restores the backup that `input` gives from its first byte on. `name` is for messages.
pub(super) async fn restore(config: Config, name: &str, mut input: impl Read, options: &Import) -> Outcome {
    if options.verify || options.id_column.is_some() || options.token_column.is_some() {
        let unusable = "--verify, --id-column and --token-column do not apply";
        return Err(Failure::Usage(format!("{name} is a backup, to which {unusable}")));
    }
    let failed = |error: BackupError| Failure::Failed(format!("{name}: {error}"));
    // The input is read twice, and may be a pipe. The temporary copy stays encrypted.
    let mut file = tempfile::tempfile()?;
    io::copy(&mut input, &mut file).map_err(|error| failed(error.into()))?;
    drop(input);
    let contents = Reader::new(&file, &config).and_then(Reader::read_to_end).map_err(failed)?;
    report_contents(&contents, name, options.skip_invalid)?;

    let reader = Reader::new(&file, &config).map_err(failed)?;
    let mut restore = Restore { options, imported: Imported::default(), named: 0 };
    let if_absent = if options.dry_run { IfAbsent::Pretend } else { IfAbsent::Create };
    let stored_before = StoreClient::with(config, if_absent, async |client| {
        let stored_before = client.ask_for::<u64>(Command::CountInstalls).await?;
        let written = restore.write_all(reader, client).await;
        written.inspect_err(|_| note!("Stopped part-way. It is safe to import again."))?;
        Ok(stored_before)
    })
    .await?;

    let Restore { imported, named, .. } = restore;
    let others = (stored_before + imported.added).saturating_sub(contents.installations);
    if others > 0 {
        note!(
            "warning: the store also has {} that the backup lacks. For an exact copy, import into a new store",
            counted(others, "installation")
        );
    }
    let added = [(imported.jobs, "unfinished job", "added"), (named, "other record", "added")];
    outcome::print(&imported, &added, options.dry_run)?;
    Missing { unreadable: contents.unreadable, losses: Vec::new() }.report("import")
}

/// Says what the backup holds, and fails if its damage stops the import.
fn report_contents(contents: &Contents, name: &str, skip_invalid: bool) -> Outcome {
    let installations = counted(contents.installations, "installation");
    let others = counted(contents.other_records, "other record");
    match &contents.damage {
        None => note!("Read {name}: a backup of {installations} and {others}."),
        Some(damage) if skip_invalid => {
            note!("warning: {name}: {damage}; {installations} and {others} can still be read")
        }
        Some(damage) => {
            return Err(Failure::Failed(format!(
                "{name}: {damage}, so nothing was written. Use another backup, or add --skip-invalid to \
                 import the {installations} and {others} that can still be read"
            )));
        }
    }
    contents.losses.iter().for_each(|loss| note!("warning: before this backup was taken, {loss}"));
    Ok(())
}

struct Restore<'o> {
    options: &'o Import,
    imported: Imported,
    /// How many records were written that are neither installations nor jobs.
    named: u64,
}

impl Restore<'_> {
    async fn write_all(&mut self, mut reader: Reader<&File>, client: &mut StoreClient) -> Outcome {
        let mut lines = Vec::new();
        let mut named = Vec::new();
        while let Some(records) = reader.next_records().map_err(Failure::of)? {
            for record in records {
                match record {
                    Record::Install(instance_id, install) => {
                        lines.push(ExportLine::Install { instance_id, install })
                    }
                    Record::Job { id, failed, job } => {
                        lines.push(ExportLine::Job { job_id: id, failed, job })
                    }
                    Record::Named(record) => named.push(record),
                }
            }
            if lines.len() + named.len() >= BATCH_SIZE {
                self.write(client, std::mem::take(&mut lines), std::mem::take(&mut named)).await?;
            }
        }
        self.write(client, lines, named).await
    }

    async fn write(
        &mut self,
        client: &mut StoreClient,
        lines: Vec<ExportLine>,
        records: Vec<NamedRecord>,
    ) -> Outcome {
        let Import { overwrite, dry_run, .. } = *self.options;
        let replaced = if overwrite { Overwrite::Record } else { Overwrite::Nothing };
        self.imported.add(client.ask_for(Command::Import { lines, overwrite: replaced, dry_run }).await?);
        self.named += client.ask_for::<u64>(Command::Restore { records, overwrite, dry_run }).await?;
        Ok(())
    }
}
