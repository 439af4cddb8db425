//! `wixgate demo`: the simulator, a sample backend and the real gateway, on loopback.
//!
//! The simulator is on 127.0.0.1 and the gateway on localhost, which a browser takes for two sites,
//! as it would Wix and an app.

mod client;
mod parts;
mod sample;
mod tour;

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;

use self::parts::Parts;
use super::project::simulator::{bind_gateway, list_requests, register};
use crate::child::Signals;
use crate::command::output::{quoted, table};
use crate::command::{Failure, Outcome};
use crate::config::{Config, Flow, Source};
use crate::dev::sim::{self, Sim};
use crate::server::{Launch, Server};
use crate::telemetry::log;
use crate::types::clock::Clock;

/// The same in every run, so that an app under development can keep them in its own settings.
/// They open nothing but the simulator.
const APP_ID: &str = "d3300000-0000-4000-8000-000000000001";
const APP_SECRET: &str = "wixgate-demo-secret";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Exit after the walk-through, with status 1 if a step failed
    #[arg(long)]
    once: bool,
    /// Put your own app behind the gateway, in place of the sample
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// Your app's page that the simulated dashboard frames
    #[arg(long, value_name = "PATH", requires = "backend")]
    dashboard_path: Option<String>,
    /// Your app's webhook handler [default: the gateway takes the events alone]
    #[arg(long, value_name = "PATH", requires = "backend")]
    webhook_path: Option<String>,
    /// How the app is installed
    #[arg(long, value_enum, default_value = "legacy")]
    flow: Flow,
    /// Where an install ends: close-window, dashboard, or a sign-up page (the sample has /signup)
    #[arg(long, value_name = "WHERE")]
    then: Option<String>,
    /// The gateway's port; the simulator takes the next. A free one stands in for a busy one, or for 0
    #[arg(long, default_value_t = 8480)]
    port: u16,
}

pub(crate) async fn demo(named_config: Option<&Path>, options: Options) -> Outcome {
    if named_config.is_some() {
        let advice =
            "the demo makes its own config; run yours against the simulator with `wixgate dev --config FILE`";
        return Err(Failure::Usage(advice.into()));
    }
    let signals = Signals::new()?;
    let listener = bind_gateway(options.port).or_else(|_| bind_gateway(0))?;
    let sim = simulator(if options.port == 0 { 0 } else { options.port.wrapping_add(1) }).await?;
    let sample = if options.backend.is_none() { Some(sample::Sample::start(sim.url()).await?) } else { None };

    let directory = tempfile::Builder::new().prefix("wixgate-demo-").tempdir()?;
    let file = directory.path().join("config.toml");
    let own_page = options.dashboard_path.as_deref().unwrap_or("/");
    let (backend, dashboard, webhooks) = match &sample {
        Some(sample) => (sample.url.as_str(), "/dashboard", Some("/webhooks")),
        None => (options.backend.as_deref().unwrap_or_default(), own_page, options.webhook_path.as_deref()),
    };
    let webhook_path = webhooks.unwrap_or("/_wix/webhook");
    let text = format!(
        include_str!("config.toml"),
        app_id = APP_ID,
        app_secret = APP_SECRET,
        public_key = quoted(sim.public_key_pem()),
        port = listener.local_addr()?.port(),
        backend = quoted(backend),
        flow = options.flow.name(),
        then = options.then.as_deref().map(|then| format!("then = {}", quoted(then))).unwrap_or_default(),
        wix = sim.url(),
        webhook_path = quoted(webhook_path),
        delivery = if webhooks.is_some() { "direct" } else { "none" },
        routes = if sample.is_some() { sample::ROUTES } else { "" },
    );
    std::fs::write(&file, text)?;
    let source = Source { page_script: Some(sim::PAGE_SCRIPT), ..Source::default() };
    let config = Config::load_from(&file, source).map_err(|error| {
        Failure::Usage(format!("--backend, --then or a path is not valid. With them, {error}"))
    })?;
    register(&sim, &config, Some(dashboard));
    list_requests(&sim);

    let page = if sample.is_some() { "/api/site" } else { own_page }.to_owned();
    let parts = Parts { sim, config: config.clone(), page, sample };
    let server = Server::start(Launch {
        file: file.clone(),
        config,
        clock: Clock::default(),
        listener: Some(listener),
    })
    .await?;
    let site = parts.sim.new_site();
    let outcome = tour::run(&parts, &site).await;
    match outcome {
        Err(Failure::Failed(problem)) if !options.once => note!("A step failed: {problem}"),
        _ if options.once || outcome.is_err() => {
            return server.stop().await.map_err(Failure::Failed).and(outcome);
        }
        _ => {}
    }

    parts.sim.new_site();
    log::start(parts.config.log.level, false)?;
    print_addresses(&parts, &site, &file)?;
    signals.serve(server).await
}

fn print_addresses(parts: &Parts, site: &str, file: &Path) -> Outcome {
    let Parts { sim, config, page, .. } = parts;
    say!("\nStill serving; Ctrl-C stops it and deletes the store.\n")?;
    let rows = [
        ("Click through", format!("{}/", sim.url())),
        ("Gateway", config.public("")),
        ("Wix's API", format!("{} (app id {APP_ID}, secret {APP_SECRET})", sim.url())),
        ("Installations", format!("wixgate installs list --config {}", file.display())),
    ];
    table(&rows.map(|(label, value)| vec![format!("  {label}"), value]), 0)?;
    say!(
        "\nOr paste this:\n\n  curl '{}?instance={}'\n",
        config.public(page),
        sim.signed_instance(site, sim::Role::Owner)
    )
}

async fn simulator(wanted: u16) -> io::Result<Sim> {
    let on = |port| {
        let bind = (Ipv4Addr::LOCALHOST, port).into();
        Sim::start(sim::Options {
            bind,
            app_id: APP_ID.into(),
            app_secret: APP_SECRET.into(),
            list_calls: true,
            ..Default::default()
        })
    };
    match on(wanted).await {
        Err(_) => on(0).await,
        started => started,
    }
}
