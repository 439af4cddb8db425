//! The text that `explain` prints, as labelled lines.

use std::sync::Arc;

use http::Request;

use super::credentials::Fields;
use crate::access::{Caching, Decision, Policy};
use crate::command::Outcome;
use crate::config::{Access, Config, Delivery, Role};
use crate::install::InstallEndpoint;
use crate::web::reply::Refusal;

pub(super) struct Report {
    config: Arc<Config>,
    lines: Vec<(&'static str, String)>,
}

impl Report {
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self { config, lines: Vec::new() }
    }

    /// The query is left out, since it may hold a credential.
    pub(super) fn request<B>(&mut self, request: &Request<B>, origin: Option<&str>) {
        self.add("Request", format!("{} {}", request.method(), request.uri().path()));
        let ours = self.config.server.public_url.origin.clone();
        if let Some(origin) = origin.filter(|origin| *origin != ours) {
            self.add("", format!("The URL is on {origin}, but server.public_url is on {ours}."));
        }
    }

    /// `step` is `None` for the health check.
    pub(super) fn own_path(&mut self, step: Option<InstallEndpoint>) {
        let what = match step {
            Some(InstallEndpoint::Begin) => "the start of an install (install.path)",
            Some(InstallEndpoint::Callback) => "the install's callback (install.callback_path)",
            Some(InstallEndpoint::Done) => "the end of a sign-up (install.done_path)",
            None => "the health check",
        };
        self.add("Route", format!("none: this is {what}, which the gateway answers itself"));
    }

    pub(super) fn answered_by_gateway(&mut self, step: Option<InstallEndpoint>) {
        let outcome = match step {
            Some(InstallEndpoint::Begin) => "redirected to Wix's consent page",
            Some(InstallEndpoint::Callback) => {
                "the state is valid; whether the install succeeds depends on Wix"
            }
            Some(InstallEndpoint::Done) => "the install pass is valid, and the sign-up ends",
            None => "answered with the gateway's health",
        };
        self.add("Decision", outcome);
    }

    pub(super) fn route(&mut self, policy: Policy<'_>) {
        let route = policy.route;
        let name = match route.path.as_str() {
            "" if self.config.routes.iter().all(|listed| !listed.path.is_empty()) => {
                "none, so access.default"
            }
            "" => "/",
            path => path,
        };
        let meaning = match route.access {
            Access::Public => "anyone passes, and no credential is read".to_owned(),
            Access::Optional => "anyone passes, unless a credential is invalid".to_owned(),
            Access::AtLeast(role) => format!("the caller's role must be {} or higher", role.name()),
            Access::Webhook | Access::Plugin => "only a POST that Wix has signed passes".to_owned(),
        };
        self.add("Route", format!("{name}: access = \"{}\" ({meaning})", route.access));
    }

    pub(super) fn credential(&mut self, title: String, fields: Fields, verdict: String) {
        self.add("Credential", title);
        for (name, value) in fields {
            self.add("", format!("  {name:17}{value}"));
        }
        self.add("", verdict);
    }

    pub(super) fn end_credentials(&mut self) {
        if self.lines.iter().all(|(label, _)| *label != "Credential") {
            self.add("Credential", "none");
        }
    }

    pub(super) fn decision(&mut self, policy: Policy<'_>, decision: &Decision) {
        let role = decision.caller().map(|caller| caller.role());
        match decision.caller().zip(decision.carrier()) {
            Some((caller, carrier)) => {
                let site = caller.instance().map(|id| format!(" of installation {id}")).unwrap_or_default();
                self.add(
                    "Caller",
                    format!("role {}{site}; the credential is {}", caller.role().name(), carrier.describe()),
                );
            }
            None => self.add("Caller", "anonymous"),
        }
        let outcome = match policy.route.delivery {
            _ if decision.only_cors_headers() => {
                "forwarded as a CORS preflight; only its status and CORS headers come back"
            }
            Delivery::Direct => "forwarded to the backend",
            Delivery::Queue => "stored in the queue, and delivered to the backend from there",
            Delivery::None => "accepted, and not forwarded (delivery = \"none\")",
        };
        self.add("Decision", outcome);
        self.add("Token", self.token(policy, decision, role));
        let caching = match decision.caching() {
            Caching::AsBackendSays => "as the backend says",
            Caching::ByAuthorization => "as the backend says, with Vary: Authorization",
            Caching::Never => "never, because a browser would show this file to another site",
            Caching::Private => "private, because a cache could not tell this caller from another",
        };
        self.add("Caching", caching);
    }

    pub(super) fn refusal(&mut self, refusal: &Refusal) {
        self.add(
            "Decision",
            format!("refused with {} {}", refusal.code.status().as_u16(), refusal.code.name()),
        );
        self.add("", refusal.message.to_string());
        self.add("Token", "no");
    }

    pub(super) fn only_wix_can_tell(&mut self) {
        self.add("Decision", "not known: it depends on what Wix says of the token. Add --online to ask");
    }

    /// The request's own text cannot steer the terminal.
    pub(super) fn print(&self) -> Outcome {
        self.lines
            .iter()
            .try_for_each(|(label, text)| say!("{label:12}{}", text.replace(char::is_control, " ")))
    }

    fn token(&self, policy: Policy<'_>, decision: &Decision, role: Option<Role>) -> String {
        match (role, policy.token_from) {
            _ if policy.route.delivery == Delivery::None => "no: nothing is forwarded".into(),
            _ if decision.gives_token() => {
                format!("yes, in the header {}, if the installation has one", self.config.tokens.header)
            }
            (None, _) => "no: there is no caller".into(),
            (Some(_), None) => "no: the route has token = false".into(),
            (Some(role), Some(least)) if role < least => {
                format!("no: on this route only the role {} or higher gets it", least.name())
            }
            (Some(_), Some(_)) => "no: the call names no installation".into(),
        }
    }

    fn add(&mut self, label: &'static str, text: impl Into<String>) {
        self.lines.push((label, text.into()));
    }
}
