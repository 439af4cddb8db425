//! The text that `explain` prints, as labelled lines.

use std::sync::Arc;

use http::{Request, StatusCode};

use super::credentials::Description;
use crate::access::{Caching, Decision, Policy};
use crate::command::Outcome;
use crate::config::{Access, Config, Delivery, Role};
use crate::telemetry::{REDACTED, redacted_path};
use crate::types::secret::Secret;
use crate::web::reply::Refusal;

pub(super) struct Report {
    config: Arc<Config>,
    lines: Vec<(&'static str, String)>,
}

impl Report {
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self { config, lines: Vec::new() }
    }

    /// The query is left out, and so is each part of the path that may be a credential.
    pub(super) fn request<B>(&mut self, request: &Request<B>, origin: Option<&str>) {
        let Config { app, access, internal, .. } = &*self.config;
        let internal_keys = internal.iter().flat_map(|internal| [&internal.keys, &internal.auth_keys]);
        let keys = internal_keys.chain([&access.tag_keys]).flat_map(|set| set.keys());
        let hide = |path: String, secret: &Secret| path.replace(secret.expose(), REDACTED);
        let path = app.secrets().chain(keys).fold(redacted_path(request.uri().path()), hide);
        self.add("Request", format!("{} {path}", request.method()));
        let ours = self.config.server.public_url.origin.clone();
        if let Some(origin) = origin.filter(|origin| *origin != ours) {
            self.add("", format!("The URL is on {origin}, but server.public_url is on {ours}."));
        }
    }

    pub(super) fn answered_by_gateway(&mut self, description: &str, status: StatusCode) {
        self.add("Action", description);
        self.add("Decision", format!("answered by the gateway with {}", status.as_u16()));
    }

    pub(super) fn install_depends_on_wix(&mut self) {
        self.add("Decision", "the state is valid; whether the install succeeds depends on Wix");
    }

    pub(super) fn route(&mut self, policy: Policy<'_>) {
        let name = match policy.path {
            "" if self.config.routes.iter().all(|listed| !listed.path.is_empty()) => {
                "none, so access.default"
            }
            "" => "/",
            path => path,
        };
        let meaning = match policy.access {
            Access::Public => "anyone passes, and no credential is read".to_owned(),
            Access::Optional => "anyone passes, unless a credential is invalid".to_owned(),
            Access::AtLeast(role) => format!("the caller's role must be {} or higher", role.name()),
            Access::Webhook | Access::Plugin => "only a POST that Wix has signed passes".to_owned(),
        };
        self.add("Route", format!("{name}: access = \"{}\" ({meaning})", policy.access));
        if let Some(plans) = policy.plans {
            self.add("Plan", format!("the site needs {}", self.config.sites.plan_ids.describe(plans)));
            if !self.config.sites.lookup {
                self.add(
                    "",
                    "This goes by the signed instance. Add --online to ask Wix, as the gateway does.",
                );
            }
        }
    }

    pub(super) fn credentials(&mut self, found: Vec<Description>) {
        if found.is_empty() {
            self.add("Credential", "none");
        }
        for Description { title, fields, verdict } in found {
            self.add("Credential", title);
            for (name, value) in fields {
                self.add("", format!("  {name:17}{value}"));
            }
            self.add("", verdict);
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
        let outcome = match policy.delivery {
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
        self.add("Decision", "not known: it depends on what Wix says. Add --online to ask");
    }

    /// The request's own text cannot steer the terminal.
    pub(super) fn print(&self) -> Outcome {
        self.lines
            .iter()
            .try_for_each(|(label, text)| say!("{label:12}{}", text.replace(char::is_control, " ")))
    }

    fn token(&self, policy: Policy<'_>, decision: &Decision, role: Option<Role>) -> String {
        match (role, policy.token_from) {
            _ if policy.delivery == Delivery::None => "no: nothing is forwarded".into(),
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
