//! The control thread: start, reload, and the order of a shutdown.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, timeout, timeout_at};

use super::accept::{self, Acceptor};
use super::tls::Certificates;
use super::worker::{self, Workers};
use super::{Addresses, Launch, Reloaded, StartError, background, files, local};
use crate::config::Config;
use crate::gateway::Shared;
use crate::services::Services;
use crate::store::StoreError;
use crate::telemetry::{Listener, log};

/// Past the drain's deadline, for a token that Wix has given and the store has yet to take.
const LAST_WRITES: Duration = Duration::from_secs(2);

pub(super) struct Control {
    pub addresses: Addresses,
    file: PathBuf,
    config: watch::Sender<Arc<Config>>,
    shared: Arc<Shared>,
    certificates: Option<Arc<Certificates>>,
    workers: Rc<Workers>,
    public: JoinHandle<()>,
    stop_jobs: watch::Sender<bool>,
    jobs: JoinHandle<()>,
    /// Whatever may simply be dropped at the end.
    chores: JoinSet<()>,
}

impl Control {
    /// Whatever can be refused comes before the store is touched.
    pub(super) async fn start(launch: Launch) -> Result<Self, StartError> {
        let Launch { file, config, clock, listener } = launch;
        files::provide_for(config.limits.connections);
        let certificates = config.server.tls.as_ref().map(Certificates::load).transpose()?;
        let public = match listener {
            Some(listener) => accept::adopt(listener)?,
            None => accept::bind("server.listen", config.server.listen)?,
        };
        let internal = config
            .internal
            .as_ref()
            .map(|internal| accept::bind("internal.listen", internal.listen))
            .transpose()?;
        let addresses = Addresses {
            public: public.local_addr()?,
            internal: internal.as_ref().map(|l| l.local_addr()).transpose()?,
        };

        let (config, live) = watch::channel(Arc::new(config));
        let services = Services::open(live, clock).await?;
        let shared = Shared::new(services.clone());
        let tls = certificates.as_ref().map(Certificates::acceptor).transpose()?;
        let workers = Rc::new(worker::start(&shared, tls).await?);

        let mut chores = JoinSet::new();
        chores.spawn_local(services.tokens.clone().follow_replicas());
        chores.spawn_local(background::chores(services.clone(), certificates.clone()));
        chores.spawn_local(local::serve(services.clone()));
        let acceptor = |kind, socket| {
            Acceptor { kind, socket, workers: workers.clone(), services: services.clone() }.run()
        };
        if let Some(internal) = internal {
            chores.spawn_local(acceptor(Listener::Internal, internal));
        }
        let public = tokio::task::spawn_local(acceptor(Listener::Public, public));
        let (stop_jobs, stopped) = watch::channel(false);
        let jobs = tokio::task::spawn_local(background::jobs(services, stopped));
        Ok(Self { addresses, file, config, shared, certificates, workers, public, stop_jobs, jobs, chores })
    }

    /// Serves until the handle that asks for reloads is gone.
    pub(super) async fn run(
        self,
        mut reloads: mpsc::Receiver<oneshot::Sender<Reloaded>>,
    ) -> Result<(), StoreError> {
        while let Some(reply) = reloads.recv().await {
            let reloaded = self.reload().await.map_err(|error| error.to_string());
            match &reloaded {
                Ok(fixed) if fixed.is_empty() => tracing::info!("reloaded the config"),
                Ok(fixed) => {
                    tracing::warn!("reloaded the config, but these need a restart: {}", fixed.join(", "))
                }
                Err(error) => tracing::error!("the old config stays: {}", error.replace("\n  ", " | ")),
            }
            let outcome = if reloaded.is_ok() { "ok" } else { "refused" };
            self.shared.services.metrics.reloads.get_or_create(&[("outcome", outcome)]).inc();
            let _ = reply.send(reloaded);
        }
        self.shut_down().await
    }

    /// Nothing takes effect until all that can fail has passed.
    async fn reload(&self) -> Result<Vec<&'static str>, Box<dyn std::error::Error>> {
        let services = &self.shared.services;
        let (running, mut config) = (services.config(), Config::load(&self.file)?);
        let fixed = config.keep_fixed_settings(&running);
        config.server.tls.as_ref().map(Certificates::load).transpose()?;
        if config.store.keys != running.store.keys {
            services.store.set_keys(&config.store.keys).await?;
        }

        let known = running.warnings();
        config
            .warnings()
            .iter()
            .filter(|warning| !known.contains(warning))
            .for_each(|warning| tracing::warn!("{warning}"));
        if let Some((certificates, files)) = self.certificates.as_ref().zip(config.server.tls.as_ref()) {
            certificates.renew(files);
        }
        log::set_level(config.log.level);
        services.rates.configure(&config.limits);
        self.config.send_replace(Arc::new(config));
        services.tokens.reconfigured();
        self.workers.reconfigure().await;
        Ok(fixed)
    }

    /// The internal listener stays open meanwhile: requests in flight may still need `/wix/`.
    async fn shut_down(mut self) -> Result<(), StoreError> {
        let services = self.shared.services.clone();
        let deadline = Instant::now() + services.config().limits.drain_timeout;
        self.public.abort();
        self.stop_jobs.send_replace(true);
        self.workers.drain();
        tracing::info!("draining");
        let drained = async {
            self.workers.emptied(Listener::Public).await;
            let _ = (&mut self.jobs).await;
            self.chores.shutdown().await;
            self.workers.emptied(Listener::Internal).await;
        };
        if timeout_at(deadline, drained).await.is_err() {
            tracing::warn!(
                connections = services.metrics.connections.get(),
                "limits.drain_timeout has passed; closing what is left"
            );
        }
        self.jobs.abort();
        self.chores.shutdown().await;
        self.workers.stop().await;

        let patience = deadline.saturating_duration_since(Instant::now()) + LAST_WRITES;
        if timeout(patience, self.shared.codes.settle()).await.is_err() {
            tracing::error!(
                "stopped during an install; if its token was not stored, it will run on client credentials"
            );
        }
        let _ = timeout(LAST_WRITES, services.tokens.settle()).await;
        services.store.close().await
    }
}
