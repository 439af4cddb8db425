//! What `wixgate run` does: it starts the server, and then the app if it was given a command.

use std::ffi::OsString;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use super::{Child, Port, Signals, loopback_port, watch_startup};
use crate::command::{Failure, Outcome, settings};
use crate::config::{BackendSource, Config};
use crate::proxy::Startup;
use crate::server::{Launch, Predecessor, Server};
use crate::telemetry::log;
use crate::types::clock::Clock;
use crate::types::secret::{Secret, hex, random};

/// Serves until a signal says to stop. `command` is the app's, and is empty if the app runs by itself.
pub(crate) async fn run(named: Option<&Path>, command: &[OsString]) -> Outcome {
    let mut signals = Signals::new()?;
    if command.is_empty() {
        let config = settings::load_with(named, BackendSource::Required)?;
        if let Some(server) = signals.unless_stopped(start_and_log(named, config)).await.transpose()? {
            signals.serve(server).await?;
        }
    } else if let Some((server, child)) =
        signals.unless_stopped(start_with_child(named, command)).await.transpose()?
    {
        signals.serve_with_child(server, child).await?;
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
    let predecessor = Predecessor::with_config(&config);
    let launch = Launch { file, config, clock: Clock::default(), listener: None };
    let server = Server::start_after(predecessor, launch).await?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let internal = server.internal_address().map(tracing::field::display);
    tracing::info!(version = %env!("CARGO_PKG_VERSION"), public = %server.address(), internal, %backend, "listening");
    Ok(server)
}

/// The gateway starts first, so that the app can use the internal listener from its first moment.
async fn start_with_child(named: Option<&Path>, command: &[OsString]) -> Outcome<(Server, Child)> {
    let free_port = Port::reserve(0)?;
    let key = hex(&random::<32>());
    let backend = BackendSource::Child { port: free_port.number(), key: Secret::new(&key) };
    let config = settings::load_with(named, backend)?;
    let store_keys = config.store.keys.clone();
    let backend_port = loopback_port(&config.backend.target);
    let startup = Startup::begin(&config.backend).map_err(Failure::of)?;
    let server = start_and_log(named, config).await?;

    let port = port_for_child(free_port, backend_port, server.predecessor()).await;
    let number = port.number();
    let variables = server.internal_address().map(|address| {
        [("WIXGATE_INTERNAL_URL", format!("http://{}", connectable(address))), ("WIXGATE_INTERNAL_KEY", key)]
    });
    match Child::start(command, port, variables.as_slice().as_flattened(), &store_keys) {
        Ok(child) => {
            tracing::info!(pid = child.id(), port = number, "started the app");
            tokio::task::spawn_local(watch_startup(startup, backend_port.unwrap_or(number)));
            Ok((server, child))
        }
        Err(error) => {
            server.skip_shutdown_delay();
            let _ = server.stop().await;
            tracing::error!("cannot run {:?}: {error}", command[0]);
            // These are a shell's statuses for the same two failures.
            Err(Failure::Exit(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
        }
    }
}

/// An app that obeys `PORT` must end up on the loopback port that `backend.url` names, if it names one.
async fn port_for_child(free: Port, named: Option<u16>, mut predecessor: Predecessor) -> Port {
    let Some(named) = named.filter(|named| *named != free.number()) else { return free };
    // The gateway that this one replaces may still be stopping its own app.
    let reserved = match predecessor.was_seen() {
        true => predecessor.wait_for(format!("the app's port {named}"), async || Port::reserve(named)).await,
        false => Port::reserve(named),
    };
    reserved.unwrap_or_else(|error| {
        tracing::warn!(
            port = named,
            "requests go to `backend.url`, but the app cannot be given its port: {error}"
        );
        free
    })
}

/// A listener on every interface is reached through loopback.
fn connectable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
