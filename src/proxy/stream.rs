//! A socket to the backend, of any kind.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

use crate::proxy::socket::Socket;

pub(super) enum Stream {
    Tcp(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
    Unix(UnixStream),
}

impl Stream {
    pub(super) fn socket(&mut self) -> Pin<&mut dyn Socket> {
        match self {
            Self::Tcp(tcp) => Pin::new(tcp),
            Self::Tls(tls) => Pin::new(&mut **tls),
            Self::Unix(unix) => Pin::new(unix),
        }
    }

    /// An error is left for the read to find.
    pub(super) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        match self {
            Self::Tcp(tcp) => tcp.poll_read_ready(cx),
            Self::Tls(tls) => tls.get_ref().0.poll_read_ready(cx),
            Self::Unix(unix) => unix.poll_read_ready(cx),
        }
        .map(drop)
    }

    /// Whether the backend has neither closed nor sent anything. Otherwise the stream is of no more use.
    pub(super) fn is_silent(&self) -> bool {
        match self {
            Self::Tcp(tcp) => tcp.try_read(&mut [0]),
            Self::Tls(tls) => tls.get_ref().0.try_read(&mut [0]),
            Self::Unix(unix) => unix.try_read(&mut [0]),
        }
        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}
