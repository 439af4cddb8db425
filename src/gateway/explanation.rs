//! The gateway's decisions in words, for the list of recent requests on the simulator's page.

use crate::access::{Decision, Policy};
use crate::config::{Access, Delivery, Install};
use crate::install::InstallEndpoint;

pub(super) const STARTS_SESSION: &str =
    "Answered by the gateway, so that the next request carries the session.";

/// Names the route, where the credential was, and whether the token went along.
pub(super) fn forwarded(policy: Policy<'_>, decision: &Decision) -> String {
    let route = policy.route;
    let rule = match route.path.as_str() {
        "" => format!("The default access is {}", route.access),
        path => format!("The route {path} has access {}", route.access),
    };
    let (Some(caller), Some(carrier)) = (decision.caller(), decision.carrier()) else {
        let why = match route.access {
            Access::Public => "so no credential is read",
            Access::Optional => "and there is no credential",
            _ => "but a CORS preflight needs no credential",
        };
        return format!("Forwarded without a token. {rule}, {why}.");
    };
    let outcome = match policy.token_from {
        _ if decision.token().is_some() => "with the site's token".into(),
        None => "without a token, which this route never gets".into(),
        Some(least) if caller.role() < least => {
            format!("without a token, which needs the role {}", least.name())
        }
        Some(_) => "without a token, because Wix has none for this call".into(),
    };
    format!("Forwarded {outcome}. {rule}, and the credential was {}.", carrier.describe())
}

pub(super) fn not_forwarded(delivery: Delivery) -> &'static str {
    match delivery {
        Delivery::Queue => "Verified and queued. The gateway delivers it to the app in the background.",
        _ => "Verified. The route has delivery = \"none\", so the app does not get it.",
    }
}

pub(super) fn install_step(step: &InstallEndpoint, install: &Install) -> &'static str {
    match step {
        InstallEndpoint::Begin if install.path == install.callback_path => {
            "An install begins, or Wix's callback ends one."
        }
        InstallEndpoint::Begin => "An install begins. The gateway sends the browser to Wix's consent page.",
        InstallEndpoint::Callback => "Wix's callback. The gateway verifies and stores the install.",
        InstallEndpoint::Done => "The sign-up page has finished, which ends the install.",
    }
}
