//! Waiting for the process that this one replaces. In a rolling deploy, that one still has the ports and
//! the embedded store when this one starts.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use super::stopping::longest_stop;
use crate::config::Config;
use crate::services::OpenError;
use crate::store::StoreError;

const POLL: Duration = Duration::from_millis(50);

/// The wait for the earlier process. The ports and the store share one deadline.
#[derive(Clone, Copy)]
pub(crate) struct Predecessor {
    wait_until: Instant,
}

/// An error that may only mean that another process has not ended yet.
pub(crate) trait InUse {
    fn is_in_use(&self) -> bool;
}

impl Predecessor {
    /// Waits for as long as a gateway with this config can take to stop.
    pub(crate) fn with_config(config: &Config) -> Self {
        Self { wait_until: Instant::now() + longest_stop(config) }
    }

    /// Never waits.
    #[cfg(feature = "demo")]
    pub(crate) fn none() -> Self {
        Self { wait_until: Instant::now() }
    }

    /// Repeats `take` while what it takes is in use and there is time left. `what` names that in the log.
    pub(crate) async fn wait_for<T, E: InUse>(
        &mut self,
        what: impl Display,
        mut take: impl AsyncFnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        let mut is_first = true;
        loop {
            let taken = take().await;
            let left = self.wait_until.saturating_duration_since(Instant::now());
            if left.is_zero() || !taken.as_ref().is_err_and(E::is_in_use) {
                return taken;
            }
            if std::mem::take(&mut is_first) {
                let seconds = left.as_secs_f64().round();
                tracing::warn!(
                    "{what} is in use; waiting up to {seconds} s for the process that has it to end"
                );
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

impl InUse for io::Error {
    fn is_in_use(&self) -> bool {
        self.kind() == io::ErrorKind::AddrInUse
    }
}

impl InUse for OpenError {
    fn is_in_use(&self) -> bool {
        matches!(self, Self::Store(StoreError::InUse(_)))
    }
}
