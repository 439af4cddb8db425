//! Everything that serves only development and tests. `wixgate run` executes none of it, and building
//! without the `demo` feature leaves it all out.
//!
//! `sim` is the simulated Wix. `project` is `wixgate dev`, which runs the user's own app against it,
//! and `demo` is `wixgate demo`. `intercept` sends the app's calls to Wix's real address to the simulator.
//! `testing` has the entry points of tests, benchmarks and fuzzers.

pub(crate) mod demo;
mod files;
mod intercept;
pub(crate) mod project;
pub mod sim;
pub mod testing;
