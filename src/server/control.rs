//! The control thread: start, reload, and the order of a shutdown.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, timeout, timeout_at};

use super::accept::{self, Acceptor};
use super::acme::{self, Renewal};
use super::error::StartError;
use super::heartbeat::Heartbeats;
use super::predecessor::Predecessor;
use super::runtime::read_files;
use super::tls::Certificates;
use super::workers::{self, Workers};
use super::{background, files, local};
use crate::config::Config;
use crate::gateway::ProcessState;
use crate::services::Services;
use crate::store::StoreError;
use crate::telemetry::{Listener, log};
use crate::types::clock::Clock;

/// Extra time after the drain's deadline, to store a token that Wix has already given.
const LAST_WRITES_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a reload waits for the config and the files that it names.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// What a server starts from.
pub(crate) struct Launch {
    /// The config file, which is read again at each reload.
    pub file: PathBuf,
    pub config: Config,
    pub clock: Clock,
    /// Used in place of `server.listen`, by a caller who must know the port beforehand.
    pub listener: Option<TcpListener>,
}

#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub public: SocketAddr,
    pub internal: Option<SocketAddr>,
}

/// The result of a reload: the settings that changed but need a restart, or why the old config stays.
pub(super) type Reloaded = Result<Vec<&'static str>, String>;

pub(super) struct Control {
    pub addresses: Addresses,
    file: PathBuf,
    config: watch::Sender<Arc<Config>>,
    process: Arc<ProcessState>,
    certificates: Option<Arc<Certificates>>,
    workers: Rc<Workers>,
    public: JoinHandle<()>,
    stop_jobs: watch::Sender<bool>,
    jobs: JoinHandle<()>,
    /// The background tasks that can be aborted at shutdown without losing anything.
    tasks: JoinSet<()>,
}

impl Control {
    /// Loads the certificate and binds the ports first, so that a failure there leaves the store untouched.
    pub(super) async fn start(
        launch: Launch,
        predecessor: &mut Predecessor,
        heartbeats: &Arc<Heartbeats>,
    ) -> Result<Self, StartError> {
        let Launch { file, config, clock, listener } = launch;
        files::raise_limit(config.limits.connections);
        let certificates = config.server.tls.as_ref().map(Certificates::load).transpose()?;
        let certificates = certificates.or_else(|| config.server.acme.as_ref().map(|_| Arc::default()));
        let public = match listener {
            Some(listener) => accept::adopt(listener)?,
            None => accept::bind("server.listen", config.server.listen, predecessor).await?,
        };
        let internal = match &config.internal {
            Some(internal) => Some(accept::bind("internal.listen", internal.listen, predecessor).await?),
            None => None,
        };
        let plain_http = match config.server.acme.as_ref().and_then(|acme| acme.http_listen) {
            Some(address) => Some(accept::bind("server.acme.http_listen", address, predecessor).await?),
            None => None,
        };
        let addresses = Addresses {
            public: public.local_addr()?,
            internal: internal.as_ref().map(|l| l.local_addr()).transpose()?,
        };

        let (config, live) = watch::channel(Arc::new(config));
        let open = async || Services::open(live.clone(), clock.clone()).await;
        let services = predecessor.wait_for("the store", open).await?;
        let process = ProcessState::new(services.clone());
        let tls = certificates.as_ref().map(Certificates::acceptor).transpose()?;
        let workers = Rc::new(workers::start(&process, tls, heartbeats).await?);

        let mut tasks = JoinSet::new();
        let follow = services.tokens.clone().follow_replicas();
        tasks.spawn_local(heartbeats.add("the task that keeps cached tokens current").during(follow));
        let follow = services.sites.clone().follow_replicas();
        tasks.spawn_local(heartbeats.add("the task that keeps cached plans current").during(follow));
        let periodic = background::periodic_tasks(services.clone(), certificates.clone());
        tasks.spawn_local(heartbeats.add("the periodic work").during(periodic));
        tasks.spawn_local(local::serve(services.clone()));
        if let Some((settings, certificates)) =
            services.config().server.acme.clone().zip(certificates.clone())
        {
            let renewal = Renewal::start(services.clone(), certificates, settings).await;
            if let Some(listener) = plain_http {
                tasks.spawn_local(acme::serve_redirects(listener, renewal.clone(), services.clone()));
            }
            tasks.spawn_local(heartbeats.add("the renewal of the certificate").during(renewal.run()));
        }
        let acceptor = |kind, socket| {
            let acceptor = Acceptor { kind, socket, workers: workers.clone(), services: services.clone() };
            heartbeats.add("the task that accepts connections").during(acceptor.run())
        };
        if let Some(internal) = internal {
            tasks.spawn_local(acceptor(Listener::Internal, internal));
        }
        let public = tokio::task::spawn_local(acceptor(Listener::Public, public));
        let (stop_jobs, stopped) = watch::channel(false);
        let jobs = heartbeats.add("the job runner").during(background::jobs(process.clone(), stopped));
        let jobs = tokio::task::spawn_local(jobs);
        Ok(Self { addresses, file, config, process, certificates, workers, public, stop_jobs, jobs, tasks })
    }

    pub(super) fn services(&self) -> &Arc<Services> {
        &self.process.services
    }

    /// Handles reloads until the `Server` is stopped or dropped, then shuts down.
    pub(super) async fn run(
        self,
        mut reloads: mpsc::Receiver<oneshot::Sender<Reloaded>>,
        skip_delay: &AtomicBool,
        report_drained: oneshot::Sender<()>,
    ) -> Result<(), StoreError> {
        while let Some(mut reply) = reloads.recv().await {
            let reloaded = tokio::select! {
                reloaded = self.reload() => reloaded.map_err(|error| error.to_string()),
                // A stop does not wait for a file that is slow to read.
                () = reply.closed() => continue,
            };
            match &reloaded {
                Ok(need_restart) if need_restart.is_empty() => tracing::info!("reloaded the config"),
                Ok(need_restart) => {
                    tracing::warn!(
                        "reloaded the config, but these need a restart: {}",
                        need_restart.join(", ")
                    )
                }
                Err(error) => tracing::error!("the old config stays: {}", error.replace("\n  ", " | ")),
            }
            let outcome = if reloaded.is_ok() { "ok" } else { "refused" };
            self.process.services.metrics.reloads.get_or_create(&[("outcome", outcome)]).inc();
            let _ = reply.send(reloaded);
        }
        self.process.is_stopping.store(true, Relaxed);
        let delay = self.process.services.config().server.shutdown_delay;
        if !delay.is_zero() && !skip_delay.load(Relaxed) {
            tracing::info!("health checks now fail; still serving for server.shutdown_delay");
            tokio::time::sleep(delay).await;
        }
        self.shut_down(report_drained).await
    }

    /// Runs every step that can fail before any new setting takes effect.
    async fn reload(&self) -> Result<Vec<&'static str>, Box<dyn std::error::Error>> {
        let services = &self.process.services;
        let running = services.config();
        let file = self.file.clone();
        let before = running.clone();
        let read = timeout(READ_TIMEOUT, read_files(move || NewConfig::read(&file, &before))).await;
        let too_slow = |_| format!("its files were not read within {} s", READ_TIMEOUT.as_secs());
        let NewConfig { config, need_restart, new_warnings, certificates } = read.map_err(too_slow)???;
        if config.store.keys != running.store.keys {
            services.store.set_keys(&config.store.keys).await?;
        }

        new_warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Some((served, read)) = self.certificates.as_ref().zip(certificates) {
            served.replace_with(&read);
        }
        log::set_level(config.log.level);
        services.rates.configure(&config.limits);
        self.config.send_replace(Arc::new(config));
        services.tokens.reconfigured();
        self.workers.reconfigure().await;
        Ok(need_restart)
    }

    /// Drains the public listener first. The internal one stays open until then, because requests in
    /// flight may still need `/wix/`.
    async fn shut_down(mut self, report_drained: oneshot::Sender<()>) -> Result<(), StoreError> {
        let services = self.process.services.clone();
        let deadline = Instant::now() + services.config().limits.drain_timeout;
        self.public.abort();
        self.stop_jobs.send_replace(true);
        self.workers.counts.start_draining();
        tracing::info!("draining");
        let drained = async {
            self.workers.counts.all_closed(Listener::Public).await;
            let _ = (&mut self.jobs).await;
            self.tasks.shutdown().await;
            self.workers.counts.all_closed(Listener::Internal).await;
        };
        if timeout_at(deadline, drained).await.is_err() {
            tracing::warn!(
                connections = services.metrics.connections.get(),
                "limits.drain_timeout has passed; closing what is left"
            );
        }
        self.jobs.abort();
        self.tasks.shutdown().await;
        self.workers.stop().await;
        let _ = report_drained.send(());

        let time_left = deadline.saturating_duration_since(Instant::now()) + LAST_WRITES_TIMEOUT;
        if timeout(time_left, self.process.codes.wait_for_all()).await.is_err() {
            tracing::error!(
                "stopped during an install; if its token was not stored, it will run on client credentials"
            );
        }
        let _ = timeout(LAST_WRITES_TIMEOUT, services.tokens.wait_for_refreshes()).await;
        services.store.close().await
    }
}

/// All that a reload takes from files.
struct NewConfig {
    config: Config,
    need_restart: Vec<&'static str>,
    new_warnings: Vec<String>,
    certificates: Option<Arc<Certificates>>,
}

impl NewConfig {
    fn read(file: &Path, running: &Config) -> Result<Self, String> {
        let mut config =
            Config::load_from(file, (*running.source).clone()).map_err(|error| error.to_string())?;
        let need_restart = config.keep_fixed_settings(running);
        let certificates = config.server.tls.as_ref().map(Certificates::load).transpose();
        let certificates = certificates.map_err(|error| error.to_string())?;
        let known = running.warnings();
        let mut new_warnings = config.warnings();
        new_warnings.retain(|warning| !known.contains(warning));
        Ok(Self { config, need_restart, new_warnings, certificates })
    }
}
