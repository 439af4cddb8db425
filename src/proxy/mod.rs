//! HTTP forwarding, which knows nothing of Wix. Uses config and `web` and `types`.
//!
//! Everything here belongs to one thread. A connection to the backend has no task of its own: the
//! request that holds it drives it (see `codec`), so forwarding wakes no second task.

mod codec;
mod connect;
mod download;
mod forwarded;
pub(crate) mod head;
mod lines;
mod link;
mod outbox;
mod port;
pub(crate) mod socket;
mod stream;
mod tunnel;
mod upload;
mod upstream;

pub(crate) use self::download::Download;
pub(crate) use self::forwarded::{Peer, Provenance, is_forwarding};
pub(crate) use self::tunnel::Tunnel;
pub(crate) use self::upload::{Progress, Screen, Upload};
pub(crate) use self::upstream::Upstream;
use crate::web::reply::{Code, Refusal};

/// Why a request got no response, by who is at fault.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ProxyError {
    #[error("the request body stopped arriving")]
    ClientStalled,
    #[error("the request body is malformed or was cut short")]
    ClientBody,
    #[error("the request body is larger than limits.body_size")]
    ClientBodyTooLarge,
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("{0}")]
    Protocol(String),
}

impl ProxyError {
    pub(crate) fn is_clients_fault(&self) -> bool {
        matches!(self, Self::ClientStalled | Self::ClientBody | Self::ClientBodyTooLarge)
    }
}

impl From<hyper::Error> for ProxyError {
    fn from(error: hyper::Error) -> Self {
        Self::Protocol(crate::telemetry::cause::root(&error))
    }
}

/// What went wrong with the backend is for the log, not for the caller.
impl From<ProxyError> for Refusal {
    fn from(error: ProxyError) -> Self {
        match error {
            ProxyError::ClientStalled => {
                Self::new(Code::RequestTimeout, "The request body stopped arriving.")
            }
            ProxyError::ClientBody => {
                Self::new(Code::BadRequest, "The request body is malformed or was cut short.")
            }
            ProxyError::ClientBodyTooLarge => {
                Self::new(Code::BodyTooLarge, "The body is larger than limits.body_size.")
            }
            ProxyError::Timeout => Self::new(Code::BackendTimeout, "The backend did not answer in time."),
            ProxyError::Connect(_) => Self::new(Code::BackendFailed, "The backend cannot be reached."),
            ProxyError::Protocol(_) => {
                Self::new(Code::BackendFailed, "The backend did not send a valid response.")
            }
        }
    }
}
