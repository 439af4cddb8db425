//! Bounds on work: rate limits, and one call shared by everyone who needs its result. Uses config
//! and what is below it.

pub(crate) mod rate;
pub(crate) mod single_flight;
