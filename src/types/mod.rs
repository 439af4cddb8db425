//! The values that every layer uses: times, installation ids and secrets. Uses nothing else.

pub(crate) mod clock;
pub(crate) mod id;
pub(crate) mod secret;
