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

pub(super) async fn export(config: Config, file: Option<&Path>, force: bool) -> Outcome {
    let missing = output_file::write(file, force, async |out| write_all(config, out).await).await?;
    missing.report("export")
}

async fn write_all(config: Config, out: impl Write) -> Outcome<(u64, Missing)> {
    let app_id = config.app.id.clone();
    let mut out = BufWriter::new(out);
    let incomplete = |error: io::Error| Failure::Failed(format!("the export is incomplete: {error}"));
    let work = async |client: &mut StoreClient| {
        let mut next = Some(Cursor::default());
        let mut missing = Missing::default();
        let mut installs = 0;
        let mut jobs = 0;
        while let Some(cursor) = next {
            let page: Exported = client.ask_for(Command::Export(cursor)).await?;
            for line in page.lines {
                *(if matches!(line, ExportLine::Install { .. }) { &mut installs } else { &mut jobs }) += 1;
                let labelled = LabelledLine { wixgate: EXPORT_FORMAT, app_id: app_id.clone(), line };
                serde_json::to_writer(&mut out, &labelled)
                    .map_err(io::Error::from)
                    .and_then(|()| writeln!(out))
                    .map_err(incomplete)?;
            }
            missing.unreadable.extend(page.unreadable);
            missing.losses.extend(page.losses);
            next = page.next;
        }
        out.flush().map_err(incomplete)?;
        note!("Exported {} and {}.", counted(installs, "installation"), counted(jobs, "unfinished job"));
        Ok((installs, missing))
    };
    StoreClient::with(config, IfAbsent::Refuse, work).await
}
