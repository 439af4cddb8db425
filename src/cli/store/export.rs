//! `wixgate export`: the backup, and the way out.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::api::admin::{Command, Cursor, Exported, Line};
use crate::cli::output::counted;
use crate::cli::session::{IfAbsent, Session};
use crate::cli::{Failure, Outcome};
use crate::config::Config;

/// Of the lines, not of the store.
pub(in crate::cli) const FORMAT: u32 = 1;

/// Every line says what it is, so that a file can be split, filtered or joined and still be read.
#[derive(Serialize, Deserialize)]
pub(in crate::cli) struct Labelled {
    pub wixgate: u32,
    pub app_id: String,
    #[serde(flatten)]
    pub line: Line,
}

pub(super) async fn export(config: Config, file: Option<&Path>, force: bool) -> Outcome {
    let unreadable = match file.filter(|file| *file != Path::new("-")) {
        None => write_all(config, io::stdout().lock()).await?,
        Some(file) => {
            let failed =
                |error: io::Error| Failure::Failed(format!("cannot write {}: {error}", file.display()));
            match file.symlink_metadata() {
                Ok(found) if !found.is_file() => {
                    return Err(Failure::Failed(format!("{} is not a plain file", file.display())));
                }
                Ok(_) if !force => {
                    return Err(Failure::Failed(format!(
                        "{} exists; name another file, or add --force",
                        file.display()
                    )));
                }
                _ => {}
            }
            // It has mode 0600, and takes the file's name only once it is whole and on disk.
            let directory = file.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
            let draft = tempfile::NamedTempFile::new_in(directory).map_err(failed)?;
            let unreadable = write_all(config, draft.as_file()).await?;
            draft.as_file().sync_all().map_err(failed)?;
            if force { draft.persist(file) } else { draft.persist_noclobber(file) }
                .map_err(|error| failed(error.error))?;
            File::open(directory).and_then(|directory| directory.sync_all()).map_err(failed)?;
            unreadable
        }
    };
    unreadable.iter().for_each(|name| note!("unreadable: {name}"));
    match unreadable.len() {
        0 => Ok(()),
        count => Err(Failure::Failed(format!(
            "the export lacks {} that could not be opened",
            counted(count, "record")
        ))),
    }
}

/// Returns the names of the records that could not be read.
async fn write_all(config: Config, out: impl Write) -> Outcome<Vec<String>> {
    let (app_id, mut out) = (config.app.id.clone(), BufWriter::new(out));
    let incomplete = |error: io::Error| Failure::Failed(format!("the export is incomplete: {error}"));
    let work = async |session: &mut Session| {
        let (mut next, mut unreadable, mut installs, mut jobs) = (Some(Cursor::default()), Vec::new(), 0, 0);
        while let Some(cursor) = next {
            let page: Exported = session.ask_for(Command::Export(cursor)).await?;
            for line in page.lines {
                *(if matches!(line, Line::Install { .. }) { &mut installs } else { &mut jobs }) += 1;
                let labelled = Labelled { wixgate: FORMAT, app_id: app_id.clone(), line };
                serde_json::to_writer(&mut out, &labelled)
                    .map_err(io::Error::from)
                    .and_then(|()| writeln!(out))
                    .map_err(incomplete)?;
            }
            unreadable.extend(page.unreadable);
            next = page.next;
        }
        out.flush().map_err(incomplete)?;
        note!("Exported {} and {}.", counted(installs, "installation"), counted(jobs, "unfinished job"));
        Ok(unreadable)
    };
    Session::with(config, IfAbsent::Refuse, work).await
}
