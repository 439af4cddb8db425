//! The gateway's decisions in words, for `wixgate explain` and the list of requests on the simulator's page.

use super::Action;
use crate::access::{Decision, Policy};
use crate::config::{Access, Delivery};
use crate::install::InstallEndpoint;

impl Action<'_> {
    pub(crate) fn describe(&self) -> &'static str {
        match self {
            Self::ReportHealth => "The health check.",
            Self::Install(InstallEndpoint::Begin) => {
                "An install begins. The gateway sends the browser to Wix's consent page."
            }
            Self::Install(InstallEndpoint::Callback) => {
                "Wix's callback. The gateway verifies and stores the install."
            }
            Self::Install(InstallEndpoint::Done) => "The sign-up page has finished, which ends the install.",
            Self::SendScript(_) => "One of the gateway's own scripts.",
            Self::StartSession(_) => "Answered by the gateway, so that the next request carries the session.",
            Self::ServeApp(_) => "A request for the app.",
            Self::ServeWix(_) => "A call that Wix has signed.",
        }
    }
}

/// Names the route, where the credential was, and whether the token went along.
pub(super) fn forwarded(policy: Policy<'_>, decision: &Decision) -> String {
    let rule = match policy.path {
        "" => format!("The default access is {}", policy.access),
        path => format!("The route {path} has access {}", policy.access),
    };
    let (Some(caller), Some(carrier)) = (decision.caller(), decision.carrier()) else {
        let why = match policy.access {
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
        Delivery::Queue => "Verified. This is the gateway's answer, and not the app's: see Queued webhooks.",
        _ => "Verified. The route has delivery = \"none\", so the app does not get it.",
    }
}
