//! What `export` and `backup` share: where they write, and how they report what they lack.

use std::io::{self, Write};
use std::path::Path;

use super::draft::Draft;
use crate::command::output::counted;
use crate::command::{Failure, Outcome};
use crate::store::Loss;

/// What should be in a copy of the store, and is not.
#[derive(Default)]
pub(crate) struct Missing {
    /// The names of the records that could not be opened.
    pub unreadable: Vec<String>,
    pub losses: Vec<Loss>,
}

impl Missing {
    /// Fails unless nothing is missing from `subject`, which is a noun such as "export".
    pub(crate) fn report(&self, subject: &str) -> Outcome {
        self.unreadable.iter().for_each(|name| note!("unreadable: {name}"));
        let mut problems: Vec<String> =
            self.losses.iter().map(|loss| format!("the {subject} is incomplete: {loss}")).collect();
        if !self.unreadable.is_empty() {
            problems.push(format!(
                "the {subject} lacks {} that could not be opened",
                counted(self.unreadable.len(), "record")
            ));
        }
        if problems.is_empty() { Ok(()) } else { Err(Failure::Failed(problems.join("; "))) }
    }
}

/// Has `fill` write to `file`, or to standard output if that is `None` or `-`. The file has mode 0600,
/// and gets its name only once it is whole and on disk. `fill` returns how many installations it wrote,
/// and its own result.
pub(crate) async fn write<T>(
    file: Option<&Path>,
    force: bool,
    fill: impl AsyncFnOnce(&mut dyn Write) -> Outcome<(u64, T)>,
) -> Outcome<T> {
    let Some(file) = file.filter(|file| *file != Path::new("-")) else {
        return Ok(fill(&mut io::stdout().lock()).await?.1);
    };
    let failed = |error: io::Error| Failure::Failed(format!("cannot write {}: {error}", file.display()));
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
    let mut draft = Draft::beside(file).map_err(failed)?;
    let (installations, result) = fill(&mut draft.file).await?;
    // A server whose volume was not mounted has made a new store, and the old file may be all that is left.
    let length = draft.file.metadata().map_err(failed)?.len();
    if installations == 0 && file.metadata().is_ok_and(|old| old.len() > length) {
        return Err(Failure::Failed(format!(
            "the store has no installations, so the larger file {} is kept. Check that this is the right \
             store; if it is, delete that file",
            file.display()
        )));
    }
    draft.save_as(file, force).map_err(failed)?;
    Ok(result)
}
