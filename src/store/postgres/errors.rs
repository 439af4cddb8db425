//! PostgreSQL's errors as the store's, and the time limit on each call.

use std::time::Duration;

use crate::store::error::StoreError;
use crate::telemetry::cause;

/// For getting a connection and running one statement on it. Past this, the database counts as down.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn in_time<T, E: std::error::Error + 'static>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    tokio::time::timeout(TIMEOUT, work).await.map_err(|_| timed_out())?.map_err(failed)
}

pub(super) fn timed_out() -> StoreError {
    StoreError::Unavailable("PostgreSQL did not answer in time".into())
}

pub(super) fn failed(error: impl std::error::Error + 'static) -> StoreError {
    StoreError::Unavailable(format!("PostgreSQL: {}", cause::root(&error).replace('\n', "; ")))
}

pub(super) fn bad_url(problem: impl std::fmt::Display) -> StoreError {
    StoreError::Invalid(format!("store.url: {problem}"))
}
