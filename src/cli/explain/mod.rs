//! `wixgate explain`: what the gateway would decide about one request, and why.
//!
//! It builds a real [`Gateway`] and calls [`Gateway::decide`], as `run` does, so it has no rule of its
//! own. That gateway's store is empty and in memory, it never calls the backend, and it calls Wix only
//! with `--online`, and then only to read.

mod args;
mod credentials;
mod report;
mod request;

use std::path::Path;
use std::sync::Arc;

use http::Request;

pub(super) use self::args::Options;
use self::report::Report;
use crate::command::{Failure, Outcome, settings};
use crate::config::{self, Config};
use crate::gateway::{Action, Gateway, ProcessState};
use crate::proxy::{Peer, Upload};
use crate::services::Services;
use crate::telemetry::{Exchange, Listener, Recorder};
use crate::web::reply::{Code, Refusal};
use crate::wix::AllowedCalls;

pub(super) async fn explain(named: Option<&Path>, options: Options) -> Outcome {
    let mut config = load_config(named, &options)?;
    // Without Wix, a route's `plans` goes by the signed instance, as in an outage.
    config.sites.lookup &= options.online;
    let config = Arc::new(config);
    let request::Described { mut request, body, origin } = request::describe(&config, &options)?;
    let allowed = if options.online { AllowedCalls::Reads } else { AllowedCalls::None };
    let services = Services::for_dry_run(config.clone(), allowed).map_err(Failure::of)?;
    let gateway = Gateway::new(ProcessState::new(services.clone()), config.clone()).map_err(Failure::of)?;
    let peer = Peer::new(options.client, config.server.public_url.tls);
    let recorder = Recorder::new(&services.metrics, config::Log { access: false, ..config.log });
    let mut exchange = recorder.begin(Listener::Public, options.client, &request);

    let mut report = Report::new(config.clone());
    report.request(&request, origin.as_deref());
    let decided = gateway.decide(&peer, &mut request, &mut exchange).await;
    let lacks_plan =
        !options.online && decided.as_ref().is_err_and(|refusal| refusal.code == Code::WixUnavailable);
    let needs_wix = lacks_plan || services.wix.has_skipped_a_call();
    if !decided.as_ref().is_ok_and(Action::is_for_own_path)
        && let Ok(policy) = gateway.decider.policy(&request)
    {
        report.route(policy);
        report
            .credentials(credentials::list(&gateway, &peer, &request, body.as_deref(), options.online).await);
    }
    let passes = if needs_wix {
        report.only_wix_can_tell();
        false
    } else {
        let reported =
            async { report_action(&mut report, &gateway, decided?, &mut request, &mut exchange).await };
        reported.await.map_err(|refusal| report.refusal(&refusal)).is_ok()
    };
    report.print()?;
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

/// A request that would be forwarded goes no further. One that the gateway answers itself is answered.
async fn report_action(
    report: &mut Report,
    gateway: &Gateway,
    mut action: Action<'_>,
    request: &mut Request<Upload>,
    exchange: &mut Exchange,
) -> Result<(), Refusal> {
    match action {
        Action::ServeApp(app) => report.decision(app.policy, &app.decision),
        Action::ServeWix(call) => report.decision(call.policy, &call.decision),
        Action::ReportHealth | Action::Install(_) | Action::SendScript(_) | Action::StartSession(_) => {
            let description = action.describe();
            match gateway.carry_out(&mut action, request, exchange).await {
                Err(_) if gateway.services.wix.has_skipped_a_call() => report.install_depends_on_wix(),
                reply => report.answered_by_gateway(description, reply?.status()),
            }
        }
    }
    Ok(())
}
