//! One HTTP/1.1 connection to the backend: a socket, what is to be written to it, and a timer.
//! It has no buffers of its own. Those are a `Codec`'s, which it borrows while it needs them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;
use tokio::time::{Instant, Sleep};

use super::outbox::Outbox;
use super::stream::Stream;
use crate::proxy::socket::{Socket, write_slices};

pub(super) struct Link {
    pub stream: Stream,
    pub outbox: Outbox,
    /// The backend has stopped reading. It may have answered first (a 413, say), and a write error
    /// would make hyper drop that answer. So writes just wait, and the read side has the last word.
    deaf: bool,
    /// Set for no later than the deadline. It is left alone while that holds, so most requests never move it.
    timer: Pin<Box<Sleep>>,
    pub opened_at: Instant,
}

impl Link {
    pub(super) fn new(stream: Stream) -> Box<Self> {
        let opened_at = Instant::now();
        let timer = Box::pin(tokio::time::sleep_until(opened_at));
        Box::new(Self { stream, outbox: Outbox::default(), deaf: false, timer, opened_at })
    }

    /// Sends what is in the outbox, and waits for the backend to say anything or to close.
    /// False once `deadline` has passed.
    pub(super) fn poll_answer(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<bool> {
        let _ = self.poll_flush(cx);
        if self.stream.poll_readable(cx).is_ready() {
            return Poll::Ready(true);
        }
        self.poll_deadline(cx, deadline).map(|()| false)
    }

    pub(super) fn poll_deadline(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        if self.timer.deadline() <= deadline {
            ready!(self.timer.as_mut().poll(cx));
        }
        std::hint::cold_path();
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        self.timer.as_mut().poll(cx)
    }

    pub(super) fn poll_read(&mut self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // hyper would refuse a response that came before its request.
        if self.outbox.awaits_stand_in() { Poll::Pending } else { self.stream.socket().poll_read(cx, buf) }
    }

    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Some(length) = self.outbox.take_stand_in(slices) {
            cx.waker().wake_by_ref();
            return Poll::Ready(Ok(length));
        }
        self.unless_deaf(|outbox, mut socket| {
            outbox.write(slices, |slices| write_slices(socket.as_mut(), cx, slices))
        })
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unless_deaf(|outbox, mut socket| {
            ready!(outbox.flush(|slices| write_slices(socket.as_mut(), cx, slices)))?;
            socket.poll_flush(cx)
        })
    }

    fn unless_deaf<T>(
        &mut self,
        write: impl FnOnce(&mut Outbox, Pin<&mut dyn Socket>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.deaf {
            match write(&mut self.outbox, self.stream.socket()) {
                Poll::Ready(Err(_)) => self.deaf = true,
                other => return other,
            }
        }
        Poll::Pending
    }
}
