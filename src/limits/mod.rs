//! Limits on work. `rate` holds the rate limits, `pacing` makes a job's calls to Wix wait their turn,
//! `single_flight` lets callers who need the same result share one computation of it, and `copies` keeps
//! threads from contending for a cache. Uses `config` and `types`.

pub(crate) mod copies;
mod keyed;
mod pacing;
pub(crate) mod rate;
pub(crate) mod single_flight;
