//! The gateway's HTTP vocabulary: its header names, how paths and queries are read, and its own
//! replies. Uses nothing else.

pub(crate) mod cookies;
pub(crate) mod destination;
pub(crate) mod fixed_headers;
pub(crate) mod names;
pub(crate) mod path;
pub(crate) mod pattern;
pub(crate) mod query;
pub(crate) mod reply;
