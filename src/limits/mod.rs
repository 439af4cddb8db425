//! Limits on work. `rate` holds the rate limits, `pacing` makes a job's calls to Wix wait their turn, and
//! `single_flight` lets callers who need the same result share one computation of it. Uses `config` and `types`.

mod keyed;
mod pacing;
pub(crate) mod rate;
pub(crate) mod single_flight;
