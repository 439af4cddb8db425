//! What hyper's client takes for its socket: whichever link is plugged in.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::link::Link;

#[derive(Clone, Default)]
pub(super) struct Port(Rc<RefCell<Option<Box<Link>>>>);

impl Port {
    pub(super) fn plug(&self, link: Box<Link>) {
        self.0.replace(Some(link));
    }

    pub(super) fn unplug(&self) -> Option<Box<Link>> {
        self.0.take()
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Link) -> T) -> Option<T> {
        self.0.borrow_mut().as_deref_mut().map(work)
    }

    fn io<T>(&self, work: impl FnOnce(&mut Link) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.with(work).unwrap_or_else(|| Poll::Ready(Err(io::ErrorKind::NotConnected.into())))
    }
}

impl AsyncRead for Port {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.io(|link| link.poll_read(cx, buf))
    }
}

impl AsyncWrite for Port {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.io(|link| link.poll_write(cx, bufs))
    }

    /// So hyper keeps a head in a slice of its own, apart from the body.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io(|link| link.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io(|link| link.stream.socket().poll_shutdown(cx))
    }
}
