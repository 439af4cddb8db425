//! What commands share: finding the config, reaching the store, printing, writing a file, and the failure
//! that sets the exit status. Uses the server and what is below it.

#[macro_use]
pub(crate) mod output;
mod draft;
pub(crate) mod online_checks;
pub(crate) mod output_file;
mod scratch;
pub(crate) mod settings;
pub(crate) mod store_client;

use std::io;

use crate::config::ConfigError;
use crate::server::StartError;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// Bad usage or a bad config.
    Usage(String),
    Failed(String),
    /// Standard output was closed, as `head` does when it has enough.
    ReaderLeft,
    /// Exit with this status. The reason has been logged.
    Exit(u8),
}

impl Failure {
    pub(crate) fn of(error: impl ToString) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::of(error)
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Certificate(_) => Self::Usage(error.to_string()),
            _ => Self::of(error),
        }
    }
}
