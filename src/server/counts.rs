//! What the control thread and the workers tell each other about open connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Notify;

use crate::telemetry::Listener;

pub(super) struct ConnectionCounts {
    by_worker: Vec<AtomicUsize>,
    by_listener: [AtomicUsize; 2],
    gauge: Gauge,
    one_closed: Notify,
    draining: AtomicBool,
    drain_begins: Notify,
    /// How many times a new connection has had to wait for room.
    times_full: AtomicUsize,
}

/// Counts one connection as open until it is dropped.
pub(super) struct ConnectionPermit {
    pub listener: Listener,
    /// The index of the worker that serves the connection.
    pub worker: usize,
    counts: Arc<ConnectionCounts>,
}

impl ConnectionCounts {
    pub(super) fn new(workers: usize, gauge: Gauge) -> Arc<Self> {
        Arc::new(Self {
            by_worker: (0..workers).map(|_| AtomicUsize::new(0)).collect(),
            by_listener: Default::default(),
            gauge,
            one_closed: Notify::new(),
            draining: AtomicBool::new(false),
            drain_begins: Notify::new(),
            times_full: AtomicUsize::new(0),
        })
    }

    /// Counts a new connection, and assigns it to the worker that has the fewest.
    pub(super) fn add(self: &Arc<Self>, listener: Listener) -> Option<ConnectionPermit> {
        let (worker, count) =
            self.by_worker.iter().enumerate().min_by_key(|(_, count)| count.load(Relaxed))?;
        count.fetch_add(1, Relaxed);
        self.by_listener[listener as usize].fetch_add(1, Relaxed);
        self.gauge.inc();
        Some(ConnectionPermit { listener, worker, counts: self.clone() })
    }

    pub(super) fn open(&self, listener: Listener) -> usize {
        self.by_listener[listener as usize].load(Relaxed)
    }

    /// Asks the workers to close idle connections, and waits until one has closed or `timeout` has passed.
    pub(super) async fn make_room(&self, listener: Listener, timeout: Duration) {
        self.times_full.fetch_add(1, Relaxed);
        let before = self.open(listener);
        let _ = tokio::time::timeout(timeout, self.wait_until(|| self.open(listener) < before)).await;
    }

    pub(super) fn times_full(&self) -> usize {
        self.times_full.load(Relaxed)
    }

    pub(super) fn start_draining(&self) {
        self.draining.store(true, Relaxed);
        self.drain_begins.notify_waiters();
    }

    /// Waits until a drain has begun.
    pub(super) async fn drain_begun(self: Arc<Self>) {
        let drain_begins = self.drain_begins.notified();
        if !self.is_draining() {
            drain_begins.await;
        }
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// Waits until `listener` has no open connection.
    pub(super) async fn all_closed(&self, listener: Listener) {
        self.wait_until(|| self.open(listener) == 0).await;
    }

    async fn wait_until(&self, done: impl Fn() -> bool) {
        loop {
            let one_closed = self.one_closed.notified();
            if done() {
                return;
            }
            one_closed.await;
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.counts.by_worker[self.worker].fetch_sub(1, Relaxed);
        self.counts.by_listener[self.listener as usize].fetch_sub(1, Relaxed);
        self.counts.gauge.dec();
        self.counts.one_closed.notify_waiters();
    }
}
