//! The public listener's pipeline. Uses install, events, access, the services and what is below them.
//!
//! [`Gateway::serve`] is a request's whole path. [`Gateway::decide`], in `action`, chooses what to do,
//! and [`Gateway::carry_out`] does it. `queued` delivers stored webhooks, and `explanation` puts decisions
//! into words. Each other file here changes one thing about a request or its reply.

mod action;
mod caching;
mod cookies;
mod cors;
mod explanation;
mod frames;
mod page;
mod queued;
mod request;
mod secrets;
mod session;
mod simulation;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{Request, Response, StatusCode};
use serde_json::json;

pub(crate) use self::action::Action;
use self::action::{AppRequest, WixCall};
use self::cookies::Jar;
use self::cors::Preflight;
use self::frames::Frames;
#[cfg(feature = "demo")]
pub(crate) use self::page::fuzz as fuzz_script_insertion;
use self::request::RequestCleaner;
use self::secrets::SecretFilter;
use self::session::Sessions;
#[cfg(feature = "demo")]
pub(crate) use self::session::fuzz_headers as fuzz_session_headers;
use self::simulation::Simulation;
use crate::access::{Decider, Decision, FrontendTokens, Policy};
use crate::config::{Config, Delivery};
use crate::events::{self, BodyBudget, Queue};
use crate::install::{Codes, InstallEndpoint, InstallRequest};
use crate::proxy::{Peer, ProxyError, ResponseBody, Upload, Upstream};
use crate::services::Services;
use crate::sites::Waiter;
use crate::store::WriterState;
use crate::telemetry::Exchange;
use crate::web::reply::{self, Audience, Refusal};
use crate::wix::jwt::Call;

pub(crate) type Reply = Result<Response<ResponseBody>, Refusal>;

/// What every worker's [`Gateway`] shares, and a reload keeps: it lives as long as the process.
pub(crate) struct ProcessState {
    pub services: Arc<Services>,
    pub codes: Codes,
    /// Set when the server is told to stop, which may be a while before it stops accepting.
    pub is_stopping: AtomicBool,
    frontend: Arc<FrontendTokens>,
    queue: Queue,
    body_budget: BodyBudget,
}

impl ProcessState {
    pub(crate) fn new(services: Arc<Services>) -> Arc<Self> {
        let Services { wix, rates, clock, metrics, .. } = &*services;
        Arc::new(Self {
            codes: Codes::new(services.clone()),
            is_stopping: false.into(),
            frontend: FrontendTokens::new(
                &services.config(),
                wix.clone(),
                Some(services.tokens.clone()),
                rates.clone(),
                clock.clone(),
                metrics,
            ),
            queue: Queue::new(services.clone()),
            body_budget: BodyBudget::default(),
            services,
        })
    }
}

/// One worker's gateway, under one config. A request keeps the one that it began with.
pub(crate) struct Gateway {
    pub config: Arc<Config>,
    pub services: Arc<Services>,
    pub decider: Decider,
    process: Arc<ProcessState>,
    backend: Rc<Upstream>,
    cleaner: RequestCleaner,
    secrets: Rc<SecretFilter>,
    frames: Frames,
    sessions: Sessions,
    /// Only under `wixgate dev` and the demo.
    simulation: Option<Simulation>,
}

impl Gateway {
    pub(crate) fn new(process: Arc<ProcessState>, config: Arc<Config>) -> Result<Self, rustls::Error> {
        let services = process.services.clone();
        Ok(Self {
            decider: Decider::new(
                &config,
                process.frontend.clone(),
                &services.sites,
                services.rates.clone(),
                services.clock.clone(),
            ),
            backend: Upstream::for_backend(&config)?,
            cleaner: RequestCleaner::new(&config),
            secrets: SecretFilter::new(&config, services.metrics.secrets_removed.clone()),
            frames: Frames::new(&config),
            sessions: Sessions::new(&config),
            simulation: Simulation::new(&config),
            services,
            process,
            config,
        })
    }

    /// A request's whole path.
    pub(crate) async fn serve(
        &self,
        peer: &Peer,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let mut action = self.decide(peer, request, exchange).await?;
        self.carry_out(&mut action, request, exchange).await
    }

    /// The action is borrowed and the rare branches are boxed, so that every request's future stays small.
    pub(crate) async fn carry_out(
        &self,
        action: &mut Action<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        exchange.explain(|| action.describe());
        match action {
            Action::ReportHealth => Ok(self.health()),
            Action::Install(step) => Box::pin(self.serve_install(*step, request, exchange.client)).await,
            Action::SendScript(reply) | Action::StartSession(reply) => {
                Ok(std::mem::take(reply).map(ResponseBody::Own))
            }
            Action::ServeApp(app) => self.serve_app(app, request, exchange).await,
            Action::ServeWix(call) => Box::pin(self.serve_wix(call, request, exchange)).await,
        }
    }

    /// The one place where a refusal becomes a reply.
    pub(crate) fn refuse(
        &self,
        refusal: &Refusal,
        audience: &Audience,
        exchange: &mut Exchange,
    ) -> Response<ResponseBody> {
        tracing::debug!(request_id = exchange.id(), error = refusal.code.name(), "{}", refusal.message);
        exchange.refusal = Some(refusal.code);
        exchange.explain(|| refusal.message.clone());
        refusal.respond_as(&self.config.app.branding, audience, exchange.id()).map(ResponseBody::Own)
    }

    /// Why a load balancer should send no requests here, or `None` if it may.
    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        if self.process.is_stopping.load(Relaxed) {
            return Some("draining");
        }
        if self.services.store.writer_state() == WriterState::Stalled {
            return Some("stalled");
        }
        self.backend.is_starting().then_some("starting")
    }

    fn health(&self) -> Response<ResponseBody> {
        let (code, status) =
            self.why_not_ready().map_or((StatusCode::OK, "ok"), |why| (StatusCode::SERVICE_UNAVAILABLE, why));
        reply::json(code, &json!({"status": status})).map(ResponseBody::Own)
    }

    pub(crate) fn limit_client(&self, client: IpAddr) -> Result<(), Refusal> {
        let over = |wait| Refusal::rate_limited("This client is over limits.per_client.", wait);
        self.services.rates.client(client).map_err(over)
    }

    /// A request to one of the app's pages or APIs.
    async fn serve_app(
        &self,
        app: &mut AppRequest<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let AppRequest { policy, ref mut decision, ref from, destination, ref session } = *app;
        decision.fetch_token(&self.services.tokens).await?;

        let preflight = Preflight::of(request);
        self.cleaner.clean(request, from, exchange);
        session.prepare_request(request);
        let simulation = self.simulation.as_ref().filter(|_| destination.is_navigation());
        if simulation.is_some() {
            page::ask_for_readable(request.headers_mut());
        }
        let jar = self.config.cookies_per_site.then(|| Jar::open(decision, request)).flatten();
        caching::prepare_request(decision, request);
        exchange.explain(|| explanation::forwarded(policy, decision));
        let mut response = match self.send(Some(policy), decision, request).await {
            Ok(response) => response,
            Err(error) => {
                let refusal = self.report_failure(error, exchange);
                return preflight
                    .filter(|_| refusal.is_temporary())
                    .map(Preflight::allow_once)
                    .ok_or(refusal);
            }
        };
        if decision.only_cors_headers() {
            return Ok(cors::only_cors_headers(response));
        }

        if let Some(simulation) = simulation {
            simulation.prepare_page(&mut response);
        }
        caching::prepare_reply(decision, destination, response.headers_mut());
        self.frames.prepare_reply(policy, decision, destination, response.headers_mut());
        let clock = &self.services.clock;
        match &jar {
            Some(jar) => jar.close(destination, clock.now(), response.headers_mut()),
            None => cookies::warn_if_lost(decision, destination, response.headers()),
        }
        session.prepare_reply(&mut response, jar.as_ref(), clock);
        Ok(response)
    }

    /// A webhook or a plugin call, whose body is its credential.
    async fn serve_wix(
        &self,
        call: &mut WixCall<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let WixCall { policy, ref mut decision, ref from, ref call, ref body } = *call;
        self.cleaner.clean(request, from, exchange);

        if let Call::Webhook(webhook) = call {
            events::observe(&self.services, webhook).await?;
            if policy.delivery == Delivery::Queue {
                self.process.queue.accept(policy.path, webhook, request, body).await?;
            }
            if policy.delivery != Delivery::Direct {
                exchange.explain(|| explanation::not_forwarded(policy.delivery));
                return Ok(reply::json(StatusCode::OK, &json!({})).map(ResponseBody::Own));
            }
            self.decider.fetch_site(decision, Waiter::Wix).await;
        }
        // A removed installation has no token, and a handler may need none.
        if let Err(error) = decision.fetch_token(&self.services.tokens).await {
            tracing::debug!(request_id = exchange.id(), "a call from Wix goes on without a token: {error}");
        }
        exchange.explain(|| explanation::forwarded(policy, decision));
        self.send(Some(policy), decision, request).await.map_err(|error| self.report_failure(error, exchange))
    }

    async fn serve_install(
        &self,
        step: InstallEndpoint,
        request: &mut Request<Upload>,
        client: IpAddr,
    ) -> Reply {
        let request = std::mem::take(request).map(drop);
        let Self { config, services, decider, process, .. } = self;
        let credentials = &decider.credentials;
        let codes = &process.codes;
        let install = InstallRequest { config, services, credentials, codes, request: &request, client };
        Ok(install.answer(step).await?.map(ResponseBody::Own))
    }

    /// The one way to the backend. It adds the gateway's headers, and keeps their secrets out of the reply.
    /// Only a queued webhook can lack a policy, if the routes have changed since it came.
    async fn send(
        &self,
        policy: Option<Policy<'_>>,
        decision: &Decision,
        request: &mut Request<Upload>,
    ) -> Result<Response<ResponseBody>, ProxyError> {
        decision.add_headers(&self.config, request.headers_mut());
        let mut response =
            self.backend.send_within(request, policy.and_then(|policy| policy.timeout)).await?;
        self.secrets.apply(decision.token(), &mut response);
        Ok(response)
    }

    fn report_failure(&self, error: ProxyError, exchange: &Exchange) -> Refusal {
        if !error.is_clients_fault() {
            let backend = &self.config.backend.target;
            tracing::warn!(request_id = exchange.id(), "the backend at {backend} failed: {error}");
        }
        error.into()
    }
}
