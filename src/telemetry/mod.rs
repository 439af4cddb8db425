//! Logs and metrics. Uses only `config`, `web` and `types`. Nothing here makes a request wait.

pub(crate) mod cause;
mod exchange;
pub(crate) mod log;
mod metrics;
pub(crate) mod observer;
mod per_thread;
mod requests;
mod target;

pub(crate) use self::exchange::{Exchange, Recorder};
pub(crate) use self::metrics::Metrics;
pub(crate) use self::per_thread::PerThreadCounter;
pub(crate) use self::requests::Listener;
pub(crate) use self::target::{REDACTED, redacted_path};
