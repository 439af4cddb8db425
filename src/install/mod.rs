//! The install flows, as the browser sees them. Uses events, access, the services and what is below them.
//!
//! No step sets or reads a cookie: what a step needs to know is signed into its URL. In the legacy
//! flow, `codes` exchanges the callback's code for tokens, and `confirm` asks Wix which installation they
//! belong to. `oauth` is the other flow's callback. `first_use` limits how long a URL gives out a token
//! or an install pass.

mod codes;
mod confirm;
mod first_use;
mod oauth;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};

pub(crate) use self::codes::Codes;
pub(crate) use self::confirm::confirm_later;
use self::first_use::FirstUse;
use crate::access::{Caller, Credentials, Decision, MAX_APP_STATE, Signer};
use crate::config::{self, Config, Flow, Then};
use crate::events::{self, setup};
use crate::limits::rate::WixCallKind;
use crate::services::Services;
use crate::store::Source;
use crate::types::id::InstanceId;
use crate::web::destination::Destination;
use crate::web::reply::{self, Code, Page, PageLink, Refusal};
use crate::web::{names, query};
use crate::wix::urls;

type Reply = Result<Response<Bytes>, Refusal>;

/// The parameters with which Wix sends a browser back. None of them comes to the App URL.
const CALLBACK_PARAMETERS: [&str; 3] = ["code", "instanceId", "signedInstance"];

/// The paths `install.path`, `install.callback_path` and `install.done_path`.
#[derive(Clone, Copy)]
pub(crate) enum InstallEndpoint {
    Begin,
    Callback,
    Done,
}

impl InstallEndpoint {
    pub(crate) fn at(install: &config::Install, path: &str) -> Option<Self> {
        let steps = [
            (&install.path, Self::Begin),
            (&install.callback_path, Self::Callback),
            (&install.done_path, Self::Done),
        ];
        steps.into_iter().find(|(own, _)| *own == path).map(|(_, step)| step)
    }

    /// Where the App URL and the Redirect URL are one path, the query tells them apart. A cancelled
    /// install comes back with nothing but the state that the gateway signed.
    pub(crate) fn by_query(self, install: &config::Install, signer: &Signer, query: &str) -> Self {
        let is_callback = || {
            CALLBACK_PARAMETERS.iter().any(|name| query::first(query, name).is_some())
                || query::first(query, "state").is_some_and(|state| signer.is_own_state(&state))
        };
        match self {
            Self::Begin if install.path == install.callback_path && is_callback() => Self::Callback,
            step => step,
        }
    }
}

/// One request to an [`InstallEndpoint`].
pub(crate) struct InstallRequest<'a> {
    pub config: &'a Config,
    pub services: &'a Services,
    pub credentials: &'a Credentials,
    pub codes: &'a Codes,
    pub request: &'a Request<()>,
    pub client: IpAddr,
}

impl InstallRequest<'_> {
    pub(crate) async fn answer(&self, step: InstallEndpoint) -> Reply {
        let step = step.by_query(&self.config.install, self.credentials.signer(), self.query());
        match (step, self.request.method()) {
            (InstallEndpoint::Begin, &Method::GET | &Method::HEAD) => self.begin(),
            (InstallEndpoint::Begin, _) => Err(Refusal::wrong_method("GET, HEAD")),
            (InstallEndpoint::Callback, &Method::GET) => {
                let reply = self.callback().await;
                let outcome = reply.as_ref().map_or_else(|refusal| refusal.code.name(), |_| "ok");
                self.services.metrics.installs.get_or_create(&[("outcome", outcome)]).inc();
                reply
            }
            // A link checker's HEAD must not spend the code.
            (InstallEndpoint::Callback, _) => Err(Refusal::wrong_method("GET")),
            (InstallEndpoint::Done, &Method::GET | &Method::POST) => self.done().await,
            (InstallEndpoint::Done, _) => Err(Refusal::wrong_method("GET, POST")),
        }
    }

    fn begin(&self) -> Reply {
        self.refuse_repeats(&["state", "token"])?;
        let app_state = query::first_text(self.query(), "state").unwrap_or_default();
        if app_state.len() > MAX_APP_STATE {
            return Err(Refusal::new(
                Code::BadRequest,
                format!("The state is longer than {MAX_APP_STATE} bytes."),
            ));
        }
        let state = self.credentials.signer().state(&app_state, self.services.clock.now());
        reply::redirect(&match self.config.install.flow {
            Flow::Legacy => {
                urls::installer(self.config, query::first(self.query(), "token").as_deref(), &state)
            }
            Flow::Oauth => urls::app_installer(self.config, &state),
        })
    }

    async fn callback(&self) -> Reply {
        let state = query::first(self.query(), "state").unwrap_or_default();
        let app_state = self.credentials.signer().read_state(&state, self.services.clock.now());
        let start_again = query::append(
            self.config.public(&self.config.install.path),
            &[("state", non_empty(app_state.as_deref().ok()))],
        );
        let reply = async {
            self.refuse_repeats(&["code", "state", "instanceId", "signedInstance"])?;
            let legacy = self.config.install.flow == Flow::Legacy;
            let proof = query::first(self.query(), if legacy { "code" } else { "instanceId" });
            let proof = proof.ok_or_else(|| {
                Refusal::new(Code::InstallCancelled, "Wix sent the browser back without an installation.")
            })?;
            let app_state = app_state?;
            let allowed = self.services.rates.wix(WixCallKind::Callback, Some(self.client));
            allowed.map_err(|wait| Refusal::rate_limited("Too many install callbacks.", wait))?;
            if legacy {
                self.legacy_callback(&proof, &state, &app_state).await
            } else {
                self.oauth_callback(&proof, &app_state).await
            }
        };
        reply.await.map_err(|refusal| {
            if refusal.is_temporary() {
                refusal.or_reload()
            } else {
                refusal.or_link("Start again", start_again)
            }
        })
    }

    async fn legacy_callback(&self, code: &str, state: &str, app_state: &str) -> Reply {
        // An id that is no GUID matches no installation.
        let claimed =
            query::first(self.query(), "instanceId").map(|id| id.parse().unwrap_or(uuid::Uuid::nil().into()));
        let redeemed = self.codes.redeem(code, state, claimed).await?;
        let installer = Caller::of_redeemed_code(&self.services.store, redeemed.receipt).await?;
        match (
            &self.config.install.then,
            installer.filter(|_| redeemed.first_use.is_recent(self.services.clock.now())),
        ) {
            (Then::Dashboard, _) => self.to_dashboard(redeemed.instance),
            (Then::CloseWindow, Some(installer)) => self.close_window(installer, redeemed.instance).await,
            (Then::Page(page), Some(installer)) => {
                self.to_sign_up(page, &installer, redeemed.first_use, app_state)
            }
            (_, None) => Ok(self.installed_page(redeemed.instance)),
        }
    }

    async fn oauth_callback(&self, claimed: &str, app_state: &str) -> Reply {
        let not_a_guid = |_| Refusal::new(Code::InstallMismatch, "The callback's instanceId is not a GUID.");
        let id: InstanceId = claimed.parse().map_err(not_a_guid)?;
        // Wix does not document `signedInstance`. Without one nothing is recorded.
        let installed = match query::first(self.query(), "signedInstance") {
            Some(signed) => oauth::record(self.services, self.credentials, id, &signed).await?,
            None => None,
        };
        match self.config.install.sign_up_page().zip(installed) {
            Some((page, (installer, first_use))) => self.to_sign_up(page, &installer, first_use, app_state),
            None => self.to_dashboard(id),
        }
    }

    /// Answers `install.done_path`, to which a sign-up page sends the browser when it has finished.
    async fn done(&self) -> Reply {
        let installer = self.credentials.find_sign_up(self.request, self.services.clock.now())?;
        let (id, good_until) =
            installer.instance().zip(installer.expires_at()).ok_or_else(not_an_installer)?;
        if installer.sign_up().is_none() {
            return self.done_from_dashboard(id).await;
        }
        let retry = |error| Refusal::from(error).or_reload();
        if self.config.install.auto_finish() {
            setup::schedule_report(self.services, id).await.map_err(retry)?;
        }
        // Only the legacy flow ends at Wix's page that takes a token. An install pass from the other flow
        // rests on a signed instance alone, and must never be exchanged for a token.
        if (installer.sign_up(), self.config.install.flow) != (Some(Flow::Legacy), Flow::Legacy) {
            return self.to_dashboard(id);
        }
        // A pass and the sessions that began from it have the same expiry, so they count as one URL here.
        let first_use = FirstUse::of(self.services, "done", id, good_until).await.map_err(retry)?;
        if first_use.is_recent(self.services.clock.now()) {
            self.close_window(installer, id).await
        } else {
            Ok(self.installed_page(id))
        }
    }

    /// Ends a sign-up that an admin came back to from Wix's dashboard. This never gives out a token.
    async fn done_from_dashboard(&self, id: InstanceId) -> Reply {
        if self.config.install.auto_finish() {
            let allowed = self.services.rates.wix(WixCallKind::Callback, Some(self.client));
            allowed.map_err(|wait| Refusal::rate_limited("Too many sign-ups.", wait).or_reload())?;
            // The gateway may not have heard of this install, and may hold the record of an earlier one.
            let recorded = events::installed(self.services, id, Source::Request, true).await;
            recorded.map_err(|error| Refusal::from(error).or_reload())?;
        }
        if Destination::of(self.request.headers()) != Destination::Frame {
            return self.to_dashboard(id);
        }
        // A redirect would load Wix's dashboard inside its own frame.
        let page = Page {
            branding: &self.config.app.branding,
            title: "Setup is finished",
            text: "Reload your Wix dashboard to start using the app.",
            link: None,
            details: None,
        };
        Ok(page.respond(StatusCode::OK))
    }

    /// Redirects to Wix's page that closes the consent window, which takes an access token in its URL.
    async fn close_window(&self, installer: Arc<Caller>, id: InstanceId) -> Reply {
        let mut decision = Decision::off_route(installer, true);
        match decision.fetch_token(&self.services.tokens).await.ok().and(decision.token()) {
            Some(token) => reply::redirect(&urls::close_window(self.config, token.access_token())),
            // The install stands, and the owner can close the window.
            None => Ok(self.installed_page(id)),
        }
    }

    fn to_sign_up(&self, page: &str, installer: &Caller, first_use: FirstUse, app_state: &str) -> Reply {
        let pass = self.credentials.signer().pass(installer, self.config.install.flow, first_use.0);
        let pass = pass.ok_or_else(not_an_installer)?;
        let parameters =
            [(names::PASS_PARAMETER, Some(pass.as_str())), ("state", non_empty(Some(app_state)))];
        reply::redirect(&query::append(self.config.public(page), &parameters))
    }

    fn to_dashboard(&self, id: InstanceId) -> Reply {
        reply::redirect(&urls::dashboard(self.config, id))
    }

    fn installed_page(&self, id: InstanceId) -> Response<Bytes> {
        let link =
            PageLink { label: "Open the app", url: urls::dashboard(self.config, id), opens_new_tab: false };
        let page = Page {
            branding: &self.config.app.branding,
            title: "The app is installed",
            text: "You can close this window.",
            link: Some(&link),
            details: None,
        };
        page.respond(StatusCode::OK)
    }

    /// Refuses a parameter that is given twice. A proxy or a log filter in front may act on one value, while
    /// we would read the other.
    fn refuse_repeats(&self, parameters: &[&str]) -> Result<(), Refusal> {
        match parameters.iter().find(|name| query::repeats(self.query(), name)) {
            Some(name) => Err(Refusal::new(Code::BadRequest, format!("The {name} parameter is repeated."))),
            None => Ok(()),
        }
    }

    fn query(&self) -> &str {
        self.request.uri().query().unwrap_or_default()
    }
}

fn non_empty(app_state: Option<&str>) -> Option<&str> {
    app_state.filter(|state| !state.is_empty())
}

fn not_an_installer() -> Refusal {
    Refusal::new(Code::RoleTooLow, "Only the admin who installed the app can sign up.")
}
