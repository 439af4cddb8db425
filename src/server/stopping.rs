//! Waiting for a server to stop. The deadlines are kept outside the control thread, so they hold even
//! if that thread or the disk does not answer.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::config::Config;
use crate::store::StoreError;

/// The time after the drain's deadline for the last writes, and for closing the store.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
/// The control thread closes what is left at the drain's deadline, and has this long to report that.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// How the control thread reports the two stages of a stop.
pub(super) struct Stages {
    pub drained: oneshot::Receiver<()>,
    pub closed: oneshot::Receiver<Result<(), StoreError>>,
}

/// A server that has been told to stop.
pub(crate) struct Stopping {
    stages: Stages,
    drain_deadline: Instant,
}

impl Stopping {
    pub(super) fn new(stages: Stages, longest_drain: Duration) -> Self {
        Self { stages, drain_deadline: Instant::now() + longest_drain }
    }

    /// Waits until no request needs the backend any more. Call it once at most.
    pub(crate) async fn drained(&mut self) {
        let _ = timeout_at(self.drain_deadline + REPORT_TIMEOUT, &mut self.stages.drained).await;
    }

    /// Waits until the store is closed.
    pub(crate) async fn closed(self) -> Result<(), String> {
        match timeout_at(self.drain_deadline + CLOSE_TIMEOUT, self.stages.closed).await {
            Ok(Ok(closed)) => closed.map_err(|error| error.to_string()),
            Ok(Err(_)) => Err("the server ended abruptly".into()),
            Err(_) => Err(format!(
                "the store was not closed within {} s after limits.drain_timeout; check its disk. \
                 What was confirmed is stored",
                CLOSE_TIMEOUT.as_secs()
            )),
        }
    }
}

/// The longest time from SIGTERM until the gateway has stopped or has given up.
pub(super) fn longest_stop(config: &Config) -> Duration {
    config.server.shutdown_delay + config.limits.drain_timeout + CLOSE_TIMEOUT
}
