//! Bounds on work: rate limits, and one call shared by everyone who needs its result. Uses config
//! and what is below it.

pub(crate) mod flight;
pub(crate) mod rate;
