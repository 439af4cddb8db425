//! The public listener's pipeline: route, identify, limit, token, forward. Uses install, events,
//! access, the services and what is below them.
//!
//! [`Gateway::serve`] is a request's whole path. The server turns its refusal into a reply, and the
//! [`Exchange`] logs itself when the reply has been sent.

mod frames;
mod from_wix;
mod rewrite;

use std::hint::cold_path;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use http::{Method, Request, Response, StatusCode};

use self::frames::Frames;
use crate::access::{Admission, Caller, Credentials, FrontendTokens, Routes, is_preflight};
use crate::config::{Access, Config, Route};
use crate::events::{Queue, Room};
use crate::install::{Codes, Step, Visit};
use crate::proxy::{Download, Peer, Provenance, ProxyError, Screen, Upload, Upstream, head};
use crate::services::Services;
use crate::telemetry::Exchange;
use crate::web::names;
use crate::web::reply::{self, Audience, Refusal};

pub(crate) type Reply = Result<Response<Download>, Refusal>;

/// What all workers' gateways have in common, across reloads.
pub(crate) struct Shared {
    pub services: Arc<Services>,
    pub codes: Codes,
    frontend: Arc<FrontendTokens>,
    queue: Queue,
    room: Room,
    warned_of_frames: AtomicBool,
}

impl Shared {
    pub(crate) fn new(services: Arc<Services>) -> Arc<Self> {
        Arc::new(Self {
            codes: Codes::new(services.clone()),
            frontend: FrontendTokens::new(services.clone()),
            queue: Queue::new(services.clone()),
            room: Room::default(),
            warned_of_frames: AtomicBool::new(false),
            services,
        })
    }
}

/// One worker's gateway, under one config. A request keeps the one that it began with.
pub(crate) struct Gateway {
    pub config: Arc<Config>,
    pub services: Arc<Services>,
    shared: Arc<Shared>,
    routes: Routes,
    credentials: Credentials,
    backend: Rc<Upstream>,
    trailer_screen: Screen,
    frames: Frames,
}

impl Gateway {
    pub(crate) fn new(shared: Arc<Shared>, config: Arc<Config>) -> Result<Self, rustls::Error> {
        Ok(Self {
            routes: Routes::new(&config),
            credentials: Credentials::new(config.clone(), shared.frontend.clone()),
            backend: Upstream::new(&config.backend, &config.limits)?,
            trailer_screen: rewrite::trailer_screen(config.clone()),
            frames: Frames::new(&config),
            services: shared.services.clone(),
            shared,
            config,
        })
    }

    pub(crate) async fn serve(
        &self,
        peer: &Peer,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        head::admit(request, &self.config.limits)?;
        let from = Provenance::of(peer, request.headers(), &self.config.server.trusted_proxies);
        rewrite::note_origin(&from, request.headers(), exchange);
        if request.uri().path() == names::HEALTH_PATH {
            return Ok(health(exchange));
        }
        self.limit_client(exchange.client)?;
        if let Some(step) = Step::at(&self.config.install, request.uri().path()) {
            cold_path();
            return Box::pin(self.install(step, request, exchange.client)).await;
        }

        let route = self.route(request)?;
        if route.access.is_for_wix() && !is_preflight(request) {
            cold_path();
            return Box::pin(self.serve_wix(route, &from, request, exchange)).await;
        }
        let admission = self.admit(route, request, exchange).await?;
        let framed = admission.caller().is_some() && Frames::may_be_framed(request.headers());

        self.rewrite(request, &from, exchange);
        admission.stamp(&self.config, request.headers_mut());
        drop(admission);
        let mut response = self.backend.send(request).await.map_err(|error| self.failed(error, exchange))?;
        self.frames.review(route, framed, response.headers_mut(), &self.shared.warned_of_frames);
        Ok(response)
    }

    /// The one place where a refusal becomes a reply.
    pub(crate) fn refuse(
        &self,
        refusal: &Refusal,
        audience: &Audience,
        exchange: &mut Exchange,
    ) -> Response<Download> {
        tracing::debug!(request_id = exchange.id(), error = refusal.code.name(), "{}", refusal.message);
        exchange.refusal = Some(refusal.code);
        refusal.respond(audience, exchange.id()).map(Download::Own)
    }

    pub(crate) fn limit_client(&self, client: IpAddr) -> Result<(), Refusal> {
        self.services
            .rates
            .client(client)
            .map_err(|wait| Refusal::rate_limited("This client is over limits.per_client.", wait))
    }

    pub(crate) fn route<B>(&self, request: &Request<B>) -> Result<&Route, Refusal> {
        // A backend would echo the token to the caller.
        if request.method() == Method::TRACE {
            return Err(head::not_forwarded());
        }
        self.routes.find(request.uri().path())
    }

    /// The decision on a request to any route but Wix's own. Forward-auth makes it too.
    pub(crate) async fn admit<B>(
        &self,
        route: &Route,
        request: &Request<B>,
        exchange: &mut Exchange,
    ) -> Result<Admission, Refusal> {
        if is_preflight(request) {
            return Ok(Admission::default());
        }
        let caller = self
            .credentials
            .identify(route.access, request, exchange.client, self.services.clock.now())
            .await?;
        let mut admission = self.judge(route.access, caller, exchange)?;
        admission.take_token(&self.services.tokens).await?;
        Ok(admission)
    }

    /// The role check and the installation's rate limit. A caller who fails the first spends nothing.
    fn judge(
        &self,
        access: Access,
        caller: Option<Arc<Caller>>,
        exchange: &mut Exchange,
    ) -> Result<Admission, Refusal> {
        exchange.instance = caller.as_ref().and_then(|caller| caller.instance());
        exchange.role = caller.as_ref().map(|caller| caller.role());
        let admission = Admission::judge(access, caller)?;
        let allowed = exchange.instance.map_or(Ok(()), |id| self.services.rates.instance(id));
        allowed
            .map_err(|wait| Refusal::rate_limited("This installation is over limits.per_instance.", wait))?;
        Ok(admission)
    }

    #[cold]
    fn failed(&self, error: ProxyError, exchange: &Exchange) -> Refusal {
        if !error.is_clients_fault() {
            tracing::warn!(
                request_id = exchange.id(),
                "the backend at {} failed: {error}",
                self.config.backend.target
            );
        }
        error.into()
    }

    async fn install(&self, step: Step, request: &mut Request<Upload>, client: IpAddr) -> Reply {
        let request = std::mem::take(request).map(drop);
        let Self { config, services, credentials, shared, .. } = self;
        let visit = Visit { config, services, credentials, codes: &shared.codes, request: &request, client };
        Ok(visit.answer(step).await?.map(Download::Own))
    }
}

#[cold]
fn health(exchange: &mut Exchange) -> Response<Download> {
    exchange.keep_out_of_log();
    reply::json(StatusCode::OK, &serde_json::json!({"status": "ok"})).map(Download::Own)
}
