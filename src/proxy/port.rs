//! A socket to the backend, as hyper sees it.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::outbox::Outbox;
use crate::socket::{Socket, write_slices};

pub(super) struct Wire {
    pub socket: Box<dyn Socket>,
    outbox: Rc<RefCell<Outbox>>,
    /// The backend has stopped reading. It may have answered first (a 413, say), and a write error
    /// would make hyper drop that answer. So writes just wait, and the read side has the last word.
    deaf: bool,
}

impl Wire {
    pub(super) fn new(socket: Box<dyn Socket>, outbox: Rc<RefCell<Outbox>>) -> Self {
        Self { socket, outbox, deaf: false }
    }

    fn unless_deaf<T>(
        &mut self,
        write: impl FnOnce(&mut Outbox, &mut dyn Socket) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.deaf {
            match write(&mut self.outbox.borrow_mut(), &mut *self.socket) {
                Poll::Ready(Err(_)) => self.deaf = true,
                other => return other,
            }
        }
        Poll::Pending
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.unless_deaf(|outbox, socket| {
            outbox.write(bufs, |slices| write_slices(Pin::new(socket), cx, slices))
        })
    }

    /// So hyper keeps a head in a slice of its own, apart from the body.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unless_deaf(|outbox, socket| {
            ready!(outbox.flush(|slices| write_slices(Pin::new(socket), cx, slices)))?;
            Pin::new(socket).poll_flush(cx)
        })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_shutdown(cx)
    }
}
