//! Finding the root cause of an error.

use std::error::Error;

/// The innermost error of a chain. The outer ones of hyper, reqwest and tokio-postgres say little.
pub(crate) fn root(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
