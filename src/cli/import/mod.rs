//! `wixgate import`. The whole file is read and checked before anything is written.
//!
//! `crate::import` reads the file's records, and tries some with Wix. This file prints what is wrong
//! with them, and sends them to the store in batches while it shows the progress.
//! A backup is not text, and goes to `restore` instead.

mod args;
mod outcome;
mod restore;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(super) use self::args::Import;
use crate::api::admin::{Command, Imported, Overwrite};
use crate::command::output::counted;
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::import::plan::{MAX_LISTED, Plan, TokenKind, USUAL_PREFIX};
use crate::import::read::{self, Columns, ReadError, Summary};
use crate::import::verify::verify;
use crate::store::backup;

/// How many records go in one commit. Each commit is an fsync, and delays a running server's writes.
const BATCH_SIZE: usize = 1000;

pub(super) async fn import(config: Config, options: Import) -> Outcome {
    let file = Some(options.file.as_path()).filter(|file| *file != Path::new("-"));
    let name = file.map_or("standard input".into(), |file| file.display().to_string());
    let (is_backup, input) =
        open(file).map_err(|error| Failure::Failed(format!("{name}: {}", ReadError::from(error))))?;
    if is_backup {
        return restore::restore(config, &name, input, &options).await;
    }
    let columns = Columns { id: options.id_column.clone(), token: options.token_column.clone() };
    let mut plan = Plan::new(&config.app.id)?;
    let summary = read_into(&mut plan, input, &columns).map_err(|error| match error {
        ReadError::BadFlag(_) | ReadError::SameColumn => Failure::Usage(error.to_string()),
        _ => Failure::Failed(format!("{name}: {error}")),
    })?;
    note!("Read {name}: {}.", summary.description);
    report_bad_rows(&plan, &name, options.skip_invalid)?;
    for warning in summary.warnings.into_iter().chain(token_warning(&plan, &columns)) {
        note!("warning: {warning}");
    }
    if options.verify {
        let on_refused = |line, error: &_| note!("line {line}: the token was refused: {error}");
        let (accepted, tried) = verify(&config, &mut plan, on_refused).await?;
        note!("Wix accepted {accepted} of the {} tried.", counted(tried, "token"));
        if accepted < tried {
            note!("warning: a refused token may be damaged, or its site may have uninstalled the app");
        }
    }
    let if_absent = if options.dry_run { IfAbsent::Pretend } else { IfAbsent::Create };
    let total =
        StoreClient::with(config, if_absent, async |client| write(client, &mut plan, &options).await).await?;
    report_result(&total, &plan, options.dry_run)
}

/// Opens `file`, or standard input if there is none, and finds out whether it is a backup.
fn open(file: Option<&Path>) -> io::Result<(bool, impl Read + use<>)> {
    let mut input: Box<dyn Read> = match file.map(File::open).transpose()? {
        Some(file) => {
            let length = Some(file.metadata()?).filter(|it| it.is_file()).map(|it| it.len());
            Box::new(reading_bar(length).wrap_read(file))
        }
        // A bar would be drawn over what the user types.
        None if io::stdin().is_terminal() => Box::new(io::stdin()),
        None => Box::new(reading_bar(None).wrap_read(io::stdin())),
    };
    let mut start = Vec::new();
    input.by_ref().take(backup::PREFIX.len() as u64).read_to_end(&mut start)?;
    Ok((start == backup::PREFIX, io::Cursor::new(start).chain(input)))
}

fn read_into(plan: &mut Plan, input: impl Read, columns: &Columns) -> Result<Summary, ReadError> {
    let summary = read::read(input, columns, &mut |line, record| plan.add(line, record))?;
    plan.finish()?;
    Ok(summary)
}

/// Lists the bad rows, and fails if they stop the import.
fn report_bad_rows(plan: &Plan, name: &str, skip_invalid: bool) -> Outcome {
    plan.bad.listed.iter().for_each(|row| note!("line {}: {}", row.line, row.reason));
    if plan.bad.count > MAX_LISTED as u64 {
        note!("and {} more", plan.bad.count - MAX_LISTED as u64);
    }
    let has_good_rows = !plan.entries.is_empty();
    if plan.bad.count == 0 || (skip_invalid && has_good_rows) {
        return Ok(());
    }
    let bad = counted(plan.bad.count, "bad row");
    let good = counted(plan.entries.len(), "good row");
    let fix =
        if has_good_rows { "; mend the file, or add --skip-invalid to import the good ones" } else { "" };
    Err(Failure::Failed(format!("{name} has {bad} and {good}, so nothing was written{fix}")))
}

/// Warns of tokens that may be something else, or of a token column that is empty throughout.
fn token_warning(plan: &Plan, columns: &Columns) -> Option<String> {
    let rows = || plan.entries.iter().filter(|entry| !entry.is_exported);
    let unusual = || rows().filter(|row| row.token == TokenKind::Unusual);
    if let Some(line) = unusual().map(|row| row.line).min() {
        return Some(format!(
            "found {} that Wix may not have issued, first on line {line}: its refresh tokens start with \
             \"{USUAL_PREFIX}\". Check that the column is the right one and is not encrypted, or try it with --verify",
            counted(unusual().count(), "token")
        ));
    }
    let all_absent = rows().count() > 0 && rows().all(|row| row.token == TokenKind::Absent);
    (all_absent && !columns.ids_only()).then(|| {
        "no row has a refresh token; check the export, or add --token-column none if that is intended".into()
    })
}

async fn write(client: &mut StoreClient, plan: &mut Plan, options: &Import) -> Outcome<Imported> {
    let overwrite = match (options.overwrite, plan.entries.iter().all(|entry| entry.is_exported)) {
        (false, _) => Overwrite::Nothing,
        (true, false) => Overwrite::Token,
        (true, true) => Overwrite::Record,
    };
    let count = plan.entries.len();
    let bar = progress_bar(Some(count as u64), "Storing {wide_bar} {human_pos} of {human_len}, {eta} left");
    let mut total = Imported::default();
    let mut last_report = Instant::now();
    for done in (0..count).step_by(BATCH_SIZE) {
        bar.set_position(done as u64);
        if bar.is_hidden() && last_report.elapsed() > Duration::from_secs(1) {
            note!("{done} of {count} ({}%)", 100 * done / count);
            last_report = Instant::now();
        }
        let write_batch = async {
            let lines = (done..count.min(done + BATCH_SIZE)).map(|index| plan.load(plan.entries[index]));
            let lines = lines.collect::<io::Result<_>>()?;
            client.ask_for::<Imported>(Command::Import { lines, overwrite, dry_run: options.dry_run }).await
        };
        let batch = write_batch.await.inspect_err(|_| {
            bar.finish_and_clear();
            note!("Stopped after {done} of {count}. It is safe to import again.");
        })?;
        total.add(batch);
    }
    Ok(total)
}

fn report_result(total: &Imported, plan: &Plan, dry_run: bool) -> Outcome {
    let without_token = plan.entries.iter().filter(|it| it.id.is_some() && it.token == TokenKind::Absent);
    let others = [
        (without_token.count() as u64, "row", "with no refresh token"),
        (total.jobs, "unfinished job", "added"),
        (plan.bad.count, "bad row", "skipped"),
        (plan.repeated, "repeated row", "ignored"),
    ];
    outcome::print(total, &others, dry_run)
}

/// The length of a pipe is not known.
fn reading_bar(length: Option<u64>) -> ProgressBar {
    progress_bar(
        length,
        if length.is_some() { "Reading {wide_bar} {bytes} of {total_bytes}" } else { "Reading {bytes}" },
    )
}

/// The bar is drawn only if standard error is a terminal, and is erased when it is dropped.
fn progress_bar(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
