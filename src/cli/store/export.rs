//! `wixgate export`: every installation and job as JSON Lines, for any program to read.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::api::admin::{Command, Cursor, ExportLine, Exported};
use crate::command::output::counted;
use crate::command::output_file::{self, Missing};
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::import::{EXPORT_FORMAT, LabelledLine};
use crate::store::backup::{JournalRecords, Record};

pub(super) async fn export(config: Config, file: Option<&Path>, force: bool) -> Outcome {
    let missing = output_file::write(file, force, async |out| write_all(config, out).await).await?;
    missing.report("export")
}

async fn write_all(config: Config, out: impl Write) -> Outcome<(u64, Missing)> {
    let mut lines = Lines { out: BufWriter::new(out), app_id: config.app.id.clone(), installs: 0, jobs: 0 };
    let missing = match JournalRecords::if_disk_is_full(&config) {
        Some(journal) => from_journal(&journal, &mut lines).map_err(incomplete)?,
        None => {
            StoreClient::with(config, IfAbsent::Refuse, async |client| from_store(client, &mut lines).await)
                .await?
        }
    };
    lines.out.flush().map_err(incomplete)?;
    note!(
        "Exported {} and {}.",
        counted(lines.installs, "installation"),
        counted(lines.jobs, "unfinished job")
    );
    Ok((lines.installs, missing))
}

async fn from_store(client: &mut StoreClient, lines: &mut Lines<impl Write>) -> Outcome<Missing> {
    let mut next = Some(Cursor::default());
    let mut missing = Missing::default();
    while let Some(cursor) = next {
        let page: Exported = client.ask_for(Command::Export(cursor)).await?;
        page.lines.into_iter().try_for_each(|line| lines.write(line)).map_err(incomplete)?;
        missing.unreadable.extend(page.unreadable);
        missing.losses.extend(page.losses);
        next = page.next;
    }
    Ok(missing)
}

/// Writes the same lines as [`from_store`], and in the same order.
fn from_journal(journal: &JournalRecords, lines: &mut Lines<impl Write>) -> io::Result<Missing> {
    journal.for_each(|record| match record {
        Record::Job { id, failed, job } => lines.write(ExportLine::Job { job_id: id, failed, job }),
        _ => Ok(()),
    })?;
    let contents = journal.for_each(|record| match record {
        Record::Install(instance_id, install) => lines.write(ExportLine::Install { instance_id, install }),
        _ => Ok(()),
    })?;
    Ok(Missing { unreadable: contents.unreadable, losses: contents.losses })
}

/// The export's output, and how many lines of each kind it has.
struct Lines<W> {
    out: W,
    app_id: String,
    installs: u64,
    jobs: u64,
}

impl<W: Write> Lines<W> {
    fn write(&mut self, line: ExportLine) -> io::Result<()> {
        match line {
            ExportLine::Install { .. } => self.installs += 1,
            ExportLine::Job { .. } => self.jobs += 1,
        }
        let labelled = LabelledLine { wixgate: EXPORT_FORMAT, app_id: self.app_id.clone(), line };
        serde_json::to_writer(&mut self.out, &labelled)?;
        writeln!(self.out)
    }
}

fn incomplete(error: io::Error) -> Failure {
    Failure::Failed(format!("the export is incomplete: {error}"))
}
