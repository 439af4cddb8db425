//! Exchanging a callback's code for tokens. A code works only once, so the tokens are written to disk
//! before anything else that can fail. A receipt is stored with them, so that a browser which reloads
//! the callback gets the same result.

use std::sync::Arc;
use std::time::Duration;

use super::confirm::{RECEIPT_LIFE, confirm};
use super::first_use::FirstUse;
use crate::limits::single_flight::SingleFlight;
use crate::services::Services;
use crate::store::{Durability, Issued, JOBS, Job, JobId, Pending, RECEIPTS, Receipt, Verdict, Work};
use crate::types::id::InstanceId;
use crate::web::reply::{Code, Refusal};
use crate::wix::{CallQueue, Fault, Grant};

/// The callback asks Wix for the instance id itself. The job asks only if that failed, so it starts later.
const CONFIRM_JOB_DELAY: Duration = Duration::from_secs(2);
const LEASE_POLL: Duration = Duration::from_millis(50);
const STORE_RETRY: Duration = Duration::from_millis(500);

pub(crate) struct Codes {
    services: Arc<Services>,
    redemptions: SingleFlight<JobId, Result<Redeemed, Refusal>>,
}

/// A code that has been spent, and whose installation Wix has confirmed.
#[derive(Clone, Copy)]
pub(super) struct Redeemed {
    pub instance: InstanceId,
    pub receipt: JobId,
    pub first_use: FirstUse,
}

impl Codes {
    pub(crate) fn new(services: Arc<Services>) -> Self {
        Self { services, redemptions: SingleFlight::new() }
    }

    /// Spends the code, or finds what became of it. The work goes on if the browser leaves.
    pub(super) async fn redeem(
        &self,
        code: &str,
        state: &str,
        claimed: Option<InstanceId>,
    ) -> Result<Redeemed, Refusal> {
        let name = JobId::named(&[b"callback", code.as_bytes(), state.as_bytes()]);
        let flight =
            self.redemptions.join(name, || redeem(self.services.clone(), name, code.to_owned(), claimed));
        let store_goes_down = async {
            loop {
                tokio::time::sleep(2 * STORE_RETRY).await;
                if !self.services.store.is_up() {
                    return None;
                }
            }
        };
        let outcome = tokio::select! { outcome = flight.wait() => outcome, none = store_goes_down => none };
        outcome.unwrap_or_else(|| {
            Err(Refusal::new(Code::StoreUnavailable, "The installation could not be stored yet."))
        })
    }

    /// Waits until every code that has been spent has its token in the store.
    pub(crate) async fn wait_for_all(&self) {
        self.redemptions.wait_for_all().await;
    }
}

async fn redeem(
    services: Arc<Services>,
    name: JobId,
    code: String,
    claimed: Option<InstanceId>,
) -> Result<Redeemed, Refusal> {
    let store = &services.store;
    let verdict = loop {
        // The job is read first: it is deleted in the same step that settles the receipt.
        let waiting = store.get(JOBS, name.as_bytes()).await?.readable().cloned();
        let receipt = store.get(RECEIPTS, name.as_bytes()).await?;
        match (receipt.readable().map(|receipt| receipt.verdict), waiting) {
            (None | Some(Verdict::Pending), Some(job)) => break confirm_now(&services, name, &job).await,
            (Some(verdict), _) => break verdict,
            (None, None) => {}
        }
        // A reload may reach another replica while this code is being spent.
        let mut unspent = store.change();
        unspent.expect(RECEIPTS, name.as_bytes(), &receipt.version);
        let Some(lease) = store.lease(name.as_bytes(), unspent).await? else {
            tokio::time::sleep(LEASE_POLL).await;
            continue;
        };
        let spent = lease.hold(exchange(&services, name, &code, claimed)).await;
        // If this fails, the lease runs out.
        let _ = lease.finish(store.change(), Durability::Lazy).await;
        break confirm_now(&services, name, &spent?).await;
    };
    match verdict {
        Verdict::Pending => Err(Refusal::new(
            Code::InstallPending,
            "Wix has yet to say which installation this is. The gateway keeps asking.",
        )),
        Verdict::Mismatch => Err(Refusal::new(
            Code::InstallMismatch,
            "The code is for another installation than the callback's instanceId.",
        )),
        Verdict::Confirmed(instance, at) => Ok(Redeemed { instance, receipt: name, first_use: FirstUse(at) }),
        Verdict::ConfirmedUndated(instance) => {
            Ok(Redeemed { instance, receipt: name, first_use: FirstUse::long_ago() })
        }
    }
}

async fn exchange(
    services: &Services,
    name: JobId,
    code: &str,
    claimed: Option<InstanceId>,
) -> Result<Job, Refusal> {
    // The store is tested first. If it is down the code is not used, and a reload can try it again.
    services.store.probe().await?;
    let granted = services.wix.token(CallQueue::Install, Grant::Code(code)).await.map_err(|error| {
        tracing::warn!("an install's code was not exchanged: {error}");
        match error.fault {
            Fault::Refused => Refusal::new(
                Code::ExchangeRefused,
                format!("{error}. The code is old or spent, or app.secret is wrong."),
            ),
            Fault::Throttled(wait) => {
                Refusal::new(Code::WixUnavailable, format!("{error}.")).retry_after(wait)
            }
            Fault::Unavailable => Refusal::new(Code::WixUnavailable, format!("{error}.")),
        }
    })?;
    let now = services.clock.now();
    let access = granted.access_token.map(|token| Issued::new(token, now, granted.expires_at));
    let pending = Pending { refresh_token: granted.refresh_token, access, claimed };
    let job = Job { due: now + CONFIRM_JOB_DELAY, ..Job::new(Work::Confirm(pending), now) };
    let receipt = Receipt { until: now + RECEIPT_LIFE, verdict: Verdict::Pending };
    // Memory now holds the only copy, so this does not give up.
    while services
        .store
        .change()
        .schedule(name, &job)
        .put(RECEIPTS, name.as_bytes(), &receipt)
        .commit(Durability::Synced)
        .await
        .is_err()
    {
        tokio::time::sleep(STORE_RETRY).await;
    }
    Ok(job)
}

async fn confirm_now(services: &Services, name: JobId, job: &Job) -> Verdict {
    confirm(services, name, job).await.unwrap_or_else(|error| {
        tracing::warn!("an install is stored, but not yet confirmed: {error}");
        Verdict::Pending
    })
}
