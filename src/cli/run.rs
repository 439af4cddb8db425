//! `wixgate run`.

#[allow(dead_code)]
pub(super) mod child;
#[allow(dead_code)]
mod signals;

use std::path::Path;

pub(super) use self::signals::Signals;
use super::{Failure, Outcome, settings};
use crate::config::BackendSource;
use crate::server::{Launch, Server, StartError};
use crate::telemetry::log;
use crate::types::clock::Clock;

#[derive(clap::Args)]
pub(super) struct Options {}

pub(super) async fn run(named: Option<&Path>, _: Options) -> Outcome {
    let (file, config) = (settings::file(named), settings::load_with(named, BackendSource::Required)?);
    let signals = Signals::new()?;
    log::start(config.log.level, config.log.json)?;
    let (warnings, backend) = (config.warnings(), config.backend.target.to_string());
    let server = start(Launch { file: file.into(), config, clock: Clock::default(), listener: None }).await?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let internal = server.internal_address().map(tracing::field::display);
    tracing::info!(version = %env!("CARGO_PKG_VERSION"), public = %server.address(), internal, %backend, "listening");
    signals.serve(server).await?;
    tracing::info!("stopped");
    Ok(())
}

pub(super) async fn start(launch: Launch) -> Outcome<Server> {
    Server::start(launch).await.map_err(|error| match error {
        StartError::Certificate(_) => Failure::Usage(error.to_string()),
        _ => Failure::of(error),
    })
}
