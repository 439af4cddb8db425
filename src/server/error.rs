//! Why the server could not start.

use std::io;
use std::net::SocketAddr;

use super::tls::BadCertificate;
use crate::services::OpenError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} (`{key}`): {cause}")]
    Listen { key: &'static str, address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Certificate(#[from] BadCertificate),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}
