//! Listeners, TLS, workers, connection limits, reload and shutdown. Builds everything below it.
//!
//! One `control` thread accepts connections, and runs refreshes, jobs and periodic work. Each `worker`
//! thread serves the connections that it is handed, with a backend pool and caches of its own.
//!
//! A connection passes through these files in order: `accept`, `workers`, `connection`, then `http1` or
//! `http2`. Each of its requests then goes to `client`, which calls the gateway.

mod accept;
mod acme;
mod activity;
mod background;
mod client;
mod connection;
mod control;
mod counts;
mod error;
mod files;
mod http1;
mod http2;
pub(crate) mod local;
mod malformed;
mod proxy_protocol;
mod reply_body;
mod runtime;
pub(crate) mod tls;
mod transport;
mod worker;
mod workers;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{mpsc, oneshot};

pub(crate) use self::control::Launch;
use self::control::{Addresses, Control, Reloaded};
pub(crate) use self::error::StartError;
use self::runtime::spawn_runtime;
use crate::store::StoreError;

/// A running gateway. Dropping it starts a drain, and does not wait for it.
pub struct Server {
    addresses: Addresses,
    reloads: mpsc::Sender<oneshot::Sender<Reloaded>>,
    skip_delay: Arc<AtomicBool>,
    ended: oneshot::Receiver<Result<(), StoreError>>,
}

impl Server {
    /// Returns once the server accepts connections.
    pub(crate) async fn start(launch: Launch) -> Result<Self, StartError> {
        let (reloads, requests) = mpsc::channel(1);
        let (report_start, started) = oneshot::channel();
        let (report_end, ended) = oneshot::channel();
        let skip_delay = Arc::new(AtomicBool::new(false));
        let skip = skip_delay.clone();
        spawn_runtime("control".into(), async move || match Control::start(launch).await {
            Ok(control) => {
                let _ = report_start.send(Ok(control.addresses));
                drop(report_end.send(control.run(requests, &skip).await));
            }
            Err(error) => drop(report_start.send(Err(error))),
        })?;
        let addresses = started.await.map_err(|_| io::Error::other("the runtime could not be made"))??;
        Ok(Self { addresses, reloads, skip_delay, ended })
    }

    /// The address of the public listener.
    pub fn address(&self) -> SocketAddr {
        self.addresses.public
    }

    /// The address of the internal listener, if there is one.
    pub fn internal_address(&self) -> Option<SocketAddr> {
        self.addresses.internal
    }

    /// Reads the config file again, and logs what came of it. Returns the settings that differ but
    /// need a restart, once every worker has the new config.
    pub async fn reload(&self) -> Result<Vec<&'static str>, String> {
        let (reply, reloaded) = oneshot::channel();
        let _ = self.reloads.send(reply).await;
        reloaded.await.map_err(|_| "the server has stopped")?
    }

    /// Makes [`Self::stop`] begin its drain at once, without `server.shutdown_delay`.
    pub(crate) fn skip_shutdown_delay(&self) {
        self.skip_delay.store(true, Relaxed);
    }

    /// Reports for `server.shutdown_delay` that it is not ready. Then stops accepting, finishes
    /// what is in flight, and closes the store.
    pub async fn stop(self) -> Result<(), String> {
        drop(self.reloads);
        self.ended.await.map_err(|_| "the server ended abruptly")?.map_err(|error| error.to_string())
    }
}
