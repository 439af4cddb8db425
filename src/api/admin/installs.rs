//! Installations as an operator sees them: everything but their secrets.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::filter::{Filter, Status};
use crate::events::setup::{self, Unreported};
use crate::services::Services;
use crate::store::{
    Durability, INSTALLS, Install, PAGE, Read, SITES, Site, Store, StoreError, TOKENS, Unreadable, Version,
    Work,
};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::web::reply::{Code, Refusal};
use crate::wix::{Fault, WixError};

/// Reads on until it has `limit` installations that the filter admits, or has read them all.
pub(super) async fn list(
    services: &Services,
    filter: &Filter,
    after: Option<InstanceId>,
    limit: usize,
) -> Result<Value, Refusal> {
    let store = &services.store;
    let batch = if *filter == Filter::default() { limit } else { PAGE };
    let mut after = after.map(|id| id.as_bytes().to_vec()).unwrap_or_default();
    let mut installs = Vec::new();
    while installs.len() < limit {
        let rows = store.page(INSTALLS, &after, batch).await?;
        let Some((last, _)) = rows.last() else { break };
        let sites = sites_between(store, &after, last, batch).await?;
        let admitted = rows.iter().filter_map(|(key, read)| {
            let id = InstanceId::from_slice(key)?;
            let site = sites.get(key).and_then(Read::readable);
            filter.admits(id, read.readable(), site).then(|| summary(id, read, site))
        });
        installs.extend(admitted.take(limit - installs.len()));
        after.clone_from(last);
    }
    Ok(super::page("installs", installs, "instance_id", limit))
}

/// At least the sites after `after` and up to `last`. They are scanned because a slow read of one by its
/// key reports it as absent, which would hide it from a search.
async fn sites_between(
    store: &Store,
    after: &[u8],
    last: &[u8],
    batch: usize,
) -> Result<BTreeMap<Vec<u8>, Read<Site>>, StoreError> {
    let mut sites = BTreeMap::<Vec<u8>, _>::new();
    loop {
        let from = sites.last_key_value().map_or(after, |(key, _)| key);
        let page = store.page(SITES, from, batch).await?;
        let is_enough = page.len() < batch || page.last().is_none_or(|(key, _)| key.as_slice() >= last);
        sites.extend(page);
        if is_enough {
            return Ok(sites);
        }
    }
}

pub(super) async fn show(services: &Services, id: InstanceId) -> Result<Value, Refusal> {
    let (install, state) = services.store.installation(id).await?;
    if install.version == Version::ABSENT {
        return Err(unknown(id));
    }
    let state = state.readable().cloned().unwrap_or_default();
    let expires_at =
        state.token.map(|token| token.expires_at).filter(|expiry| *expiry > services.clock.now());
    let why = match (install.readable(), &state.failure) {
        (None, _) => format!("{Unreadable}; import it again, or have the app reinstalled"),
        (Some(install), _) if install.is_removed() => "the app was removed from the site".into(),
        (_, Some(failure)) => failure.message.clone(),
        (_, None) => "none has been needed lately; the next request gets one".into(),
    };
    let site = services.store.get(SITES, id.as_bytes()).await?;
    let mut shown = summary(id, &install, site.readable());
    shown["token_expires_at"] = written(expires_at);
    shown["no_token_because"] = json!(expires_at.is_none().then_some(why));
    shown["last_error"] = json!(state.failure.map(|failure| json!({
        "cause": failure.cause,
        "message": failure.message,
        "wix_request_id": failure.wix_request_id,
        "at": written(Some(failure.at)),
        "retry_at": written(Some(failure.retry_at)),
        "in_a_row": failure.count,
    })));
    Ok(shown)
}

pub(super) async fn remove(services: &Services, id: InstanceId) -> Result<Value, Refusal> {
    if !exists(services, id).await? {
        return Err(unknown(id));
    }
    delete(services, id).await?;
    tracing::info!(instance_id = %id, "an operator removed the installation");
    Ok(json!({"instance_id": id, "removed": true}))
}

/// Deletes every record of the site. An unknown id is no error, because `remove` leaves webhooks behind,
/// and because an erasure that failed part-way is finished by running it again.
pub(super) async fn erase(services: &Services, id: InstanceId) -> Result<Value, Refusal> {
    let had_installation = exists(services, id).await?;
    delete(services, id).await?;
    let erased = services.store.erase_work_of(id).await?;
    tracing::info!(instance_id = %id, webhooks = erased.webhooks, "an operator erased the site's records");
    let compacted = services.store.compact().await.map_err(|error| {
        let message =
            format!("The site's records are deleted, but their bytes are still on the disk, so erase it again: {error}.");
        Refusal::new(Code::StoreUnavailable, message)
    })?;
    Ok(json!({
        "instance_id": id,
        "installation": had_installation,
        "webhooks": erased.webhooks,
        "unreadable": erased.unreadable,
        "compacted": compacted,
    }))
}

async fn exists(services: &Services, id: InstanceId) -> Result<bool, StoreError> {
    Ok(services.store.get(INSTALLS, id.as_bytes()).await?.version != Version::ABSENT)
}

/// Deletes the installation outright, readable or not.
async fn delete(services: &Services, id: InstanceId) -> Result<(), StoreError> {
    let name = id.as_bytes();
    let mut change = services.store.change();
    change.delete(INSTALLS, name).delete(TOKENS, name).delete(SITES, name).commit(Durability::Synced).await?;
    services.tokens.forget(id);
    services.sites.forget(id);
    Ok(())
}

/// Reports the end of setup to Wix. If Wix cannot take the report now, a job is scheduled to retry it.
pub(super) async fn finish(services: &Services, id: InstanceId) -> Result<Value, Refusal> {
    let error = match setup::report(services, id).await {
        Ok(()) => return Ok(json!({"instance_id": id, "finished": true})),
        Err(Unreported::Store(error)) => return Err(error.into()),
        Err(Unreported::Token(error))
            if error.is_lasting()
                || services.store.get(INSTALLS, id.as_bytes()).await?.readable().is_none() =>
        {
            return Err(error.into());
        }
        Err(error) => error,
    };
    let now = services.clock.now();
    let wait = if let Unreported::Wix(WixError { fault: Fault::Throttled(wait), .. }) = error {
        wait
    } else {
        Duration::ZERO
    };
    services
        .store
        .change()
        .schedule_work(Work::Finish(id), now, now + wait)
        .commit(Durability::Synced)
        .await?;
    let message = format!("The end of setup was not reported: {error}. The gateway will keep trying.");
    Ok(json!({"instance_id": id, "finished": false, "message": message}))
}

fn summary(id: InstanceId, read: &Read<Install>, site: Option<&Site>) -> Value {
    let mut shown = json!({
        "instance_id": id,
        "status": Status::of(read.readable()),
        "site_name": site.map(|site| &site.name),
        "site_url": site.map(|site| &site.url),
        "plan": site.map(|site| &site.plan),
        "looked_up_at": written(site.map(|site| site.asked_at)),
    });
    if let Some(install) = read.readable() {
        shown["has_refresh_token"] = install.refresh_token.is_some().into();
        shown["source"] = json!(install.source);
        shown["site_id"] = json!(install.site_id.as_ref().or_else(|| site?.site_id.as_ref()));
        shown["created_at"] = written(Some(install.created_at));
        shown["finished_at"] = written(install.finished_at);
        shown["removed_at"] = written(install.state.removed_at());
    }
    shown
}

fn written(time: Option<Time>) -> Value {
    json!(time.map(|time| time.to_string()))
}

fn unknown(id: InstanceId) -> Refusal {
    Refusal::new(Code::NotFound, format!("The store has no installation {id}."))
}
