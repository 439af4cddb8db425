//! For this package's own tests and benchmarks. It is no part of the public interface.

pub mod fuzz;

use std::path::Path;

pub use super::intercept::intercept;
use crate::config::Config;
use crate::server::Launch;
pub use crate::server::Server;
pub use crate::types::clock::Clock;

/// Starts the real gateway in this process, on a clock that the caller can move.
pub async fn start(file: &Path, clock: Clock) -> Result<Server, String> {
    let config = Config::load(file).map_err(|error| error.to_string())?;
    Server::start(Launch { file: file.into(), config, clock, listener: None })
        .await
        .map_err(|error| error.to_string())
}
