//! The last step of a legacy install. The reply to a code exchange holds tokens, but does not say which
//! installation they belong to. This file asks Wix that, and stores the tokens in that installation's record.
//!
//! The callback's URL has an `instanceId` too, but anyone can change it. It is compared with Wix's
//! answer, and never decides where tokens are stored.

use std::time::Duration;

use crate::jobs::Outcome;
use crate::services::Services;
use crate::store::{
    Due, Durability, INSTALLS, Install, Issued, Job, JobId, Pending, RECEIPTS, Receipt, Source, StoreError,
    TOKENS, TokenState, Verdict, Work,
};
use crate::types::clock::{HOUR, MINUTE};
use crate::types::id::InstanceId;
use crate::types::secret::AccessToken;
use crate::wix::{CallQueue, Fault, Grant, WixError};

/// A receipt is kept for as long as the callback's `state` is accepted.
pub(super) const RECEIPT_LIFE: Duration = HOUR;
/// About a month of tries. By then the site has removed the app, or runs on client credentials.
const ATTEMPTS: u32 = 3300;

#[derive(Debug, thiserror::Error)]
pub(super) enum Unconfirmed {
    #[error(transparent)]
    Wix(#[from] WixError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("Wix gave no refresh token for the code, and its access token has expired")]
    NoUsableToken,
}

/// The job that confirms an install which its callback could not.
pub(crate) async fn confirm_later(services: &Services, name: JobId, job: &Job) -> Outcome {
    match confirm(services, name, job).await {
        Err(error @ Unconfirmed::NoUsableToken) => Outcome::GaveUp(error.to_string()),
        Err(Unconfirmed::Wix(WixError { fault: Fault::Throttled(wait), .. })) => Outcome::Later(wait),
        result => Outcome::of(result.map(drop), job, ATTEMPTS),
    }
}

pub(super) async fn confirm(services: &Services, name: JobId, job: &Job) -> Result<Verdict, Unconfirmed> {
    let Work::Confirm(pending) = &job.work else { return Err(Unconfirmed::NoUsableToken) };
    let mut pending = pending.clone();
    let token = access_token(services, name, job, &mut pending).await?;
    let (id, site_id) = installation_of(services, &token).await?;
    let verdict = store_tokens(services, name, job, &pending, id, site_id).await?;
    services.tokens.forget(id);
    services.sites.doubt(id);
    Ok(verdict)
}

/// The access token from the code exchange, or a new one if that has expired.
async fn access_token(
    services: &Services,
    name: JobId,
    job: &Job,
    pending: &mut Pending,
) -> Result<AccessToken, Unconfirmed> {
    let now = services.clock.now();
    if let Some(access) = pending.access.as_ref().filter(|access| now + MINUTE / 4 < access.expires_at) {
        return Ok(access.token.clone());
    }
    let refresh_token = pending.refresh_token.as_ref().ok_or(Unconfirmed::NoUsableToken)?;
    let granted = services.wix.token(CallQueue::Install, Grant::Refresh(refresh_token)).await?;
    let token = granted.access_token.ok_or(Unconfirmed::NoUsableToken)?;
    pending.access = Some(Issued::new(token.clone(), now, granted.expires_at));
    if granted.refresh_token.as_ref().is_some_and(|new| new != refresh_token) {
        pending.refresh_token = granted.refresh_token;
        let job = Job { work: Work::Confirm(pending.clone()), due: now + MINUTE, ..job.clone() };
        services.store.change().schedule(name, &job).commit(Durability::Synced).await?;
    }
    Ok(token)
}

/// Asks Wix for the token's installation and site. The token-info call may leave the instance id out, and
/// the instance call is then made too.
async fn installation_of(
    services: &Services,
    token: &AccessToken,
) -> Result<(InstanceId, Option<String>), WixError> {
    match services.wix.token_info(CallQueue::Install, token).await {
        Ok(info)
            if info.active
                && info.is_for(&services.config().app.id)
                && let Some(id) = info.instance_id =>
        {
            Ok((id, info.site_id))
        }
        Err(error) if error.fault != Fault::Refused => Err(error),
        _ => Ok((services.wix.instance(token).await?, None)),
    }
}

/// Moves the tokens from the job to the installation that Wix named, in one write. That is done even if
/// the callback named another installation, since Wix will not give these tokens again.
async fn store_tokens(
    services: &Services,
    name: JobId,
    job: &Job,
    pending: &Pending,
    id: InstanceId,
    site_id: Option<String>,
) -> Result<Verdict, StoreError> {
    let store = &services.store;
    let config = services.config();
    let verdict = if pending.claimed.is_none_or(|claimed| claimed == id) {
        // The job was made when the callback was first used.
        Verdict::Confirmed(id, job.created_at)
    } else {
        Verdict::Mismatch
    };
    loop {
        let receipt = store.get(RECEIPTS, name.as_bytes()).await?;
        let stored = store.get(INSTALLS, id.as_bytes()).await?;
        // The callback and the job may both get this far.
        if let Some(settled) = receipt.readable().filter(|receipt| receipt.verdict != Verdict::Pending) {
            return Ok(settled.verdict);
        }
        let now = services.clock.now();
        let mut change = store.change();
        change.expect(RECEIPTS, name.as_bytes(), &receipt.version).expect(
            INSTALLS,
            id.as_bytes(),
            &stored.version,
        );
        change
            .put(RECEIPTS, name.as_bytes(), &Receipt { until: now + RECEIPT_LIFE, verdict })
            .unschedule(&Due::of(name, job));

        let before = stored.readable().cloned().unwrap_or_else(|| Install::new(Source::Callback, now));
        // A later install may have been confirmed first.
        if before.granted_at <= Some(job.created_at) {
            let install = Install {
                refresh_token: pending.refresh_token.clone().or(before.refresh_token),
                granted_at: Some(job.created_at),
                site_id: site_id.clone().or(before.site_id),
                ..Install::new(before.source, before.created_at)
            };
            change.put(INSTALLS, id.as_bytes(), &install);
            change.put(TOKENS, id.as_bytes(), &TokenState { token: pending.access.clone(), failure: None });
            if verdict != Verdict::Mismatch
                && config.install.auto_finish()
                && config.install.sign_up_page().is_none()
            {
                change.schedule_work(Work::Finish(id), now, now);
            }
        }
        if change.commit(Durability::Synced).await? {
            match verdict {
                Verdict::Mismatch => {
                    tracing::warn!(instance_id = %id, "an install's callback claimed another installation")
                }
                _ => tracing::info!(instance_id = %id, "the app was installed"),
            }
            return Ok(verdict);
        }
    }
}
