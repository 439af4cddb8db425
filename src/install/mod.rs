//! The install flows, as the browser sees them. Uses events, access, the services and what is below them.
//!
//! No step sets or reads a cookie: what a step needs to know is signed into its URL. `codes` turns
//! a legacy callback's code into a stored refresh token, and `confirm` learns whose it is.

mod codes;
mod confirm;
mod oauth;

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};

pub(crate) use self::codes::Codes;
pub(crate) use self::confirm::confirm_later;
use crate::access::{Credentials, MAX_APP_STATE, Pass};
use crate::config::{self, Config, Flow, Then};
use crate::events::setup;
use crate::limits::rate::Errand;
use crate::services::Services;
use crate::types::clock::MINUTE;
use crate::types::id::InstanceId;
use crate::web::reply::{self, Code, Link, Page, Refusal};
use crate::web::{names, query};
use crate::wix::urls;

/// A callback's redirect carries a token or a pass. It is given again to a double click or a quick
/// reload, but not to whoever finds the URL later in a history or a log.
const REPEAT_FOR: Duration = MINUTE;

type Reply = Result<Response<Bytes>, Refusal>;

#[derive(Clone, Copy)]
pub(crate) enum Step {
    Begin,
    Callback,
    Done,
}

impl Step {
    pub(crate) fn at(install: &config::Install, path: &str) -> Option<Self> {
        let steps = [
            (&install.path, Self::Begin),
            (&install.callback_path, Self::Callback),
            (&install.done_path, Self::Done),
        ];
        steps.into_iter().find(|(own, _)| *own == path).map(|(_, step)| step)
    }
}

/// One request to one of the steps.
pub(crate) struct Visit<'a> {
    pub config: &'a Config,
    pub services: &'a Services,
    pub credentials: &'a Credentials,
    pub codes: &'a Codes,
    pub request: &'a Request<()>,
    pub client: IpAddr,
}

impl Visit<'_> {
    pub(crate) async fn answer(&self, step: Step) -> Reply {
        match (step, self.request.method()) {
            (Step::Begin, &Method::GET | &Method::HEAD) => self.begin(),
            (Step::Begin, _) => Err(Refusal::wrong_method("GET, HEAD")),
            (Step::Callback, &Method::GET) => {
                let reply = self.callback().await;
                let outcome = reply.as_ref().map_or_else(|refusal| refusal.code.name(), |_| "ok");
                self.services.metrics.installs.get_or_create(&[("outcome", outcome)]).inc();
                reply
            }
            // A link checker's HEAD must not spend the code.
            (Step::Callback, _) => Err(Refusal::wrong_method("GET")),
            (Step::Done, &Method::GET | &Method::POST) => self.done().await,
            (Step::Done, _) => Err(Refusal::wrong_method("GET, POST")),
        }
    }

    fn begin(&self) -> Reply {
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
            &[("state", given(app_state.as_deref().ok()))],
        );
        let reply = async {
            let legacy = self.config.install.flow == Flow::Legacy;
            let proof = query::first(self.query(), if legacy { "code" } else { "instanceId" });
            let proof = proof.ok_or_else(|| {
                Refusal::new(Code::InstallCancelled, "Wix sent the browser back without an installation.")
            })?;
            let app_state = app_state?;
            let allowed = self.services.rates.wix(Errand::Callback, Some(self.client));
            allowed.map_err(|wait| Refusal::rate_limited("Too many install callbacks.", wait))?;
            if legacy {
                self.legacy_callback(&proof, &state, &app_state).await
            } else {
                self.oauth_callback(&proof, &app_state).await
            }
        };
        reply.await.map_err(|refusal| {
            let passing = refusal.code.status().is_server_error() || refusal.code == Code::RateLimited;
            if passing { refusal.or_reload() } else { refusal.or_link("Start again", start_again) }
        })
    }

    async fn legacy_callback(&self, code: &str, state: &str, app_state: &str) -> Reply {
        // An id that is no GUID matches no installation.
        let claimed =
            query::first(self.query(), "instanceId").map(|id| id.parse().unwrap_or(uuid::Uuid::nil().into()));
        let (id, first_answered) = self.codes.redeem(code, state, claimed).await?;
        match &self.config.install.then {
            Then::Dashboard => self.to_dashboard(id),
            _ if self.services.clock.now() > first_answered + REPEAT_FOR => Ok(self.installed_page(id)),
            Then::CloseWindow => self.close_window(id).await,
            Then::Page(page) => self.to_page(page, Pass { instance: id, flow: Flow::Legacy }, app_state),
        }
    }

    /// Where a sign-up page ends.
    async fn done(&self) -> Reply {
        let Pass { instance, flow } = self.credentials.pass(self.request, self.services.clock.now())?;
        if self.config.install.auto_finish {
            setup::plan(self.services, instance).await.map_err(|error| Refusal::from(error).or_reload())?;
        }
        match (flow, self.config.install.flow) {
            (Flow::Legacy, Flow::Legacy) => self.close_window(instance).await,
            _ => self.to_dashboard(instance),
        }
    }

    async fn close_window(&self, id: InstanceId) -> Reply {
        match self.services.tokens.get(id).await.and_then(|token| token.access_token()) {
            Ok(token) => reply::redirect(&urls::close_window(self.config, &token)),
            // The install stands, and the owner can close the window.
            Err(_) => Ok(self.installed_page(id)),
        }
    }

    fn to_page(&self, page: &str, pass: Pass, app_state: &str) -> Reply {
        let pass = self.credentials.signer().pass(pass, self.services.clock.now());
        let parameters = [(names::PASS_PARAMETER, Some(pass.as_str())), ("state", given(Some(app_state)))];
        reply::redirect(&query::append(self.config.public(page), &parameters))
    }

    fn to_dashboard(&self, id: InstanceId) -> Reply {
        reply::redirect(&urls::dashboard(self.config, id))
    }

    fn installed_page(&self, id: InstanceId) -> Response<Bytes> {
        let link = Link { label: "Open the app", url: urls::dashboard(self.config, id) };
        let page = Page {
            title: "The app is installed",
            text: "You can close this window.",
            link: Some(&link),
            details: None,
        };
        page.respond(StatusCode::OK)
    }

    fn query(&self) -> &str {
        self.request.uri().query().unwrap_or_default()
    }
}

fn given(app_state: Option<&str>) -> Option<&str> {
    app_state.filter(|state| !state.is_empty())
}
