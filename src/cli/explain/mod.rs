//! `wixgate explain`: what the gateway would decide about one request, and why.
//!
//! The decision is made by the same code as in `run`. The store is not opened, the backend is not
//! called, and Wix is asked only with `--online`.

mod credentials;
mod report;
mod request;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use http::Request;

use self::report::Report;
use crate::access::{Decider, Decision, FrontendTokens, Kind, Policy};
use crate::command::{Failure, Outcome, settings};
use crate::config::{self, Access, Config};
use crate::events::{self, BodyBudget};
use crate::install::InstallEndpoint;
use crate::limits::rate::Rates;
use crate::proxy::{ClientAddress, Peer, Provenance, Upload, head};
use crate::telemetry::{Exchange, Listener, Metrics, Recorder};
use crate::types::clock::Clock;
use crate::web::reply::Refusal;
use crate::web::{names, query};
use crate::wix;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the request would pass, and 1 if it would be refused or only Wix can tell."
)]
pub(super) struct Options {
    /// The request's URL, or its path and query, in quotes. `-` reads it from standard input
    url: String,
    /// A request header, as 'Name: value'. May be repeated
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<String>,
    /// A file with the body of a webhook or a plugin call. `-` reads standard input
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// The request's method [default: GET, or POST with --body]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// The address that the connection comes from, for access.tag_networks and server.trusted_proxies
    #[arg(long, value_name = "ADDRESS", default_value = "203.0.113.1")]
    client: IpAddr,
    /// Ask Wix about any Wix access token in the request, as the running gateway would
    #[arg(long)]
    online: bool,
    /// Use the local secrets and the simulator of `wixgate dev`, in place of the config's own
    #[cfg(feature = "demo")]
    #[arg(long)]
    dev: bool,
}

pub(super) async fn explain(named: Option<&Path>, options: Options) -> Outcome {
    let config = Arc::new(load_config(named, &options)?);
    let request::Described { mut request, body, origin } = request::describe(&options)?;
    let mut explainer = Explainer::new(config, &options, &request)?;
    explainer.report.request(&request, origin.as_deref());
    let passes = explainer.explain(&mut request, body.as_deref()).await;
    let passes = passes.unwrap_or_else(|refusal| {
        explainer.report.refusal(&refusal);
        false
    });
    explainer.report.print()?;
    if passes { Ok(()) } else { Err(Failure::Exit(1)) }
}

#[cfg(feature = "demo")]
fn load_config(named: Option<&Path>, options: &Options) -> Outcome<Config> {
    if options.dev {
        return crate::dev::project::load_config(named);
    }
    if crate::dev::project::load_config(named).is_ok() {
        note!("note: this uses the config's own secrets; for a URL from `wixgate dev`, add --dev");
    }
    settings::load(named)
}

#[cfg(not(feature = "demo"))]
fn load_config(named: Option<&Path>, _: &Options) -> Outcome<Config> {
    settings::load(named)
}

/// The parts of a gateway that decide, and the report on what they find.
struct Explainer {
    config: Arc<Config>,
    clock: Clock,
    decider: Rc<Decider>,
    /// `None` without `--online`.
    wix: Option<Arc<wix::Client>>,
    client: ClientAddress,
    exchange: Box<Exchange>,
    report: Report,
}

impl Explainer {
    fn new(config: Arc<Config>, options: &Options, request: &Request<Upload>) -> Outcome<Self> {
        let clock = Clock::default();
        let metrics = Arc::new(Metrics::new());
        let (_, live) = tokio::sync::watch::channel(config.clone());
        let rates = Arc::new(Rates::new(&config.limits, clock.clone()));
        let wix = wix::Client::new(live, clock.clone(), metrics.clone()).map_err(Failure::of)?;
        let wix = Arc::new(wix);
        let frontend =
            FrontendTokens::new(&config, wix.clone(), None, rates.clone(), clock.clone(), &metrics);
        let peer = Peer::new(options.client, config.server.public_url.tls);
        let recorder = Recorder::new(&metrics, config::Log { access: false, ..config.log });
        Ok(Self {
            decider: Decider::new(&config, frontend, rates, clock.clone()).into(),
            wix: options.online.then_some(wix),
            client: Provenance::of(&peer, request.headers(), &config.server).client(),
            exchange: recorder.begin(Listener::Public, options.client, request),
            report: Report::new(config.clone()),
            config,
            clock,
        })
    }

    /// Takes the steps of `Gateway::serve` as far as the decision. Returns whether the request passes.
    async fn explain(&mut self, request: &mut Request<Upload>, body: Option<&[u8]>) -> Result<bool, Refusal> {
        let host = self.config.server.public_url.authority.as_str().parse().ok();
        if let (false, Some(host)) = (request.headers().contains_key(http::header::HOST), host) {
            request.headers_mut().insert(http::header::HOST, host);
        }
        head::admit(request, &self.config.limits)?;
        let decider = self.decider.clone();
        let path = self.config.without_prefix(request.uri().path());
        if path == names::HEALTH_PATH {
            self.report.own_path(None);
            self.report.answered_by_gateway(None);
            return Ok(true);
        }
        if let Some(step) = InstallEndpoint::at(&self.config.install, path) {
            return self.explain_install(step, request).map(|()| true);
        }
        let policy = decider.policy(request)?;
        self.report.route(policy);
        let needs_wix = self.list_credentials(request, body).await;
        if needs_wix && matches!(policy.route.access, Access::Optional | Access::AtLeast(_)) {
            self.report.only_wix_can_tell();
            return Ok(false);
        }
        let decision = self.decide(policy, request).await?;
        self.report.decision(policy, &decision);
        Ok(true)
    }

    /// Checks what an install's URL itself must prove. What Wix would say of its code is not known here.
    fn explain_install(&mut self, step: InstallEndpoint, request: &Request<Upload>) -> Result<(), Refusal> {
        let checks = &self.decider.credentials;
        let now = self.clock.now();
        let query = request.uri().query().unwrap_or_default();
        let step = step.by_query(&self.config.install, checks.signer(), query);
        self.report.own_path(Some(step));
        match step {
            InstallEndpoint::Begin => {}
            InstallEndpoint::Callback => {
                drop(checks.signer().read_state(&query::first(query, "state").unwrap_or_default(), now)?)
            }
            InstallEndpoint::Done => drop(checks.find_sign_up(request, now)?),
        }
        self.report.answered_by_gateway(Some(step));
        Ok(())
    }

    /// Returns whether there is a token that only Wix can check, and Wix may not be asked.
    async fn list_credentials(&mut self, request: &Request<Upload>, body: Option<&[u8]>) -> bool {
        let checks = &self.decider.credentials;
        let now = self.clock.now();
        let mut needs_wix = false;
        for candidate in checks.candidates(request) {
            let (fields, verdict) = match (&candidate.kind, &self.wix) {
                (Kind::WixToken(_), None) => (Vec::new(), None),
                (kind, wix) => (
                    credentials::fields(&self.config.app, kind, wix.as_deref()).await,
                    Some(checks.judge(&candidate, self.client, now).await),
                ),
            };
            needs_wix |= verdict.is_none();
            let verdict = credentials::verdict(&candidate, verdict, now);
            self.report.credential(credentials::title(&candidate), fields, verdict);
        }
        if let Some((title, fields, verdict)) =
            credentials::jwt(&self.config.app, request.headers(), body, now)
        {
            self.report.credential(title, fields, verdict);
        }
        self.report.end_credentials();
        needs_wix
    }

    async fn decide(
        &mut self,
        policy: Policy<'_>,
        request: &mut Request<Upload>,
    ) -> Result<Decision, Refusal> {
        if !policy.route.access.is_for_wix() {
            return self.decider.decide(policy, request, self.client, &mut self.exchange).await;
        }
        let budget = BodyBudget::default();
        let now = self.clock.now();
        let (call, _) = events::verify(&self.config, &budget, policy.route, request, now).await?;
        self.decider.decide_call(policy, &call, &mut self.exchange)
    }
}
