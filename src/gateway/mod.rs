//! The public listener's pipeline. Uses install, events, access, the services and what is below them.
//!
//! [`Gateway::serve`] is a request's whole path. `access` makes the decision, and the files here
//! carry it out: each changes one thing about a request or its reply.

mod caching;
mod cookies;
mod cors;
mod explanation;
mod frames;
mod request;
mod secrets;
mod session;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{Request, Response, StatusCode};
use serde_json::json;

use self::cookies::Jar;
use self::cors::Preflight;
use self::frames::Frames;
use self::request::RequestCleaner;
use self::secrets::SecretFilter;
use self::session::Sessions;
#[cfg(feature = "demo")]
pub(crate) use self::session::fuzz_script_insertion;
use crate::access::{Decider, Decision, FrontendTokens, Policy};
use crate::config::{Config, Delivery};
use crate::events::{self, BodyBudget, Queue};
use crate::install::{Codes, InstallEndpoint, InstallRequest};
use crate::proxy::{Peer, Provenance, ProxyError, ResponseBody, Upload, Upstream, head};
use crate::services::Services;
use crate::store::WriterState;
use crate::telemetry::Exchange;
use crate::web::destination::Destination;
use crate::web::names;
use crate::web::reply::{self, Audience, Code, Refusal};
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
}

impl Gateway {
    pub(crate) fn new(process: Arc<ProcessState>, config: Arc<Config>) -> Result<Self, rustls::Error> {
        let services = process.services.clone();
        Ok(Self {
            decider: Decider::new(
                &config,
                process.frontend.clone(),
                services.rates.clone(),
                services.clock.clone(),
            ),
            backend: Upstream::for_backend(&config)?,
            cleaner: RequestCleaner::new(&config),
            secrets: SecretFilter::new(&config, services.metrics.secrets_removed.clone()),
            frames: Frames::new(&config),
            sessions: Sessions::new(&config),
            services,
            process,
            config,
        })
    }

    /// A request's whole path. The rare branches are boxed, so that every request's future stays small.
    pub(crate) async fn serve(
        &self,
        peer: &Peer,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        head::admit(request, &self.config.limits)?;
        let from = Provenance::of(peer, request.headers(), &self.config.server);
        request::note_origin(&from, request.headers(), exchange);
        let own_path = self.config.without_prefix(request.uri().path());
        if own_path == names::HEALTH_PATH {
            exchange.keep_out_of_log();
            return Ok(self.health());
        }
        self.limit_client(exchange.client)?;
        if let Some(step) = InstallEndpoint::at(&self.config.install, own_path) {
            exchange.explain(|| explanation::install_step(&step, &self.config.install));
            return Box::pin(self.serve_install(step, request, exchange.client)).await;
        }
        if let Some(script) = self.sessions.own_script(own_path, request) {
            return Ok(script.map(ResponseBody::Own));
        }
        let policy = self.decider.policy(request)?;
        if policy.route.access.is_for_wix() {
            return Box::pin(self.serve_wix(policy, &from, request, exchange)).await;
        }
        self.serve_app(policy, &from, request, exchange).await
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
        policy: Policy<'_>,
        from: &Provenance<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let destination = Destination::of(request.headers());
        let decided = self.decider.decide(policy, request, from.client(), exchange).await;
        self.sessions.warn_if_needed(policy, &decided, request, destination);
        let mut decision = decided?;

        let session = self.sessions.plan(self.decider.credentials.signer(), &decision, request, destination);
        if let Some(own_reply) = session.own_reply() {
            exchange.explain(|| explanation::STARTS_SESSION);
            return Ok(own_reply.map(ResponseBody::Own));
        }
        decision.fetch_token(&self.services.tokens).await?;

        let preflight = Preflight::of(request);
        self.cleaner.clean(request, from, exchange);
        session.prepare_request(request);
        let jar = self.config.cookies_per_site.then(|| Jar::open(&decision, request)).flatten();
        caching::prepare_request(&decision, request);
        let mut response = match (self.forward(policy, &decision, request, exchange).await, preflight) {
            (Err(refusal), Some(preflight)) if refusal.is_temporary() => return Ok(preflight.allow_once()),
            (Ok(response), _) if decision.only_cors_headers() => {
                return Ok(cors::only_cors_headers(response));
            }
            (forwarded, _) => forwarded?,
        };

        caching::prepare_reply(&decision, destination, response.headers_mut());
        self.frames.prepare_reply(policy, &decision, destination, response.headers_mut());
        let clock = &self.services.clock;
        match &jar {
            Some(jar) => jar.close(destination, clock.now(), response.headers_mut()),
            None => cookies::warn_if_lost(&decision, destination, response.headers()),
        }
        Ok(session.prepare_reply(response, jar.as_ref(), clock))
    }

    /// A webhook or a plugin call, whose body is its credential.
    async fn serve_wix(
        &self,
        policy: Policy<'_>,
        from: &Provenance<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let route = policy.route;
        let now = self.services.clock.now();
        let (call, body) =
            events::verify(&self.config, &self.process.body_budget, route, request, now).await?;
        let mut decision = self.decider.decide_call(policy, &call, exchange)?;
        self.cleaner.clean(request, from, exchange);

        if let Call::Webhook(webhook) = &call {
            events::observe(&self.services, webhook).await?;
            if route.delivery == Delivery::Queue {
                self.process.queue.accept(route, webhook, request, &body).await?;
            }
            if route.delivery != Delivery::Direct {
                exchange.explain(|| explanation::not_forwarded(route.delivery));
                return Ok(reply::json(StatusCode::OK, &json!({})).map(ResponseBody::Own));
            }
        }
        // A removed installation has no token, and a handler may need none.
        if let Err(error) = decision.fetch_token(&self.services.tokens).await {
            tracing::debug!(request_id = exchange.id(), "a call from Wix goes on without a token: {error}");
        }
        self.forward(policy, &decision, request, exchange).await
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

    /// Sends the request with the gateway's headers, and keeps their secrets out of the reply.
    async fn forward(
        &self,
        policy: Policy<'_>,
        decision: &Decision,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        exchange.explain(|| explanation::forwarded(policy, decision));
        decision.add_headers(&self.config, request.headers_mut());
        let sent = self.backend.send_within(request, policy.route.timeout).await;
        let response = sent.map_err(|error| self.report_failure(error, exchange))?;
        Ok(self.secrets.apply(decision.token(), response))
    }

    fn report_failure(&self, error: ProxyError, exchange: &Exchange) -> Refusal {
        if !error.is_clients_fault() {
            let backend = &self.config.backend.target;
            tracing::warn!(request_id = exchange.id(), "the backend at {backend} failed: {error}");
        }
        if matches!(error, ProxyError::Connect(_)) && self.backend.is_starting() {
            return Refusal::new(Code::BackendFailed, "The app has not begun to listen on the port in PORT.");
        }
        error.into()
    }
}
