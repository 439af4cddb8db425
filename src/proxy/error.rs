//! The ways in which forwarding a request can fail.

use crate::telemetry::cause;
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
    #[error(transparent)]
    NotListening(#[from] NotListening),
    #[error("no answer in time")]
    Timeout,
    #[error("{0}")]
    Protocol(String),
}

/// Why a backend that is the gateway's child has taken no connection yet.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum NotListening {
    #[error("the app has not begun to listen")]
    Starting,
    #[error("the app listens on another port")]
    WrongPort,
    #[error("the app exited before it listened")]
    Exited,
}

impl ProxyError {
    pub(crate) fn is_clients_fault(&self) -> bool {
        matches!(self, Self::ClientStalled | Self::ClientBody | Self::ClientBodyTooLarge)
    }
}

impl From<hyper::Error> for ProxyError {
    fn from(error: hyper::Error) -> Self {
        Self::Protocol(cause::root(&error))
    }
}

/// The details of a backend's failure go to the log. The client learns only its kind.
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
            ProxyError::NotListening(why) => Self::new(
                Code::BackendFailed,
                match why {
                    NotListening::Starting => "The app has not begun to listen on the port in PORT.",
                    NotListening::WrongPort => {
                        "The app listens on another port than the one in PORT. The gateway's log names it, and says what to do."
                    }
                    NotListening::Exited => "The app exited before it began to listen.",
                },
            ),
            ProxyError::Protocol(_) => {
                Self::new(Code::BackendFailed, "The backend did not send a valid response.")
            }
        }
    }
}
