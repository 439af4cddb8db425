//! The worker threads, and the control thread's hold on them.

use std::cell::RefCell;
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::activity::Watchdog;
use super::{StartError, client};
use crate::api::Api;
use crate::gateway::{Gateway, Shared};
use crate::telemetry::{Listener, Recorder};

pub(super) struct Workers {
    inboxes: Vec<mpsc::UnboundedSender<Message>>,
    load: Arc<ConnectionCounts>,
}

/// What the threads tell each other of their connections.
struct ConnectionCounts {
    by_worker: Vec<AtomicUsize>,
    by_listener: [AtomicUsize; 2],
    gauge: Gauge,
    closed: Notify,
    draining: AtomicBool,
    /// Counts the times that a new connection had to wait.
    crowdings: AtomicUsize,
}

enum Message {
    Serve(TcpStream, IpAddr, ConnectionPermit),
    Reconfigure(oneshot::Sender<()>),
    Stop(oneshot::Sender<()>),
}

/// One open connection's place in the counts.
pub(super) struct ConnectionPermit {
    pub listener: Listener,
    worker: usize,
    load: Arc<ConnectionCounts>,
}

/// What a worker's connections share.
pub(super) struct Worker {
    pub handlers: RefCell<Rc<Handlers>>,
    pub recorder: Rc<Recorder>,
    pub watchdog: Rc<Watchdog>,
    pub tls: Option<TlsAcceptor>,
    load: Arc<ConnectionCounts>,
}

/// What a reload replaces.
pub(super) struct Handlers {
    pub gateway: Rc<Gateway>,
    pub api: Option<Api>,
}

pub(super) async fn start(shared: &Arc<Shared>, tls: Option<TlsAcceptor>) -> Result<Workers, StartError> {
    let count = shared.services.config().server.workers;
    let load = Arc::new(ConnectionCounts {
        by_worker: (0..count).map(|_| AtomicUsize::new(0)).collect(),
        by_listener: Default::default(),
        gauge: shared.services.metrics.connections.clone(),
        closed: Notify::new(),
        draining: AtomicBool::new(false),
        crowdings: AtomicUsize::new(0),
    });
    let mut inboxes = Vec::new();
    for index in 0..count {
        let ((inbox, orders), (report, started)) = (mpsc::unbounded_channel(), oneshot::channel());
        let (shared, tls, load) = (shared.clone(), tls.clone(), load.clone());
        super::spawn_runtime(format!("worker-{index}"), async move || {
            match Worker::new(&shared, tls, load) {
                Ok(worker) => {
                    let _ = report.send(Ok(()));
                    worker.run(&shared, orders).await;
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.await.map_err(|_| std::io::Error::other("a worker's runtime could not be made"))??;
        inboxes.push(inbox);
    }
    Ok(Workers { inboxes, load })
}

impl Workers {
    /// To the worker that has the fewest.
    pub(super) fn hand_over(&self, listener: Listener, stream: TcpStream, peer: IpAddr) {
        let loads = self.load.by_worker.iter().zip(&self.inboxes).enumerate();
        let Some((worker, (load, inbox))) = loads.min_by_key(|(_, (load, _))| load.load(Relaxed)) else {
            return;
        };
        load.fetch_add(1, Relaxed);
        self.load.by_listener[listener as usize].fetch_add(1, Relaxed);
        self.load.gauge.inc();
        let _ = inbox.send(Message::Serve(
            stream,
            peer,
            ConnectionPermit { listener, worker, load: self.load.clone() },
        ));
    }

    pub(super) fn open(&self, listener: Listener) -> usize {
        self.load.by_listener[listener as usize].load(Relaxed)
    }

    /// Has idle connections closed, and waits until any has gone, for `patience` at most.
    pub(super) async fn make_room(&self, listener: Listener, patience: Duration) {
        self.load.crowdings.fetch_add(1, Relaxed);
        let open = self.open(listener);
        let _ = tokio::time::timeout(patience, self.until(|| self.open(listener) < open)).await;
    }

    pub(super) fn drain(&self) {
        self.load.draining.store(true, Relaxed);
    }

    pub(super) async fn emptied(&self, listener: Listener) {
        self.until(|| self.open(listener) == 0).await;
    }

    pub(super) async fn reconfigure(&self) {
        self.order(Message::Reconfigure).await;
    }

    /// Closes every connection that is left.
    pub(super) async fn stop(&self) {
        self.order(Message::Stop).await;
    }

    async fn order(&self, order: fn(oneshot::Sender<()>) -> Message) {
        for inbox in &self.inboxes {
            let (done, heard) = oneshot::channel();
            let _ = inbox.send(order(done));
            let _ = heard.await;
        }
    }

    async fn until(&self, done: impl Fn() -> bool) {
        loop {
            let closed = self.load.closed.notified();
            if done() {
                return;
            }
            closed.await;
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.load.by_worker[self.worker].fetch_sub(1, Relaxed);
        self.load.by_listener[self.listener as usize].fetch_sub(1, Relaxed);
        self.load.gauge.dec();
        self.load.closed.notify_waiters();
    }
}

impl Worker {
    fn new(
        shared: &Arc<Shared>,
        tls: Option<TlsAcceptor>,
        load: Arc<ConnectionCounts>,
    ) -> Result<Rc<Self>, rustls::Error> {
        let config = shared.services.config();
        let recorder = Recorder::new(&shared.services.metrics, config.log);
        Ok(Rc::new(Self {
            handlers: Handlers::new(shared)?.into(),
            recorder,
            watchdog: Watchdog::new(&config.limits),
            tls,
            load,
        }))
    }

    pub(super) fn is_draining(&self) -> bool {
        self.load.draining.load(Relaxed)
    }

    async fn run(self: Rc<Self>, shared: &Arc<Shared>, mut orders: mpsc::UnboundedReceiver<Message>) {
        let mut connections = JoinSet::new();
        tokio::task::spawn_local(self.clone().keep_watch());
        loop {
            let order = tokio::select! {
                order = orders.recv() => order,
                Some(_) = connections.join_next() => continue,
            };
            match order {
                Some(Message::Serve(stream, peer, permit)) => {
                    drop(connections.spawn_local(client::serve(self.clone(), stream, peer, permit)))
                }
                Some(Message::Reconfigure(_done)) => match Handlers::new(shared) {
                    Ok(handlers) => {
                        self.recorder.configure(handlers.gateway.config.log);
                        self.watchdog.configure(&handlers.gateway.config.limits);
                        self.handlers.replace(handlers);
                    }
                    Err(error) => tracing::error!("a worker keeps the old config: {error}"),
                },
                Some(Message::Stop(_done)) => return connections.shutdown().await,
                None => return,
            }
        }
    }

    async fn keep_watch(self: Rc<Self>) {
        let mut crowdings = 0;
        loop {
            tokio::time::sleep(self.watchdog.period()).await;
            let before = std::mem::replace(&mut crowdings, self.load.crowdings.load(Relaxed));
            self.watchdog.tick(self.is_draining() || before != crowdings);
        }
    }
}

impl Handlers {
    fn new(shared: &Arc<Shared>) -> Result<Rc<Self>, rustls::Error> {
        let gateway = Rc::new(Gateway::new(shared.clone(), shared.services.config())?);
        let api = gateway.config.internal.as_ref().map(|_| Api::new(gateway.clone())).transpose()?;
        Ok(Rc::new(Self { gateway, api }))
    }
}
