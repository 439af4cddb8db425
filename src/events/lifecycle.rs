//! What the webhooks that report an install or a removal do to an installation's [`State`].
//!
//! These events come late, twice and out of order, and a site keeps its instance id when the app is
//! reinstalled. So an event is never taken as the current state. It makes the gateway ask Wix for a
//! token: a token means that the app is installed, and a refusal confirms a reported removal.

use std::error::Error;
use std::time::Duration;

use super::setup::{self, SetupHistory};
use crate::config::{Finish, Flow};
use crate::jobs::Outcome;
use crate::services::Services;
use crate::store::{
    Change, Expiring, INSTALLS, Install, Issued, Job, SEEN, Source, State, StoreError, TOKENS, TokenState,
    Work,
};
use crate::types::clock::{DAY, HOUR, MINUTE, backoff};
use crate::types::id::InstanceId;
use crate::types::secret::fingerprint;
use crate::wix::jwt::Webhook;
use crate::wix::lifecycle::{self, LifecycleEvent};
use crate::wix::site::is_plan_event;

/// Wix may send `AppRemoved` before it stops giving tokens. It is asked again after each of these.
const REMOVAL_CHECKS: [Duration; 4] = [MINUTE, MINUTE.saturating_mul(10), HOUR, DAY];
/// Wix may send `AppInstalled` before it gives tokens again. It is asked for this long.
const REINSTALL_CHECK_PERIOD: Duration = DAY;
const KEPT_AFTER_REMOVAL: Duration = DAY.saturating_mul(30);

/// Acts on a lifecycle event or a plan event, and ignores any other.
pub(crate) async fn observe(services: &Services, webhook: &Webhook) -> Result<(), StoreError> {
    if let Some(id) = webhook.instance().filter(|_| is_plan_event(&webhook.event_type)) {
        services.sites.doubt(id);
    }
    let result = match lifecycle::read(webhook, &services.config().app.id) {
        Some((LifecycleEvent::Removed, id)) => app_removed(services, id).await,
        Some((event, id)) => app_installed(services, id, event, webhook).await,
        None => Ok(()),
    };
    // An unreadable record is no reason to refuse the webhook: a retry would find it just as unreadable.
    result.or_else(|error| if matches!(error, StoreError::Unreadable(_)) { Ok(()) } else { Err(error) })
}

/// Records an install that an admin's browser reports. With `finish`, also reports the end of its setup.
pub(crate) async fn installed(
    services: &Services,
    id: InstanceId,
    source: Source,
    finish: bool,
) -> Result<(), StoreError> {
    record_install(services, id, source, finish, |_| ()).await
}

async fn app_installed(
    services: &Services,
    id: InstanceId,
    event: LifecycleEvent,
    webhook: &Webhook,
) -> Result<(), StoreError> {
    let store = &services.store;
    let name = fingerprint(&[b"lifecycle", webhook.identity.as_bytes()]);
    // A duplicate is ignored only while the installation is active. After a removal it may be a reinstall.
    if store.get(SEEN, &name).await?.readable().is_some()
        && store
            .get(INSTALLS, id.as_bytes())
            .await?
            .readable()
            .is_some_and(|install| install.state == State::Active)
    {
        return Ok(());
    }
    let mark_seen = |change: &mut Change<'_>| {
        change.put(SEEN, &name, &Expiring { until: webhook.good_until });
    };
    record_install(services, id, Source::Webhook, finishes_setup(services, event, webhook), mark_seen).await
}

/// Whether this event makes the gateway report the end of setup. In the legacy flow the owner may still be
/// on the sign-up page, which then reports it. The owner of a cloned site never sees that page.
fn finishes_setup(services: &Services, event: LifecycleEvent, webhook: &Webhook) -> bool {
    let settings = &services.config().install;
    let cloned =
        webhook.payload["data"]["originInstanceId"].as_str().is_some_and(|origin| !origin.is_empty());
    let signing_up = settings.flow == Flow::Legacy && settings.sign_up_page().is_some() && !cloned;
    // Wix cannot undo an app's first report, so `Created` and `Updated` cause one only if the config says
    // `finish = "auto"`.
    let is_asked_for = settings.finish == Some(Finish::Auto);
    match event {
        LifecycleEvent::AppInstalled => settings.auto_finish() && !signing_up,
        LifecycleEvent::Created => is_asked_for && !signing_up,
        // It may be only a change of plan, in the middle of a sign-up.
        LifecycleEvent::Updated => is_asked_for && settings.sign_up_page().is_none(),
        LifecycleEvent::Removed => false,
    }
}

/// Records a reported install, together with the writes that `also` adds. A reinstall has revoked the stored
/// access token, but a late event has not. So the token is marked to be replaced, and stays in use only while
/// Wix gives no answer.
async fn record_install(
    services: &Services,
    id: InstanceId,
    source: Source,
    finish: bool,
    also: impl Fn(&mut Change<'_>),
) -> Result<(), StoreError> {
    let now = services.clock.now();
    let (_, stored) = services.store.installation(id).await?;
    let token = stored
        .readable()
        .and_then(|state| state.token.clone())
        .map(|token| Issued { needs_recheck: true, ..token });
    let recorded = services.store.edit_install(id, |install, change| {
        let install = install.get_or_insert_with(|| Install::new(source, now));
        if install.state != State::Active {
            install.state =
                State::ReinstallReported { reported_at: now, removed_at: install.state.removed_at() };
            install.finished_at = None;
            change.schedule_work(Work::Recheck(id), now, now);
        }
        if finish {
            change.schedule_work(Work::Finish(id), now, now);
        }
        change.discard_token(id, install);
        if token.is_some() {
            change.put(TOKENS, id.as_bytes(), &TokenState { token: token.clone(), failure: None });
        }
        also(change);
    });
    let recorded = recorded.await;
    services.tokens.forget(id);
    services.sites.doubt(id);
    recorded
}

/// Drops the access token at once: a removed site's token is never given out, even in an outage.
async fn app_removed(services: &Services, id: InstanceId) -> Result<(), StoreError> {
    let now = services.clock.now();
    let recorded = services.store.edit_install(id, |install, change| {
        // An unknown installation gets a record too. Otherwise a token that Wix still gives would record it
        // as active, and nothing would check it again.
        let install = install.get_or_insert_with(|| Install::new(Source::Webhook, now));
        install.state = match install.state.removed_at() {
            Some(removed_at) => State::Removed { reported_at: now, removed_at },
            None => State::RemovalReported { reported_at: now },
        };
        change.schedule_work(Work::Recheck(id), now, now).discard_token(id, install);
    });
    let recorded = recorded.await;
    services.tokens.forget(id);
    recorded
}

/// The job that asks Wix whether a reported removal or reinstall is real. It also runs once for an
/// installation that was first seen in a request, whose end of setup may be due.
pub(crate) async fn recheck(
    services: &Services,
    history: &SetupHistory,
    id: InstanceId,
    job: &Job,
) -> Result<Outcome, Box<dyn Error>> {
    let Some(install) = read(services, id).await? else { return Ok(Outcome::Done) };
    if install.state == State::Active {
        setup::finish_if_first_seen(services, history, id, &install).await?;
        return Ok(Outcome::Done);
    }
    let refused = is_refused(services, id).await?;
    let waited = job.created_at.until(services.clock.now());
    let ask_again_after = match (install.state, refused) {
        (State::RemovalReported { .. }, false) => {
            REMOVAL_CHECKS.into_iter().find(|at| *at > waited).map(|at| at - waited)
        }
        (State::ReinstallReported { .. }, true) if waited < REINSTALL_CHECK_PERIOD => {
            Some(backoff(job.attempts + 1, HOUR))
        }
        _ => None,
    };
    match ask_again_after {
        Some(wait) => return Ok(Outcome::Later(wait)),
        None => conclude_report(services, id, install.state, refused).await?,
    }
    Ok(Outcome::Done)
}

/// Moves an installation from a reported state to active or removed. It takes both a reported removal
/// and a refusal from Wix to mark it removed.
async fn conclude_report(
    services: &Services,
    id: InstanceId,
    asked_in: State,
    refused: bool,
) -> Result<(), StoreError> {
    let now = services.clock.now();
    let removed = services.store.edit_install(id, |install, change| {
        // A reinstall or another event since Wix was asked makes its answer stale.
        let Some(install) = install.as_mut().filter(|install| install.state == asked_in) else {
            return false;
        };
        let removed_at = asked_in.removed_at();
        install.state = match asked_in.reported_at().filter(|_| refused) {
            Some(reported_at) => State::Removed { reported_at, removed_at: removed_at.unwrap_or(now) },
            None => State::Active,
        };
        let newly_removed = refused && removed_at.is_none();
        if newly_removed {
            change.schedule_work(Work::Purge(id), now, now + KEPT_AFTER_REMOVAL).discard_token(id, install);
        }
        newly_removed
    });
    if removed.await? {
        services.tokens.forget(id);
        tracing::info!(instance_id = %id, "the app was removed");
    }
    Ok(())
}

/// The job that deletes a removed installation's refresh token, after asking Wix one last time.
pub(crate) async fn purge(services: &Services, id: InstanceId) -> Result<Outcome, Box<dyn Error>> {
    match read(services, id).await?.map(|install| install.state) {
        Some(State::ReinstallReported { .. }) => return Ok(Outcome::Later(REINSTALL_CHECK_PERIOD)),
        Some(state @ State::Removed { .. }) if is_refused(services, id).await? => {
            let purged = services.store.edit_install(id, |install, _| {
                let still_removed = |install: &&mut Install| {
                    install.is_removed() && install.state.removed_at() == state.removed_at()
                };
                if let Some(install) = install.as_mut().filter(still_removed) {
                    install.refresh_token = None;
                }
            });
            purged.await?;
            services.tokens.forget(id);
        }
        _ => {}
    }
    Ok(Outcome::Done)
}

async fn read(services: &Services, id: InstanceId) -> Result<Option<Install>, Box<dyn Error>> {
    Ok(services.store.get(INSTALLS, id.as_bytes()).await?.record?)
}

/// Whether Wix refuses a token now. An outage is an error. A token makes a removed record active again.
async fn is_refused(services: &Services, id: InstanceId) -> Result<bool, Box<dyn Error>> {
    match services.tokens.ask_wix(id).await {
        Ok(_) => Ok(false),
        Err(error) if error.is_refusal() => Ok(true),
        Err(error) => Err(error.into()),
    }
}
