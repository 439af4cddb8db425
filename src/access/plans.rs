//! Whether a caller's site has a plan that the route admits.

use super::caller::Caller;
use crate::config::{Config, PlanSet, Role};
use crate::sites::KnownSite;
use crate::web::reply::{Code, Refusal};
use crate::wix::urls;

/// Wix's answer decides. If there has never been one, a signed instance's own plan counts.
pub(super) fn check(
    config: &Config,
    wanted: PlanSet,
    caller: &Caller,
    site: Option<&KnownSite>,
) -> Result<(), Refusal> {
    let plan = match (site, caller.signed_plan()) {
        (Some(site), _) if site.has_one_of(wanted) => return Ok(()),
        (Some(site), _) => site.plan.as_deref(),
        (None, Some(signed)) if wanted.overlaps(config.sites.plan_ids.set_of(signed.plan)) => return Ok(()),
        (None, Some(signed)) => signed.plan,
        (None, None) if caller.instance().is_none() => {
            return Err(Refusal::new(
                Code::PlanRequired,
                "This path needs a plan, and the call names no site.",
            ));
        }
        (None, None) => {
            let message = "This path needs a plan, and Wix has not said which one the site has.";
            return Err(Refusal::new(Code::WixUnavailable, message));
        }
    };
    Err(refusal(config, wanted, caller, plan))
}

/// What the owner pays for is no business of the site's visitors and members, and they cannot upgrade it.
fn refusal(config: &Config, wanted: PlanSet, caller: &Caller, plan: Option<&str>) -> Refusal {
    let Some(id) = caller.instance().filter(|_| caller.role() >= Role::Admin) else {
        return Refusal::new(Code::PlanRequired, "This feature is not available on this site.")
            .worded_as("This feature is not available", "This site does not offer it at the moment.");
    };
    let message = format!(
        "This path needs {}, and the site has {}.",
        config.sites.plan_ids.describe(wanted),
        plan.unwrap_or("the free plan")
    );
    Refusal::new(Code::PlanRequired, message).upgrade_at(urls::upgrade(config, id))
}
