//! Limits on work. `rate` holds the rate limits, and `single_flight` lets callers who need the same
//! result share one computation of it. Uses `config` and `types`.

pub(crate) mod rate;
pub(crate) mod single_flight;
