//! `wixgate import`. The whole file is read and judged before anything is written.

mod args;
pub(crate) mod read;

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};

pub(super) use self::args::Import;
use self::read::{BadRow, Columns, Parsed, ReadError};
use super::output::counted;
use super::session::{IfAbsent, Session};
use super::store::export::{FORMAT, Labelled};
use super::{Failure, Outcome};
use crate::api::admin::{Command, Imported, Line, Overwrite};
use crate::config::Config;
use crate::store::{Install, Source};
use crate::types::clock::Clock;
use crate::types::id::InstanceId;

/// Lines to a commit. Each commit is an fsync, and makes a running server's own writes wait.
const BATCH: usize = 1000;
/// Of bad rows, and of installations that keep their token.
const LISTED: usize = 50;

pub(super) async fn import(config: Config, options: Import) -> Outcome {
    let name = if options.file == Path::new("-") {
        "standard input".into()
    } else {
        options.file.display().to_string()
    };
    let parsed = parse(&options).map_err(|failure| match failure {
        Failure::Failed(problem) => Failure::Failed(format!("{name}: {problem}")),
        other => other,
    })?;
    note!("Read {name}: {}.", parsed.description);
    let repeated = parsed.repeated;
    let overwrite = match (options.overwrite, parsed.rows.is_empty()) {
        (false, _) => Overwrite::Nothing,
        (true, false) => Overwrite::Token,
        (true, true) => Overwrite::Record,
    };
    let (lines, bad) = judge(parsed, &config.app.id);

    bad.iter().take(LISTED).for_each(|row| note!("line {}: {}", row.line, row.reason));
    if bad.len() > LISTED {
        note!("and {} more", bad.len() - LISTED);
    }
    if !bad.is_empty() && (!options.skip_invalid || lines.is_empty()) {
        let (bad, good) = (counted(bad.len(), "bad row"), counted(lines.len(), "good row"));
        let fix = if lines.is_empty() {
            ""
        } else {
            "; mend the file, or add --skip-invalid to import the good ones"
        };
        return Err(Failure::Failed(format!("{name} has {bad} and {good}, so nothing was written{fix}")));
    }

    let absent = if options.dry_run { IfAbsent::Pretend } else { IfAbsent::Create };
    let total = Session::with(config, absent, async |session| {
        write(session, lines, overwrite, options.dry_run).await
    })
    .await?;
    total
        .kept
        .iter()
        .take(LISTED)
        .for_each(|id| note!("{id}: the store has a different refresh token, and keeps it"));
    let mut parts =
        vec![format!("{} added, {} updated, {} unchanged", total.added, total.updated, total.unchanged)];
    parts.extend(
        (!total.kept.is_empty())
            .then(|| format!("{} kept with a different token (--overwrite replaces it)", total.kept.len())),
    );
    for (count, noun, fate) in [
        (total.jobs, "unfinished job", "added"),
        (bad.len() as u64, "bad row", "skipped"),
        (repeated as u64, "repeated row", "ignored"),
    ] {
        parts.extend((count > 0).then(|| format!("{} {fate}", counted(count, noun))));
    }
    say!("{}: {}.", if options.dry_run { "Dry run, nothing written" } else { "Imported" }, parts.join(", "))
}

fn parse(options: &Import) -> Outcome<Parsed> {
    let mut bytes = Vec::new();
    match options.file == Path::new("-") {
        true => std::io::stdin().read_to_end(&mut bytes)?,
        false => std::fs::File::open(&options.file)?.read_to_end(&mut bytes)?,
    };
    let columns = Columns { id: options.id_column.clone(), token: options.token_column.clone() };
    read::read(&bytes, &columns).map_err(|error| match error {
        ReadError::BadFlag(_) | ReadError::SameColumn => Failure::Usage(error.to_string()),
        _ => Failure::of(error),
    })
}

/// The good lines in the store's own order, in which it takes them fastest, and the bad rows.
fn judge(parsed: Parsed, app_id: &str) -> (Vec<Line>, Vec<BadRow>) {
    let Parsed { rows, native, mut bad, .. } = parsed;
    let now = Clock::default().now();
    let rows = rows.into_iter().map(|row| {
        let refresh_token =
            row.refresh_token.map(TryInto::try_into).transpose().map_err(|error| format!("{error}"));
        let install =
            refresh_token.map(|refresh_token| Install { refresh_token, ..Install::new(Source::Import, now) });
        (row.line, install.map(|install| Line::Install { instance_id: row.id.into(), install }))
    });
    let native = native.into_iter().map(|(number, json)| (number, exported(&json, app_id)));

    let (mut lines, mut seen) = (Vec::new(), HashMap::<InstanceId, (u64, usize)>::new());
    for (number, line) in rows.chain(native) {
        match line {
            Ok(Line::Install { instance_id, install }) if let Some(&(first, at)) = seen.get(&instance_id) => {
                if !matches!(&lines[at], Line::Install { install: earlier, .. } if earlier.refresh_token == install.refresh_token)
                {
                    bad.push(BadRow {
                        line: number,
                        reason: format!("line {first} has the same instance id and another token"),
                    });
                }
            }
            Ok(line) => {
                seen.extend(instance(&line).map(|id| (id, (number, lines.len()))));
                lines.push(line);
            }
            Err(reason) => bad.push(BadRow { line: number, reason }),
        }
    }
    // Jobs go last: a running server starts on each at once, and needs its installation.
    lines.sort_by_key(|line| (instance(line).is_none(), instance(line)));
    bad.sort_by_key(|row| row.line);
    (lines, bad)
}

/// serde's messages quote values, so none is passed on.
fn exported(json: &str, app_id: &str) -> Result<Line, String> {
    let fields: Value = serde_json::from_str(json).unwrap_or_default();
    if fields["wixgate"].as_u64().is_some_and(|format| format > FORMAT.into()) {
        return Err("a newer wixgate exported this; upgrade wixgate".into());
    }
    match Labelled::deserialize(&fields) {
        Ok(labelled) if labelled.app_id.eq_ignore_ascii_case(app_id) => Ok(labelled.line),
        Ok(_) => Err("this was exported for another app than the one in app.id".into()),
        Err(_) => Err(format!("in this line of an export, {} is missing or malformed", at_fault(&fields))),
    }
}

/// The first field that spoils a good line when it is put into one.
fn at_fault(fields: &Value) -> &'static str {
    let good = json!({"wixgate": FORMAT, "app_id": "", "instance_id": uuid::Uuid::nil(), "created_at": 0, "source": "import"});
    let spoils = |name: &&str| {
        let mut line = good.clone();
        line[name] = fields[name].clone();
        Labelled::deserialize(&line).is_err()
    };
    let names = ["wixgate", "app_id", "instance_id", "refresh_token", "created_at", "source", "site_id"];
    if fields["job_id"].is_null() {
        names.into_iter().find(spoils).unwrap_or("a time")
    } else {
        "a field of the job"
    }
}

fn instance(line: &Line) -> Option<InstanceId> {
    if let Line::Install { instance_id, .. } = line { Some(*instance_id) } else { None }
}

async fn write(
    session: &mut Session,
    lines: Vec<Line>,
    overwrite: Overwrite,
    dry_run: bool,
) -> Outcome<Imported> {
    let (count, mut lines) = (lines.len(), lines.into_iter());
    let (mut total, mut reported) = (Imported::default(), Instant::now());
    while lines.len() > 0 {
        let done = count - lines.len();
        if reported.elapsed() > Duration::from_secs(1) {
            note!("{done} of {count} ({}%)", 100 * done / count);
            reported = Instant::now();
        }
        let batch = Command::Import { lines: lines.by_ref().take(BATCH).collect(), overwrite, dry_run };
        let batch: Imported = session
            .ask_for(batch)
            .await
            .inspect_err(|_| note!("Stopped after {done} of {count}. It is safe to import again."))?;
        total.added += batch.added;
        total.updated += batch.updated;
        total.unchanged += batch.unchanged;
        total.jobs += batch.jobs;
        total.kept.extend(batch.kept);
    }
    Ok(total)
}
