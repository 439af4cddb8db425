//! What `wixgate run` does: it starts the server, and then the app if it was given a command.

use std::ffi::OsString;
use std::future::pending;
use std::path::Path;
use std::time::Duration;

use rustix::process::getpid;
use tokio::net::UnixStream;

use super::startup::connectable;
use super::{App, Port, Signals, listeners};
use crate::command::{Failure, Outcome, settings};
use crate::config::{BackendSource, Config, Place};
use crate::server::{Launch, Predecessor, Server, StartError};
use crate::telemetry::log;
use crate::types::clock::Clock;
use crate::types::secret::{Secret, hex, random};

/// A start that takes this long may be waiting for another process.
const SLOW_START: Duration = Duration::from_millis(500);

/// Serves until a signal says to stop. `command` is the app's, and is empty if the app runs by itself.
pub(crate) async fn run(named: Option<&Path>, command: &[OsString]) -> Outcome {
    let mut signals = Signals::new()?;
    if command.is_empty() {
        let config = settings::load_with(named, BackendSource::Required)?;
        if let Some(server) = signals.unless_stopped(start_and_log(named, config)).await.transpose()? {
            signals.serve(server).await?;
        }
    } else if let Some((server, app, variables)) =
        signals.unless_stopped(prepare_with_child(named, command)).await.transpose()?
    {
        app.serve(signals, server, &variables).await?;
    }
    tracing::info!("stopped");
    Ok(())
}

async fn start_and_log(named: Option<&Path>, config: Config) -> Outcome<Server> {
    log::start(config.log.level, config.log.json)?;
    if config.source.without_file {
        tracing::info!("there is no config.toml, so the settings come from the environment");
    }
    let warnings = config.warnings();
    let backend = config.backend.target.to_string();
    let file = settings::file(named).into();
    let server = start(Launch { file, config, clock: Clock::default(), listener: None }).await?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let internal = server.internal_address().map(tracing::field::display);
    tracing::info!(version = %env!("CARGO_PKG_VERSION"), public = %server.address(), internal, %backend, "listening");
    Ok(server)
}

/// Starts the server, after any other that has its ports or its store. The wait and the refusal name that one.
async fn start(launch: Launch) -> Outcome<Server> {
    let config = launch.config.clone();
    let name_other_process = async {
        tokio::time::sleep(SLOW_START).await;
        if let Some(other) = other_process(&config).await {
            tracing::warn!("{other}");
        }
        pending().await
    };
    let started = tokio::select! {
        started = Server::start_after(Predecessor::with_config(&config), launch) => started,
        never = name_other_process => never,
    };
    match started {
        Err(error @ (StartError::Listen { .. } | StartError::Open(_))) => {
            let other = other_process(&config).await.map(|other| format!("; {other}"));
            Err(Failure::Failed(format!("{error}{}", other.unwrap_or_default())))
        }
        started => Ok(started?),
    }
}

/// Says which other process has this config's store or one of its ports.
async fn other_process(config: &Config) -> Option<String> {
    if let Place::Sled { path, .. } = &config.store.place
        && let Ok(socket) = UnixStream::connect(path.join("admin.sock")).await
        && let Some(id) = socket.peer_cred().ok().and_then(|peer| peer.pid())
        // The id is 0 for a process in another container.
        && ![0, getpid().as_raw_pid()].contains(&id)
    {
        return Some(format!("another gateway, process {id}, has the store"));
    }
    let internal = config.internal.as_ref().map(|internal| internal.listen);
    for port in std::iter::once(config.server.listen).chain(internal).map(|address| address.port()) {
        if let Some(owner) = listeners::owner_of(port).await {
            return Some(format!("{owner} listens on port {port}"));
        }
    }
    None
}

/// Does all that comes before the app's start, and returns the variables for it. The gateway starts first,
/// so that the app can use the internal listener from its first moment.
async fn prepare_with_child(
    named: Option<&Path>,
    command: &[OsString],
) -> Outcome<(Server, App, Vec<(String, String)>)> {
    let free_port = Port::reserve(0)?;
    let key = hex(&random::<32>());
    let backend = BackendSource::Child { port: free_port.number(), key: Secret::new(&key) };
    let config = settings::load_with(named, backend)?;
    let mut app = App::new(command, &config, free_port)?;
    let server = start_and_log(named, config).await?;
    if let Err(failure) = app.take_address(server.predecessor()).await {
        server.skip_shutdown_delay();
        let _ = server.stop().await;
        return Err(failure);
    }
    let mut variables = Vec::new();
    if let Some(address) = server.internal_address() {
        variables.push(("WIXGATE_INTERNAL_URL".into(), format!("http://{}", connectable(address))));
        variables.push(("WIXGATE_INTERNAL_KEY".into(), key));
    }
    Ok((server, app, variables))
}
