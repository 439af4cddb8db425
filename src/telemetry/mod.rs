//! Logs and metrics. Uses only `web` and `types`. Nothing here makes a request wait.

pub(crate) mod cause;
mod exchange;
pub(crate) mod log;
mod metrics;
mod requests;

pub(crate) use self::exchange::{Exchange, Listener, Recorder};
pub(crate) use self::metrics::Metrics;
