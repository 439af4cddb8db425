//! `wixgate run`.

use std::io;
use std::path::Path;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{Failure, Outcome, settings};
use crate::server::{Launch, Server, StartError};
use crate::telemetry::log;
use crate::types::clock::Clock;

#[derive(clap::Args)]
pub(super) struct Options {}

pub(super) async fn run(named: Option<&Path>, _: Options) -> Outcome {
    let (file, config) = (settings::file(named), settings::load(named)?);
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

/// Caught from before the server starts, so that none of them can kill it half-way.
pub(super) struct Signals {
    hang_up: Signal,
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            hang_up: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    /// Serves until told to stop, then drains. Ctrl-C during the drain cuts it short.
    pub(super) async fn serve(mut self, server: Server) -> Outcome {
        loop {
            tokio::select! {
                // The server logs what came of it.
                _ = self.hang_up.recv() => drop(server.reload().await),
                _ = self.interrupt.recv() => break,
                _ = self.terminate.recv() => break,
            }
        }
        tokio::select! {
            stopped = server.stop() => stopped.map_err(Failure::Failed),
            _ = self.interrupt.recv() => Err(Failure::of("interrupted while draining")),
        }
    }
}
