//! The worker threads, and the messages that the control thread sends them.

use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::connection;
use super::counts::{ConnectionCounts, ConnectionPermit};
use super::error::StartError;
use super::heartbeat::Heartbeats;
use super::runtime::spawn_runtime;
use super::worker::Worker;
use crate::gateway::ProcessState;
use crate::telemetry::Listener;

/// The control thread's handle on all workers.
pub(super) struct Workers {
    inboxes: Vec<mpsc::UnboundedSender<Message>>,
    pub counts: Arc<ConnectionCounts>,
}

/// A worker drops the `oneshot::Sender` in a message when it has done what the message asks.
enum Message {
    Serve(TcpStream, IpAddr, ConnectionPermit),
    Reconfigure(oneshot::Sender<()>),
    Stop(oneshot::Sender<()>),
}

pub(super) async fn start(
    process: &Arc<ProcessState>,
    tls: Option<TlsAcceptor>,
    heartbeats: &Heartbeats,
) -> Result<Workers, StartError> {
    let count = process.services.config().server.workers;
    let counts = ConnectionCounts::new(count, process.services.metrics.connections.clone());
    let mut inboxes = Vec::new();
    for index in 0..count {
        let (inbox, messages) = mpsc::unbounded_channel();
        let (report, started) = oneshot::channel();
        let process = process.clone();
        let tls = tls.clone();
        let counts = counts.clone();
        let heartbeat = heartbeats.add(format!("worker {index}"));
        spawn_runtime(format!("worker-{index}"), async move || match Worker::new(process, tls, counts) {
            Ok(worker) => {
                let _ = report.send(Ok(()));
                tokio::task::spawn_local(heartbeat.during(tick_watchdog(worker.clone())));
                run(worker, messages).await;
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        started.await.map_err(|_| std::io::Error::other("a worker's runtime could not be made"))??;
        inboxes.push(inbox);
    }
    Ok(Workers { inboxes, counts })
}

impl Workers {
    /// Gives a new connection to the worker that has the fewest.
    pub(super) fn hand_over(&self, listener: Listener, stream: TcpStream, peer: IpAddr) {
        if let Some(permit) = self.counts.add(listener) {
            let _ = self.inboxes[permit.worker].send(Message::Serve(stream, peer, permit));
        }
    }

    /// Returns once every worker uses the config that is now in force.
    pub(super) async fn reconfigure(&self) {
        self.send_to_each(Message::Reconfigure).await;
    }

    /// Closes every connection that is left, and ends the threads.
    pub(super) async fn stop(&self) {
        self.send_to_each(Message::Stop).await;
    }

    async fn send_to_each(&self, message: fn(oneshot::Sender<()>) -> Message) {
        for inbox in &self.inboxes {
            let (sender, done) = oneshot::channel();
            let _ = inbox.send(message(sender));
            let _ = done.await;
        }
    }
}

/// A worker thread's main loop.
async fn run(worker: Rc<Worker>, mut messages: mpsc::UnboundedReceiver<Message>) {
    let mut connections = JoinSet::new();
    loop {
        let message = tokio::select! {
            message = messages.recv() => message,
            Some(_) = connections.join_next() => continue,
        };
        match message {
            Some(Message::Serve(stream, peer, permit)) => {
                connections.spawn_local(connection::serve(worker.clone(), stream, peer, permit));
            }
            Some(Message::Reconfigure(_done)) => {
                if let Err(error) = worker.reconfigure() {
                    tracing::error!("a worker keeps the old config: {error}");
                }
            }
            Some(Message::Stop(_done)) => return connections.shutdown().await,
            None => return,
        }
    }
}

async fn tick_watchdog(worker: Rc<Worker>) {
    let mut times_full = 0;
    loop {
        tokio::time::sleep(worker.watchdog.period()).await;
        let at_last_tick = std::mem::replace(&mut times_full, worker.counts.times_full());
        worker.watchdog.tick(worker.counts.is_draining() || times_full != at_last_tick);
    }
}
