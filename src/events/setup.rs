//! Telling Wix that an installation's setup has ended. Until then it shows "Setup Incomplete".

use crate::jobs::Outcome;
use crate::services::Services;
use crate::store::{INSTALLS, Job, StoreError, Work};
use crate::tokens::TokenError;
use crate::types::id::InstanceId;
use crate::wix::{Fault, WixError};

/// About a week of tries, which outlasts an outage or a wrong app secret.
const ATTEMPTS: u32 = 750;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreported {
    #[error("there is no token: {0}")]
    Token(#[from] TokenError),
    #[error(transparent)]
    Wix(#[from] WixError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Has it reported in the background, unless that has been done.
pub(crate) async fn plan(services: &Services, id: InstanceId) -> Result<(), StoreError> {
    let now = services.clock.now();
    let planned = services.store.edit_install(id, |install, change| {
        if install.as_ref().is_some_and(|install| install.finished_at.is_none()) {
            change.plan(Work::Finish(id), now, now);
        }
    });
    planned.await
}

/// Reports it now.
pub(crate) async fn report(services: &Services, id: InstanceId) -> Result<(), Unreported> {
    let token = services.tokens.get(id).await?;
    if let Err(error) = services.wix.finish_setup(&token.access_token()?).await {
        if error.fault == Fault::Refused {
            // A reinstall ends earlier tokens. The next try should have another.
            services.tokens.replace(id, &token).await;
        }
        return Err(error.into());
    }
    let now = services.clock.now();
    services
        .store
        .edit_install(id, |install, _| install.iter_mut().for_each(|install| install.finished_at = Some(now)))
        .await?;
    tracing::info!(instance_id = %id, "reported the end of setup");
    Ok(())
}

/// The job that [`plan`] schedules.
pub(crate) async fn finish(services: &Services, id: InstanceId, job: &Job) -> Result<Outcome, StoreError> {
    let stored = services.store.get(INSTALLS, id.as_bytes()).await?;
    let Some(install) = stored.readable() else { return Ok(Outcome::Done) };
    Ok(match report(services, id).await {
        // A record that says "removed" may be behind a reinstall, so Wix is asked even so.
        Err(Unreported::Token(error)) if error.is_refusal() && install.removed_at.is_some() => Outcome::Done,
        Err(Unreported::Wix(WixError { fault: Fault::Throttled(wait), .. })) => Outcome::Later(wait),
        reported => Outcome::of(reported, job, ATTEMPTS),
    })
}
