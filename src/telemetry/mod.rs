//! Logs and metrics. Uses only the shared types. Nothing here makes a request wait.

mod exchange;
pub(crate) mod log;
mod metrics;
mod requests;

pub(crate) use self::exchange::{Exchange, Listener, Recorder, RequestId};
pub(crate) use self::metrics::Metrics;
