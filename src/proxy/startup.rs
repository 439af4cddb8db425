//! Holding requests while a backend that the gateway has started is not listening yet.

use std::sync::Arc;

use super::availability::{Availability, RETRY_INTERVAL, is_temporary};
use super::connector::Connector;
use crate::config::Backend;

/// From its creation until the backend first listens, requests for that backend wait for up to
/// `backend.timeout`, and the gateway reports that it is not ready. Create it before the server starts.
pub(crate) struct Startup {
    availability: Arc<Availability>,
    connector: Connector,
}

impl Startup {
    pub(crate) fn begin(backend: &Backend) -> Result<Self, rustls::Error> {
        let availability = Availability::of(&backend.target);
        availability.note_starting();
        Ok(Self { availability, connector: Connector::new(backend, None)? })
    }

    /// Waits until the backend takes a connection.
    pub(crate) async fn finished(self) {
        while self.connector.connect(self.connector.timeout).await.is_err_and(|error| is_temporary(&error)) {
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        self.availability.note_up();
    }
}
