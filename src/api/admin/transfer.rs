//! Exporting records from a store and importing them into one, a batch at a time. Access tokens are
//! left out, because Wix gives new ones.

use serde::{Deserialize, Serialize};

use crate::services::Services;
use crate::store::{EVENTS, FAILED, INSTALLS, Install, JOBS, Job, JobId, Loss, PAGE, Read, Version, Work};
use crate::types::id::InstanceId;
use crate::types::secret::hex;
use crate::web::reply::Refusal;

/// One line of an export, without the two fields that every line has.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum ExportLine {
    Install {
        instance_id: InstanceId,
        #[serde(flatten)]
        install: Install,
    },
    /// Unfinished work: a queued webhook, say, or an install that Wix has yet to confirm.
    Job { job_id: JobId, failed: bool, job: Job },
}

/// How far an export has got.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cursor {
    table: usize,
    after: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Exported {
    pub lines: Vec<ExportLine>,
    pub unreadable: Vec<String>,
    pub next: Option<Cursor>,
    /// What the store has lost to damage.
    #[serde(default)]
    pub losses: Vec<Loss>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Imported {
    pub added: u64,
    /// Records that gained a refresh token, or had theirs overwritten.
    pub updated: u64,
    pub unchanged: u64,
    /// Records that hold a different refresh token, and keep it.
    pub kept: Vec<InstanceId>,
    pub jobs: u64,
}

impl Imported {
    pub(crate) fn add(&mut self, batch: Self) {
        self.added += batch.added;
        self.updated += batch.updated;
        self.unchanged += batch.unchanged;
        self.jobs += batch.jobs;
        self.kept.extend(batch.kept);
    }
}

/// What an import may replace of a record that is stored already.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Overwrite {
    Nothing,
    Token,
    /// The whole record. An export or a backup also says whether the app was removed.
    Record,
}

/// The next page of an export. Jobs come first, so an install that is confirmed during the export is
/// in it either as a job or as an installation.
pub(super) async fn export(services: &Services, cursor: Cursor) -> Result<Exported, Refusal> {
    let store = &services.store;
    let job_tables = [(JOBS, false), (EVENTS, false), (FAILED, true)];
    let rows: Vec<(Vec<u8>, Option<ExportLine>)> = match job_tables.get(cursor.table) {
        Some(&(table, failed)) => {
            lines(store.page_of_jobs(table, &cursor.after, PAGE / 10).await?, |key, job| {
                Some(ExportLine::Job { job_id: JobId::from_slice(key)?, failed, job })
            })
        }
        None => lines(store.page(INSTALLS, &cursor.after, 4 * PAGE).await?, |key, install| {
            Some(ExportLine::Install { instance_id: InstanceId::from_slice(key)?, install })
        }),
    };
    let next = match rows.last() {
        Some((last, _)) => Some(Cursor { after: last.clone(), ..cursor }),
        None => {
            (cursor.table < job_tables.len()).then(|| Cursor { table: cursor.table + 1, after: Vec::new() })
        }
    };
    let name = |key: &[u8]| InstanceId::from_slice(key).map_or_else(|| hex(key), |id| id.to_string());
    let unreadable = rows.iter().filter(|(_, line)| line.is_none()).map(|(key, _)| name(key)).collect();
    let losses = if next.is_none() { store.losses().await? } else { Vec::new() };
    Ok(Exported { lines: rows.into_iter().filter_map(|(_, line)| line).collect(), unreadable, next, losses })
}

fn lines<R>(
    rows: Vec<(Vec<u8>, Read<R>)>,
    line: impl Fn(&[u8], R) -> Option<ExportLine>,
) -> Vec<(Vec<u8>, Option<ExportLine>)> {
    let convert = |(key, read): (Vec<u8>, Read<R>)| {
        let line = read.record.ok().flatten().and_then(|record| line(&key, record));
        (key, line)
    };
    rows.into_iter().map(convert).collect()
}

/// Writes a batch in one durable step, and starts it again if a record changes meanwhile.
pub(super) async fn import(
    services: &Services,
    lines: &[ExportLine],
    overwrite: Overwrite,
    dry_run: bool,
) -> Result<Imported, Refusal> {
    let store = &services.store;
    let installs = lines.iter().filter_map(|line| {
        if let ExportLine::Install { instance_id, install } = line {
            Some((*instance_id, install))
        } else {
            None
        }
    });
    let (ids, installs): (Vec<_>, Vec<_>) = installs.unzip();
    loop {
        let mut change = store.change();
        let mut tally = Imported::default();
        let mut written = Vec::new();
        for ((id, given), stored) in ids.iter().zip(&installs).zip(store.installs(&ids).await?) {
            let Some(install) = merge(*id, given, &stored, overwrite, &mut tally) else { continue };
            change.expect(INSTALLS, id.as_bytes(), &stored.version);
            if stored.version == Version::ABSENT {
                change.put(INSTALLS, id.as_bytes(), &install)
            } else {
                change.discard_token(*id, &install)
            };
            written.push(*id);
        }
        for line in lines {
            let ExportLine::Job { job_id, failed, job } = line else { continue };
            let name = job_id.as_bytes();
            let waiting = if matches!(job.work, Work::Deliver(_)) { EVENTS } else { JOBS };
            if store.get(waiting, name).await?.version == Version::ABSENT
                && store.get(FAILED, name).await?.version == Version::ABSENT
            {
                if *failed {
                    change.put(FAILED, name, job)
                } else {
                    change.schedule(*job_id, job)
                };
                tally.jobs += 1;
            }
        }
        if dry_run {
            return Ok(tally);
        }
        if change.commit_bulk().await? {
            written.into_iter().for_each(|id| services.tokens.forget(id));
            return Ok(tally);
        }
    }
}

/// The record to write, if any. An imported row without a token never deletes a stored token.
fn merge(
    id: InstanceId,
    given: &Install,
    stored: &Read<Install>,
    overwrite: Overwrite,
    tally: &mut Imported,
) -> Option<Install> {
    let Some(stored) = stored.readable() else {
        // An unreadable record is replaced: that is how a backup repairs it.
        *(if stored.version == Version::ABSENT { &mut tally.added } else { &mut tally.updated }) += 1;
        return Some(given.clone());
    };
    if overwrite == Overwrite::Record {
        let kept = stored.refresh_token.clone().filter(|_| !given.is_removed());
        let whole = Install { refresh_token: given.refresh_token.clone().or(kept), ..given.clone() };
        *(if whole == *stored { &mut tally.unchanged } else { &mut tally.updated }) += 1;
        return (whole != *stored).then_some(whole);
    }
    if given.refresh_token.is_none() || given.refresh_token == stored.refresh_token {
        tally.unchanged += 1;
        return None;
    }
    if stored.refresh_token.is_some() && overwrite == Overwrite::Nothing {
        tally.kept.push(id);
        return None;
    }
    tally.updated += 1;
    Some(Install {
        refresh_token: given.refresh_token.clone(),
        granted_at: given.granted_at,
        ..stored.clone()
    })
}
