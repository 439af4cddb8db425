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
mod heartbeat;
mod http1;
mod http2;
pub(crate) mod local;
mod malformed;
mod predecessor;
mod proxy_protocol;
mod reply_body;
mod runtime;
#[cfg(feature = "demo")]
mod stepped;
mod stopping;
pub(crate) mod tls;
mod transport;
mod worker;
mod workers;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

pub(crate) use self::control::Launch;
use self::control::{Addresses, Control, Reloaded};
pub(crate) use self::error::StartError;
use self::heartbeat::Heartbeats;
pub(crate) use self::predecessor::Predecessor;
use self::runtime::spawn_runtime;
#[cfg(feature = "demo")]
pub(crate) use self::stepped::SteppedWorker;
use self::stopping::{Stages, Stopping};
use crate::services::Services;
use crate::store::WriterState;

/// A running gateway. Dropping it starts a drain, and does not wait for it.
pub struct Server {
    addresses: Addresses,
    services: Arc<Services>,
    predecessor: Predecessor,
    heartbeats: Arc<Heartbeats>,
    reloads: mpsc::Sender<oneshot::Sender<Reloaded>>,
    skip_delay: Arc<AtomicBool>,
    stages: Stages,
}

impl Server {
    /// Returns once the server accepts connections.
    #[cfg(feature = "demo")]
    pub(crate) async fn start(launch: Launch) -> Result<Self, StartError> {
        Self::start_after(Predecessor::none(), launch).await
    }

    /// Like [`Self::start`], but waits for ports and a store that are in use.
    pub(crate) async fn start_after(
        mut predecessor: Predecessor,
        launch: Launch,
    ) -> Result<Self, StartError> {
        let (report_start, started) = oneshot::channel();
        spawn_runtime("control".into(), async move || {
            let heartbeats = Arc::default();
            let control = match Control::start(launch, &mut predecessor, &heartbeats).await {
                Ok(control) => control,
                Err(error) => return drop(report_start.send(Err(error))),
            };
            let (reloads, requests) = mpsc::channel(1);
            let (report_drained, drained) = oneshot::channel();
            let (report_closed, closed) = oneshot::channel();
            let skip_delay = Arc::new(AtomicBool::new(false));
            let _ = report_start.send(Ok(Self {
                addresses: control.addresses,
                services: control.services().clone(),
                predecessor,
                heartbeats,
                reloads,
                skip_delay: skip_delay.clone(),
                stages: Stages { drained, closed },
            }));
            let _ = report_closed.send(control.run(requests, &skip_delay, report_drained).await);
        })?;
        started.await.map_err(|_| io::Error::other("the runtime could not be made"))?
    }

    /// What is left of the wait for the process that this one replaces.
    pub(crate) fn predecessor(&self) -> Predecessor {
        self.predecessor
    }

    /// Waits until a task that the server needs has died or hangs, and says which.
    pub(crate) async fn failure(&self) -> String {
        loop {
            tokio::time::sleep(heartbeat::PERIOD).await;
            if let Some(failure) = self.heartbeats.tick() {
                return failure;
            }
            if self.services.store.writer_state() == WriterState::Ended {
                return "the store's writer has died".into();
            }
        }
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
    /// what is in flight, and closes the store. Fails if that takes too long.
    pub async fn stop(self) -> Result<(), String> {
        self.begin_stop().closed().await
    }

    /// Like [`Self::stop`], for a caller who has something to do after the drain.
    pub(crate) fn begin_stop(self) -> Stopping {
        let config = self.services.config();
        let delay = if self.skip_delay.load(Relaxed) { Duration::ZERO } else { config.server.shutdown_delay };
        drop(self.reloads);
        Stopping::new(self.stages, delay + config.limits.drain_timeout)
    }
}
