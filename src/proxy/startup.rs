//! Holding requests while a backend that the gateway has started is not listening yet.

use std::net::SocketAddr;
use std::sync::Arc;

use super::availability::{Availability, is_temporary};
use super::connector::Connector;
use crate::config::Backend;

/// From its creation until [`Self::note_listening`], no request goes to the backend. Each waits for up to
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

    /// Tries once to connect to the backend, or to `address` in its place.
    pub(crate) async fn takes_connections(&self, address: Option<SocketAddr>) -> bool {
        let connected = self.connector.connect_at(address, self.connector.timeout).await;
        !connected.is_err_and(|error| is_temporary(&error))
    }

    /// Lets requests go to the backend, or to `address` in its place.
    pub(crate) fn note_listening(&self, address: Option<SocketAddr>) {
        self.availability.note_listening(address);
    }

    /// Makes requests fail at once, until the backend listens.
    pub(crate) fn note_wrong_port(&self) {
        self.availability.note_wrong_port();
    }

    /// Ends every wait for the backend, for good.
    pub(crate) fn note_exit(&self) {
        self.availability.note_exit();
    }

    pub(crate) fn has_listened(&self) -> bool {
        self.availability.not_listening().is_none()
    }
}
