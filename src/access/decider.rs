//! Deciding on a request to the public listener, or on one that forward-auth asks about.

use std::sync::Arc;

use http::{Method, Request};
use hyper::body::Body;

use super::caller::Caller;
use super::credentials::{Carrier, Credential, Credentials};
use super::decision::Decision;
use super::frontend::FrontendTokens;
use super::preflight::is_preflight;
use super::routes::{Policy, Routes};
use crate::config::Config;
use crate::limits::rate::Rates;
use crate::proxy::{ClientAddress, head};
use crate::sites::{Sites, Waiter, WorkerSites};
use crate::telemetry::Exchange;
use crate::types::clock::Clock;
use crate::web::destination::Destination;
use crate::web::reply::Refusal;
use crate::wix::jwt;

/// One worker's routes and credential checks, under one config.
pub(crate) struct Decider {
    pub credentials: Credentials,
    routes: Routes,
    /// `None` if `sites.lookup` is off.
    sites: Option<WorkerSites>,
    rates: Arc<Rates>,
    clock: Clock,
}

impl Decider {
    pub(crate) fn new(
        config: &Arc<Config>,
        frontend: Arc<FrontendTokens>,
        sites: &Arc<Sites>,
        rates: Arc<Rates>,
        clock: Clock,
    ) -> Self {
        Self {
            credentials: Credentials::new(config.clone(), frontend),
            routes: Routes::new(config),
            sites: WorkerSites::new(sites, config),
            rates,
            clock,
        }
    }

    /// What the request's path asks of a caller.
    pub(crate) fn policy<B>(&self, request: &Request<B>) -> Result<Policy<'_>, Refusal> {
        // A backend would echo the token to the caller.
        if request.method() == Method::TRACE {
            return Err(head::not_forwarded());
        }
        self.routes.find(request.uri().path())
    }

    /// The decision on any route but a webhook's or a plugin's. Call [`Decision::check_plan`] before the
    /// request goes on.
    pub(crate) async fn decide(
        &self,
        policy: Policy<'_>,
        request: &Request<impl Body>,
        destination: Destination,
        client: ClientAddress,
        exchange: &mut Exchange,
    ) -> Result<Decision, Refusal> {
        if is_preflight(request) {
            return Ok(Decision::for_preflight(policy));
        }
        let now = self.clock.now();
        let credential = self.credentials.find(policy.access, request, destination, client, now).await?;
        let mut decision = self.admit(policy, credential, destination, exchange)?;
        self.fetch_site(&mut decision, Waiter::Client).await;
        Ok(decision)
    }

    /// The decision on a webhook or a plugin call, whose credential is its body.
    pub(crate) async fn decide_call(
        &self,
        policy: Policy<'_>,
        call: &jwt::Call,
        exchange: &mut Exchange,
    ) -> Result<Decision, Refusal> {
        let credential = Credential { caller: Caller::of_call(call), carrier: Carrier::Body };
        let mut decision = self.admit(policy, Some(credential), Destination::Data, exchange)?;
        // A webhook needs no plan. Its site is looked up only once the gateway has acted on the event.
        if !matches!(call, jwt::Call::Webhook(_)) {
            self.fetch_site(&mut decision, Waiter::Wix).await;
            decision.check_plan(&self.credentials.config)?;
        }
        Ok(decision)
    }

    /// Adds what Wix says of the caller's site to the decision, if the lookup is on.
    pub(crate) async fn fetch_site(&self, decision: &mut Decision, waiter: Waiter) {
        if let Some(sites) = &self.sites {
            decision.fetch_site(sites, waiter).await;
        }
    }

    /// Checks the role, and then the installation's rate limit. A caller with too low a role spends none of that limit.
    fn admit(
        &self,
        policy: Policy<'_>,
        credential: Option<Credential>,
        destination: Destination,
        exchange: &mut Exchange,
    ) -> Result<Decision, Refusal> {
        if let Some(Credential { caller, .. }) = &credential {
            (exchange.instance, exchange.role) = (caller.instance(), Some(caller.role()));
        }
        let decision = Decision::new(policy, credential, destination)?;
        if let Some((id, role)) = exchange.instance.zip(exchange.role) {
            let over = |wait| Refusal::rate_limited("This installation is over limits.per_instance.", wait);
            self.rates.instance(id, role).map_err(over)?;
        }
        Ok(decision)
    }
}
