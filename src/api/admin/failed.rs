//! Queued webhooks that used up their attempts.

use serde_json::{Value, json};

use crate::services::Services;
use crate::store::{Durability, FAILED, Job, JobId, PAGE, Read, Unreadable, Version, Work};
use crate::web::reply::{Code, Refusal};

pub(super) async fn list(services: &Services, after: Option<JobId>, limit: usize) -> Result<Value, Refusal> {
    let rows = services.store.page(FAILED, after.as_ref().map_or(&[], |id| id.as_bytes()), limit).await?;
    let events = rows.iter().filter_map(|(key, read)| Some(summary(JobId::from_slice(key)?, read)));
    Ok(super::page("webhooks", events.collect(), "id", limit))
}

pub(super) async fn show(services: &Services, id: JobId) -> Result<Value, Refusal> {
    let read = one(services, id).await?;
    let mut shown = summary(id, &read);
    if let Some(Job { work: Work::Deliver(event), .. }) = read.readable() {
        shown["body"] = event.body.as_str().into();
    }
    Ok(shown)
}

/// Takes one event, or all, off the list of failed events. Each is either queued again with a full
/// number of attempts, or deleted.
pub(super) async fn take(services: &Services, id: Option<JobId>, replay: bool) -> Result<usize, Refusal> {
    let mut after = Vec::new();
    let mut taken = 0;
    loop {
        let rows = match id {
            Some(id) => vec![(id.as_bytes().to_vec(), one(services, id).await?)],
            None => services.store.page(FAILED, &after, PAGE / 10).await?,
        };
        let Some((last, _)) = rows.last() else { return Ok(taken) };
        let now = services.clock.now();
        let mut change = services.store.change();
        let mut count = 0;
        for (key, read) in &rows {
            match (JobId::from_slice(key), read.readable()) {
                (Some(id), Some(job)) if replay => {
                    change.schedule(id, &Job { due: now, attempts: 0, ..job.clone() })
                }
                _ if replay => continue,
                _ => &mut change,
            };
            change.expect(FAILED, key, &read.version).delete(FAILED, key);
            count += 1;
        }
        if change.commit(Durability::Synced).await? {
            taken += count;
            after.clone_from(last);
            if id.is_some() {
                return Ok(taken);
            }
        }
    }
}

async fn one(services: &Services, id: JobId) -> Result<Read<Job>, Refusal> {
    let read = services.store.get(FAILED, id.as_bytes()).await?;
    if read.version == Version::ABSENT {
        Err(Refusal::new(Code::NotFound, format!("There is no failed webhook {id}.")))
    } else {
        Ok(read)
    }
}

fn summary(id: JobId, read: &Read<Job>) -> Value {
    let Some(job @ Job { work: Work::Deliver(event), .. }) = read.readable() else {
        return json!({"id": id, "last_error": Unreadable.to_string()});
    };
    json!({
        "id": id,
        "instance_id": event.instance,
        "event": event.event_type,
        "event_id": event.event_id,
        "path": event.target.split('?').next(),
        "received_at": job.created_at.to_string(),
        "attempts": job.attempts,
        "last_error": job.last_error,
    })
}
