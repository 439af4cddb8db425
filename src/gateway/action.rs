//! Deciding what to do with a request. This writes nothing and sends nothing to the backend, so
//! `wixgate explain` runs it too. A check that is added here, or in `access`, holds for both.

use bytes::Bytes;
use http::{Request, Response};

use super::session::Plan;
use super::{Gateway, request};
use crate::access::{Decision, Policy};
use crate::events;
use crate::install::InstallEndpoint;
use crate::proxy::{Peer, Provenance, Upload, head};
use crate::telemetry::Exchange;
use crate::web::destination::Destination;
use crate::web::names;
use crate::web::reply::Refusal;
use crate::wix::jwt::Call;

/// What the gateway is to do with a request that it has not refused.
pub(crate) enum Action<'g> {
    ReportHealth,
    Install(InstallEndpoint),
    SendScript(Response<Bytes>),
    /// The reply has the browser come back with the session in its URL.
    StartSession(Response<Bytes>),
    ServeApp(AppRequest<'g>),
    ServeWix(Box<WixCall<'g>>),
}

/// An admitted request to one of the app's pages or APIs.
pub(crate) struct AppRequest<'g> {
    pub policy: Policy<'g>,
    pub decision: Decision,
    pub(super) from: Provenance<'g>,
    pub(super) destination: Destination,
    pub(super) session: Plan<'g>,
}

/// A verified webhook or plugin call.
pub(crate) struct WixCall<'g> {
    pub policy: Policy<'g>,
    pub decision: Decision,
    pub(super) from: Provenance<'g>,
    pub(super) call: Call,
    pub(super) body: Bytes,
}

impl Gateway {
    pub(crate) async fn decide<'g>(
        &'g self,
        peer: &'g Peer,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Result<Action<'g>, Refusal> {
        head::admit(request, &self.config.limits)?;
        let from = Provenance::of(peer, request.headers(), &self.config.server);
        request::note_origin(&from, request.headers(), exchange);
        let own_path = self.config.without_prefix(request.uri().path());
        if own_path == names::HEALTH_PATH {
            exchange.keep_out_of_log();
            return Ok(Action::ReportHealth);
        }
        self.limit_client(exchange.client)?;
        let signer = self.decider.credentials.signer();
        if let Some(step) = InstallEndpoint::at(&self.config.install, own_path) {
            let query = request.uri().query().unwrap_or_default();
            return Ok(Action::Install(step.by_query(&self.config.install, signer, query)));
        }
        let simulator_script = || self.simulation.as_ref()?.own_script(own_path);
        if let Some(script) = self.sessions.own_script(own_path, request).or_else(simulator_script) {
            return Ok(Action::SendScript(script));
        }
        let destination = Destination::of(request.headers());
        if let Some(redirect) = self.sessions.recover_session(request, destination) {
            return Ok(Action::StartSession(redirect));
        }

        let policy = self.decider.policy(request)?;
        if policy.access.is_for_wix() {
            let now = self.services.clock.now();
            // Boxed, so that the future of every other request stays small.
            let verify =
                Box::pin(events::verify(&self.config, &self.process.body_budget, policy, request, now));
            let (call, body) = verify.await?;
            let decision = Box::pin(self.decider.decide_call(policy, &call, exchange)).await?;
            return Ok(Action::ServeWix(Box::new(WixCall { policy, decision, from, call, body })));
        }
        let decided = self.decider.decide(policy, request, destination, from.client(), exchange).await;
        self.sessions.warn_if_needed(policy, &decided, request, destination);
        let decision = decided?;
        let session = self.sessions.plan(signer, &decision, request, destination);
        if let Some(reply) = session.own_reply() {
            return Ok(Action::StartSession(reply));
        }
        // Only now, so that the refusal's URL has the session, and can be loaded again after a purchase.
        decision.check_plan(&self.config)?;
        Ok(Action::ServeApp(AppRequest { policy, decision, from, destination, session }))
    }
}

impl Action<'_> {
    /// Whether the path is one of the gateway's own, to which no route applies.
    pub(crate) fn is_for_own_path(&self) -> bool {
        matches!(self, Self::ReportHealth | Self::Install(_) | Self::SendScript(_))
    }
}
