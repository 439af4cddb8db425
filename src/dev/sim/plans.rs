//! Paid plans: what an owner can do with one, and the event that Wix sends for each step.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::refusal::Refusal;
use super::site::{Billing, Site};
use super::state::Sim;
use super::time::iso_date;

const TRIAL_MS: u64 = 14 * 24 * 3600 * 1000;
const CYCLE: &str = "MONTHLY";

/// A step in the life of a site's paid plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlanChange {
    /// Buys this plan (`PaidPlanPurchased`), or moves to it from another (`PaidPlanChanged`).
    Buy(String),
    /// Begins a free trial of this plan (`PaidPlanPurchased`). The site counts as paid from now on.
    StartTrial(String),
    /// Ends the trial with a first payment (`PlanConvertedToPaid`).
    ConvertTrial,
    /// Turns auto-renewal off (`PaidPlanAutoRenewalCancelled`). The plan lasts until its period ends.
    Cancel,
    /// Turns auto-renewal on again (`PlanReactivated`).
    Reactivate,
    /// Moves the plan to another Wix account (`PlanTransferred`). The site keeps it.
    Transfer,
    /// Ends the period now, without a renewal. The site is free, and Wix sends no event.
    EndPeriod,
}

/// The name of a [`PlanChange`] in the control API and in forms.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum PlanAction {
    Buy,
    StartTrial,
    ConvertTrial,
    Cancel,
    Reactivate,
    Transfer,
    EndPeriod,
}

/// The webhook that Wix sends for a [`PlanChange`].
#[derive(Clone, Debug, Serialize)]
pub struct PlanEvent {
    pub event_type: &'static str,
    pub data: Value,
}

impl Sim {
    /// Sets the paid plan, or the free one, as if long ago.
    pub fn set_plan(&self, id: &str, plan: Option<&str>) {
        let billing = Billing::paid_at(self.now_ms());
        self.change_site(id, |site| {
            site.plan = plan.map(str::to_owned);
            site.billing = billing;
        });
    }

    /// Takes the step at Wix alone, and returns its event for [`send_webhook`](Self::send_webhook).
    pub fn change_plan(&self, id: &str, change: PlanChange) -> Result<Option<PlanEvent>, Refusal> {
        if !self.is_installed(id) {
            return Err("the app is not installed on that site".into());
        }
        let now = self.now_ms();
        self.change_site(id, |site| apply(site, change, now))
    }

    /// The page at which the site's owner buys a plan.
    pub fn upgrade_url(&self, id: &str) -> String {
        format!("{}/apps/upgrade/{}?appInstanceId={id}", self.url(), self.app_id())
    }
}

impl PlanAction {
    pub fn with_plan(self, plan: Option<&str>) -> Result<PlanChange, Refusal> {
        let plan = plan.map(str::trim).filter(|plan| !plan.is_empty()).map(str::to_owned);
        let plan = plan.ok_or("give the `plan` to buy");
        Ok(match self {
            Self::Buy => PlanChange::Buy(plan?),
            Self::StartTrial => PlanChange::StartTrial(plan?),
            Self::ConvertTrial => PlanChange::ConvertTrial,
            Self::Cancel => PlanChange::Cancel,
            Self::Reactivate => PlanChange::Reactivate,
            Self::Transfer => PlanChange::Transfer,
            Self::EndPeriod => PlanChange::EndPeriod,
        })
    }
}

/// The `billing` of `GET /apps/v1/instance`, which a free site lacks.
pub(super) fn billing_info(site: &Site) -> Option<Value> {
    let billing = &site.billing;
    let trial = match billing.trial_ends_ms {
        None => json!({"status": "NOT_AVAILABLE"}),
        Some(end) => {
            json!({"status": if billing.in_trial() { "IN_PROGRESS" } else { "ENDED" }, "endDate": iso_date(end)})
        }
    };
    Some(json!({
        "packageName": site.plan.as_ref()?,
        "billingCycle": CYCLE,
        "timeStamp": iso_date(billing.bought_ms),
        "expirationDate": iso_date(billing.period_ends_ms),
        "autoRenewing": !billing.cancelled,
        "freeTrialInfo": trial,
    }))
}

fn apply(site: &mut Site, change: PlanChange, now: u64) -> Result<Option<PlanEvent>, Refusal> {
    let billing = &mut site.billing;
    let (event_type, mut data) = match (change, site.plan.clone()) {
        (PlanChange::Buy(plan), Some(previous)) if plan == previous => {
            return Err("the site already has that plan".into());
        }
        (PlanChange::Buy(plan), previous) => {
            site.plan = Some(plan);
            *billing = Billing::paid_at(now);
            match previous {
                Some(previous) => {
                    ("PaidPlanChanged", json!({"previousVendorProductId": previous, "previousCycle": CYCLE}))
                }
                None => ("PaidPlanPurchased", expiry(billing)),
            }
        }
        (PlanChange::StartTrial(plan), None) => {
            let end = now + TRIAL_MS;
            site.plan = Some(plan);
            *billing = Billing { period_ends_ms: end, trial_ends_ms: Some(end), ..Billing::paid_at(now) };
            ("PaidPlanPurchased", expiry(billing))
        }
        (PlanChange::StartTrial(_), Some(_)) => return Err("only a free site can start a trial".into()),
        (_, None) => return Err("the site has no paid plan".into()),
        (PlanChange::ConvertTrial, _) if billing.in_trial() && !billing.cancelled => {
            *billing = Billing { trial_ends_ms: Some(now), ..Billing::paid_at(now) };
            ("PlanConvertedToPaid", expiry(billing))
        }
        (PlanChange::ConvertTrial, _) => return Err("the site has no trial that is set to renew".into()),
        (PlanChange::Cancel, _) if billing.cancelled => return Err("the plan is already cancelled".into()),
        (PlanChange::Cancel, _) => {
            billing.cancelled = true;
            let when = if billing.in_trial() { "DURING_FREE_TRIAL" } else { "NOT_DURING_FREE_TRIAL" };
            let data = json!({
                "cancelReason": "USER_CANCEL",
                "subscriptionCancellationType": "AT_END_OF_PERIOD",
                "cancelledDuringFreeTrial": when,
            });
            ("PaidPlanAutoRenewalCancelled", data)
        }
        (PlanChange::Reactivate, _) if billing.cancelled => {
            billing.cancelled = false;
            let expires_on = iso_date(billing.period_ends_ms);
            ("PlanReactivated", json!({"expiresOn": expires_on, "reason": "AUTO_RENEW_TURNED_ON"}))
        }
        (PlanChange::Reactivate, _) => return Err("the plan is not cancelled".into()),
        (PlanChange::Transfer, _) => ("PlanTransferred", json!({})),
        (PlanChange::EndPeriod, _) => {
            site.plan = None;
            return Ok(None);
        }
    };
    data["operationTimeStamp"] = iso_date(now).into();
    data["vendorProductId"] = site.plan.clone().into();
    data["cycle"] = CYCLE.into();
    Ok(Some(PlanEvent { event_type, data }))
}

fn expiry(billing: &Billing) -> Value {
    json!({"expiresOn": iso_date(billing.period_ends_ms)})
}
