//! Telling Wix that an installation's setup has ended. Until then it shows "Setup Incomplete".

use std::cell::Cell;
use std::time::Instant;

use crate::config::Finish;
use crate::jobs::Outcome;
use crate::services::Services;
use crate::store::{INSTALLS, Install, Job, PAGE, Source, Store, StoreError, Work};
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

/// Schedules a job that reports the end of setup to Wix, unless it was already reported.
pub(crate) async fn schedule_report(services: &Services, id: InstanceId) -> Result<(), StoreError> {
    let now = services.clock.now();
    let planned = services.store.edit_install(id, |install, change| {
        if install.as_ref().is_some_and(|install| install.finished_at.is_none()) {
            change.schedule_work(Work::Finish(id), now, now);
        }
    });
    planned.await
}

/// Ends the setup of an installation that the gateway first learned of from a request. Once an app has sent
/// any such report, Wix shows "Setup Incomplete" on every later install, until that is reported too. So this
/// is done only if the config says `finish = "auto"`, or a report has been sent before.
pub(super) async fn finish_if_first_seen(
    services: &Services,
    history: &SetupHistory,
    id: InstanceId,
    install: &Install,
) -> Result<(), StoreError> {
    let settings = &services.config().install;
    if install.source != Source::Request || install.finished_at.is_some() || settings.sign_up_page().is_some()
    {
        return Ok(());
    }
    match settings.finish {
        Some(Finish::Auto) => schedule_report(services, id).await,
        None if history.was_ever_reported(&services.store).await? => schedule_report(services, id).await,
        _ => Ok(()),
    }
}

/// Whether the store shows that any installation's setup was ever reported.
#[derive(Default)]
pub(crate) struct SetupHistory {
    reported: Cell<bool>,
    /// Held during a search. A search that finds nothing reads every record, so it is seldom repeated.
    next_search: tokio::sync::Mutex<Option<Instant>>,
}

impl SetupHistory {
    async fn was_ever_reported(&self, store: &Store) -> Result<bool, StoreError> {
        let mut next_search = self.next_search.lock().await;
        let started = Instant::now();
        if self.reported.get() || next_search.is_some_and(|next| started < next) {
            return Ok(self.reported.get());
        }
        let mut page = store.page(INSTALLS, &[], PAGE).await?;
        let mut pages = 0;
        while let Some((last, _)) = page.last() {
            if page
                .iter()
                .filter_map(|(_, read)| read.readable())
                .any(|install| install.finished_at.is_some())
            {
                self.reported.set(true);
                return Ok(true);
            }
            (page, pages) = (store.page(INSTALLS, last, PAGE).await?, pages + 1);
        }
        *next_search = (pages > 1).then(|| Instant::now() + 100 * started.elapsed());
        Ok(false)
    }
}

/// Reports the end of setup to Wix now.
pub(crate) async fn report(services: &Services, id: InstanceId) -> Result<(), Unreported> {
    let token = services.tokens.get(id).await?;
    if let Err(error) = services.wix.finish_setup(token.access_token()).await {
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

/// The job that [`schedule_report`] schedules.
pub(crate) async fn finish(services: &Services, id: InstanceId, job: &Job) -> Result<Outcome, StoreError> {
    let stored = services.store.get(INSTALLS, id.as_bytes()).await?;
    let Some(install) = stored.readable() else { return Ok(Outcome::Done) };
    Ok(match report(services, id).await {
        // A record that says "removed" may be behind a reinstall, so Wix is asked even so.
        Err(Unreported::Token(error)) if error.is_refusal() && install.is_removed() => Outcome::Done,
        Err(Unreported::Wix(WixError { fault: Fault::Throttled(wait), .. })) => Outcome::Later(wait),
        reported => Outcome::of(reported, job, ATTEMPTS),
    })
}
