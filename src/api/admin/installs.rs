//! Installations as an operator sees them: everything but their secrets.

use std::time::Duration;

use serde_json::{Value, json};

use crate::events::setup::{self, Unreported};
use crate::services::Services;
use crate::store::{Durability, INSTALLS, Install, Read, SITES, TOKENS, Unreadable, Version, Work};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::web::reply::{Code, Refusal};
use crate::wix::{Fault, WixError};

pub(super) async fn list(
    services: &Services,
    after: Option<InstanceId>,
    limit: usize,
) -> Result<Value, Refusal> {
    let rows = services.store.page(INSTALLS, after.as_ref().map_or(&[], |id| id.as_bytes()), limit).await?;
    let installs = rows.iter().filter_map(|(key, read)| Some(summary(InstanceId::from_slice(key)?, read)));
    Ok(super::page("installs", installs.collect(), "instance_id", limit))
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
    let mut shown = summary(id, &install);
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

/// Deletes the record outright, readable or not.
pub(super) async fn remove(services: &Services, id: InstanceId) -> Result<Value, Refusal> {
    let store = &services.store;
    let name = id.as_bytes();
    if store.get(INSTALLS, name).await?.version == Version::ABSENT {
        return Err(unknown(id));
    }
    store
        .change()
        .delete(INSTALLS, name)
        .delete(TOKENS, name)
        .delete(SITES, name)
        .commit(Durability::Synced)
        .await?;
    services.tokens.forget(id);
    tracing::info!(instance_id = %id, "an operator removed the installation");
    Ok(json!({"instance_id": id, "removed": true}))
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

fn summary(id: InstanceId, read: &Read<Install>) -> Value {
    let Some(install) = read.readable() else { return json!({"instance_id": id, "status": "unreadable"}) };
    let status = match (install.state.removed_at(), install.state.reported_at()) {
        (Some(_), _) => "removed",
        (None, Some(_)) => "removal_reported",
        (None, None) => "active",
    };
    json!({
        "instance_id": id,
        "status": status,
        "has_refresh_token": install.refresh_token.is_some(),
        "source": install.source,
        "site_id": install.site_id,
        "created_at": written(Some(install.created_at)),
        "finished_at": written(install.finished_at),
        "removed_at": written(install.state.removed_at()),
    })
}

fn written(time: Option<Time>) -> Value {
    json!(time.map(|time| time.to_string()))
}

fn unknown(id: InstanceId) -> Refusal {
    Refusal::new(Code::NotFound, format!("The store has no installation {id}."))
}
