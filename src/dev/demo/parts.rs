//! The running parts of the demo.

use super::sample;
use crate::config::Config;
use crate::dev::sim::Sim;

/// What the walk-through needs to know of the running parts.
pub(super) struct Parts {
    pub sim: Sim,
    pub config: Config,
    /// The path that shows the whole job.
    pub page: String,
    /// `None` if the backend is the user's own.
    pub sample: Option<sample::Sample>,
}
