//! Listeners, TLS, workers, connection limits, reload and shutdown. Builds everything below it.
//!
//! One control thread accepts connections, and runs refreshes, jobs and chores. Each worker thread
//! serves the connections that it is handed, with a pool and caches of its own.

mod accept;
mod activity;
mod background;
mod client;
mod control;
mod files;
mod http1;
mod http2;
mod loan;
pub(crate) mod local;
pub(crate) mod tls;
mod transport;
mod worker;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;

use tokio::sync::{mpsc, oneshot};

use crate::config::Config;
use crate::services::OpenError;
use crate::store::StoreError;
use crate::types::clock::Clock;

/// A running gateway. Dropping it starts a drain, and does not wait for it.
pub struct Server {
    addresses: Addresses,
    reloads: mpsc::Sender<oneshot::Sender<Reloaded>>,
    ended: oneshot::Receiver<Result<(), StoreError>>,
}

/// What a server starts from.
pub(crate) struct Launch {
    /// Read again at each reload.
    pub file: PathBuf,
    pub config: Config,
    pub clock: Clock,
    /// In place of `server.listen`, for a caller who must know the port beforehand.
    pub listener: Option<TcpListener>,
}

#[derive(Clone, Copy)]
struct Addresses {
    public: SocketAddr,
    internal: Option<SocketAddr>,
}

/// The settings that differ but need a restart, or why the old config stays.
type Reloaded = Result<Vec<&'static str>, String>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} (`{key}`): {cause}")]
    Listen { key: &'static str, address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Certificate(#[from] tls::BadCertificate),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

impl Server {
    /// Returns once it serves.
    pub(crate) async fn start(launch: Launch) -> Result<Self, StartError> {
        let (reloads, requests) = mpsc::channel(1);
        let ((report_start, started), (report_end, ended)) = (oneshot::channel(), oneshot::channel());
        spawn_runtime("control".into(), async move || match control::Control::start(launch).await {
            Ok(control) => {
                let _ = report_start.send(Ok(control.addresses));
                drop(report_end.send(control.run(requests).await));
            }
            Err(error) => drop(report_start.send(Err(error))),
        })?;
        let addresses = started.await.map_err(|_| io::Error::other("the runtime could not be made"))??;
        Ok(Self { addresses, reloads, ended })
    }

    /// Where the public listener is.
    pub fn address(&self) -> SocketAddr {
        self.addresses.public
    }

    /// Where the internal listener is, if there is one.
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

    /// Stops accepting, finishes what is in flight, and closes the store.
    pub async fn stop(self) -> Result<(), String> {
        drop(self.reloads);
        self.ended.await.map_err(|_| "the server ended abruptly")?.map_err(|error| error.to_string())
    }
}

/// Runs `main` on a new thread with a single-threaded runtime, whose tasks end with it.
fn spawn_runtime(name: String, main: impl AsyncFnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        // Blocking threads read from sled and look up names. More of them would only contend.
        let mut builder = tokio::runtime::Builder::new_current_thread();
        match builder.enable_all().max_blocking_threads(4).build_local(Default::default()) {
            Ok(runtime) => runtime.block_on(main()),
            Err(error) => tracing::error!("cannot start a runtime: {error}"),
        }
    };
    std::thread::Builder::new().name(name).spawn(run).map(drop)
}
