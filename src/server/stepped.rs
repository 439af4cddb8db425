//! For tests: a worker that runs on the caller's thread, and whose watchdog moves only when told to.

use std::net::{Ipv4Addr, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::connection;
use super::counts::ConnectionCounts;
use super::worker::Worker;
use crate::gateway::ProcessState;
use crate::telemetry::Listener;

pub(crate) struct SteppedWorker(Rc<Worker>);

impl SteppedWorker {
    pub(crate) fn new(process: Arc<ProcessState>) -> Result<Self, rustls::Error> {
        let counts = ConnectionCounts::new(1, process.services.metrics.connections.clone());
        Worker::new(process, None, counts).map(Self)
    }

    /// Serves a connection to the public listener until it ends.
    pub(crate) async fn serve(&self, stream: TcpStream) {
        if let Some(permit) = self.0.counts.add(Listener::Public) {
            connection::serve(self.0.clone(), stream, Ipv4Addr::LOCALHOST.into(), permit).await;
        }
    }

    pub(crate) fn advance(&self, by: Duration) {
        self.0.watchdog.advance(by);
    }
}
