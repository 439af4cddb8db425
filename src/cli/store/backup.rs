//! `wixgate backup`.

use std::io::{self, BufWriter, IsTerminal};
use std::path::Path;

use crate::command::output::counted;
use crate::command::output_file::{self, Missing};
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::store::backup;

pub(super) async fn backup(config: Config, file: &Path, force: bool) -> Outcome {
    if file == Path::new("-") && io::stdout().is_terminal() {
        return Err(Failure::Usage("a backup is not text; name a file, or pipe it to a command".into()));
    }
    let contents = output_file::write(Some(file), force, async |out| {
        let write = async || {
            let written = backup::write(&config, BufWriter::new(out)).await;
            written.map_err(|error| Failure::Failed(format!("the backup failed: {error}")))
        };
        // The backup reads the store by itself. The client checks the store first, and repairs it
        // if no server has it open, which takes some room.
        let contents = if backup::JournalRecords::if_disk_is_full(&config).is_some() {
            write().await?
        } else {
            StoreClient::with(config.clone(), IfAbsent::Refuse, async |_| write().await).await?
        };
        Ok((contents.installations, contents))
    })
    .await?;
    note!(
        "Backed up {} and {}.",
        counted(contents.installations, "installation"),
        counted(contents.other_records, "other record")
    );
    Missing { unreadable: contents.unreadable, losses: contents.losses }.report("backup")
}
