//! What `AppInstalled` and `AppRemoved` do to an installation's record.
//!
//! Neither is believed alone. They come late, twice and out of order, and an instance id survives
//! a reinstall. So an event only makes the gateway ask Wix for a token, and the answer decides.

use std::error::Error;
use std::time::Duration;

use crate::config::{Flow, Then};
use crate::jobs::Outcome;
use crate::services::Services;
use crate::store::{INSTALLS, Install, Job, Source, StoreError, Work};
use crate::types::clock::{DAY, HOUR, MINUTE};
use crate::types::id::InstanceId;
use crate::wix::jwt::Webhook;

/// Wix may send `AppRemoved` before it stops giving tokens. It is asked again after each of these.
const RECHECKS: [Duration; 4] = [MINUTE, MINUTE.saturating_mul(10), HOUR, DAY];
const KEPT_AFTER_REMOVAL: Duration = DAY.saturating_mul(30);

/// Acts on a lifecycle event, and ignores any other.
pub(crate) async fn observe(services: &Services, webhook: &Webhook) -> Result<(), StoreError> {
    let result = match (webhook.event_type.as_str(), webhook.instance) {
        ("AppInstalled", Some(id)) => {
            let install = &services.config().install;
            // In the legacy flow this event races the owner to the sign-up page. A clone has no such page.
            let cloned =
                webhook.payload["data"]["originInstanceId"].as_str().is_some_and(|origin| !origin.is_empty());
            let signing_up = install.flow == Flow::Legacy && matches!(install.then, Then::Page(_)) && !cloned;
            installed(services, id, Source::Webhook, install.auto_finish && !signing_up).await
        }
        ("AppRemoved", Some(id)) => removal_reported(services, id).await,
        _ => Ok(()),
    };
    // A retry by Wix would not mend the record, and the app must still hear of the event.
    result.or_else(|error| if matches!(error, StoreError::Unreadable(_)) { Ok(()) } else { Err(error) })
}

/// Records an install that brought no refresh token.
pub(crate) async fn installed(
    services: &Services,
    id: InstanceId,
    source: Source,
    finish: bool,
) -> Result<(), StoreError> {
    let now = services.clock.now();
    let recorded = services.store.edit_install(id, |install, change| {
        let install = install.get_or_insert_with(|| Install::new(source, now));
        if install.removal_reported_at.is_some() {
            install.finished_at = None;
            change.plan(Work::Recheck(id), now, now);
        }
        if finish {
            change.plan(Work::Finish(id), now, now);
        }
        change.start_over(id, install);
    });
    let recorded = recorded.await;
    services.tokens.forget(id);
    recorded
}

async fn removal_reported(services: &Services, id: InstanceId) -> Result<(), StoreError> {
    let now = services.clock.now();
    let recorded = services.store.edit_install(id, |install, change| {
        // An unknown one is recorded too. Otherwise a token that Wix still gives would make it "active" for good.
        let install = install.get_or_insert_with(|| Install::new(Source::Webhook, now));
        install.removal_reported_at = Some(now);
        change.plan(Work::Recheck(id), now, now).start_over(id, install);
    });
    let recorded = recorded.await;
    services.tokens.forget(id);
    recorded
}

/// The job that follows an event. Only `AppRemoved` and a refusal together mark a record removed.
pub(crate) async fn recheck(
    services: &Services,
    id: InstanceId,
    job: &Job,
) -> Result<Outcome, Box<dyn Error>> {
    let Some(before) = record(services, id).await?.filter(|install| install.removal_reported_at.is_some())
    else {
        return Ok(Outcome::Done);
    };
    let refused = is_refused(services, id).await?;
    let now = services.clock.now();
    let waited = job.created_at.until(now);
    if let Some(next) = RECHECKS.into_iter().find(|after| *after > waited).filter(|_| !refused) {
        return Ok(Outcome::Later(next - waited));
    }
    let removed = services.store.edit_install(id, |install, change| {
        // A reinstall or another event since Wix was asked makes its answer stale.
        let current = |install: &&mut Install| install.removal_reported_at == before.removal_reported_at;
        let Some(install) = install.as_mut().filter(current) else { return false };
        if !refused {
            install.removal_reported_at = None;
        } else if install.removed_at.is_none() {
            install.removed_at = Some(now);
            change.plan(Work::Purge(id), now, now + KEPT_AFTER_REMOVAL).start_over(id, install);
            return true;
        }
        false
    });
    if removed.await? {
        services.tokens.forget(id);
        tracing::info!(instance_id = %id, "the app was removed");
    }
    Ok(Outcome::Done)
}

/// The job that ends a removed installation's refresh token, after asking Wix one last time.
pub(crate) async fn purge(services: &Services, id: InstanceId) -> Result<Outcome, Box<dyn Error>> {
    let Some(removed_at) = record(services, id).await?.and_then(|install| install.removed_at) else {
        return Ok(Outcome::Done);
    };
    if is_refused(services, id).await? {
        let purged = services.store.edit_install(id, |install, _| {
            if let Some(install) = install.as_mut().filter(|install| install.removed_at == Some(removed_at)) {
                install.refresh_token = None;
            }
        });
        purged.await?;
        services.tokens.forget(id);
    }
    Ok(Outcome::Done)
}

async fn record(services: &Services, id: InstanceId) -> Result<Option<Install>, Box<dyn Error>> {
    Ok(services.store.get(INSTALLS, id.as_bytes()).await?.record?)
}

/// An error if Wix says neither yes nor no. A yes revives a removed record.
async fn is_refused(services: &Services, id: InstanceId) -> Result<bool, Box<dyn Error>> {
    match services.tokens.ask_wix(id).await {
        Ok(_) => Ok(false),
        Err(error) if error.is_refusal() => Ok(true),
        Err(error) => Err(error.into()),
    }
}
