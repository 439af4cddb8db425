//! hyper's client, lent to one link at a time and driven by whoever is using it.
//!
//! Between two exchanges it holds nothing of either, so a few serve all of a thread's links, and
//! their buffers stay in the CPU's cache.
//!
//! hyper expects its connection to be a task, woken through channels by the request and waking it
//! back. Here both ends are polled in one task under a waker of the codec's own, which absorbs
//! those wake-ups: only the socket and the timer ever reach the scheduler.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use http::{Request, Version};
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{self, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::link::Link;
use super::port::Port;
use super::{Tunnel, Upload};
use crate::proxy::lines::Lines;

/// The most that is read ahead of a slow client, or queued for a slow backend, on one connection.
/// It bounds the response's head too.
const BUFFER: usize = 128 * 1024;

pub(super) struct Codec {
    pub sender: SendRequest<Upload>,
    /// After a response in HTTP/1.0, hyper would write requests in that, and drop a body of unknown length.
    pub downgraded: bool,
    port: Port,
    /// `None` once it has ended.
    connection: Option<Connection<TokioIo<Port>, Upload>>,
    /// What was read and not used when the connection ended, in case it ended in an upgrade.
    remains: Bytes,
    relay: Arc<Relay>,
    waker: Waker,
}

impl Codec {
    pub(super) async fn new() -> hyper::Result<Box<Self>> {
        let port = Port::default();
        // PHP's getallheaders() keeps the case of names, and apps look for `Authorization`.
        let (sender, connection) = http1::Builder::new()
            .title_case_headers(true)
            .max_buf_size(BUFFER)
            .writev(true)
            .handshake(TokioIo::new(port.clone()))
            .await?;
        let relay = Arc::new(Relay { woken: AtomicBool::new(true), task: Mutex::new(None) });
        let waker = relay.clone().into();
        let (connection, remains) = (Some(connection), Bytes::new());
        Ok(Box::new(Self { sender, downgraded: false, port, connection, remains, relay, waker }))
    }

    pub(super) fn plug(&mut self, link: Box<Link>) {
        self.port.plug(link);
        self.relay.woken.store(true, SeqCst);
    }

    /// Gives back the link, if the exchange is over and both can be used again. hyper is ready for
    /// a request only if no byte followed the response, so none can reach another link's.
    pub(super) fn unplug(&mut self) -> Option<Box<Link>> {
        if !self.sender.is_ready() {
            self.run();
        }
        let sent = self.port.with(|link| link.outbox.is_empty())?;
        (sent && !self.is_closed() && self.sender.is_ready()).then(|| self.port.unplug())?
    }

    /// Runs the connection until `wanted` is ready, or gives `None` once `deadline` has passed.
    /// The deadline is asked for only when there is waiting to do.
    pub(super) fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut wanted: impl FnMut(&mut Context<'_>) -> Poll<T>,
        mut deadline: impl FnMut() -> Instant,
    ) -> Poll<Option<T>> {
        self.relay.task.lock().take();
        loop {
            if let Poll::Ready(value) = wanted(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(Some(value));
            }
            if self.relay.woken.load(SeqCst) {
                self.run();
                continue;
            }
            if self.port.with(|link| link.poll_deadline(cx, deadline())) != Some(Poll::Pending) {
                return Poll::Ready(None);
            }
            *self.relay.task.lock() = Some(cx.waker().clone());
            // A wake-up from another thread may have found no task to pass on to.
            if !self.relay.woken.load(SeqCst) {
                return Poll::Pending;
            }
        }
    }

    /// The response's head has come.
    pub(super) fn answered(&mut self, version: Version) {
        self.downgraded = version == Version::HTTP_10;
        self.port.with(|link| link.outbox.answered());
    }

    /// The request that failed here, if it may be sent again: it was never written, or is `repeatable`.
    /// A backend that answered nonsense would do so again.
    #[cold]
    pub(super) fn recover(
        &self,
        mut error: TrySendError<Request<Upload>>,
        repeatable: bool,
    ) -> hyper::Result<(Request<Upload>, Lines)> {
        let (handed_back, error) = (error.take_message(), error.into_error());
        let again = self.port.with(|link| match link.outbox.replay() {
            Some(written) => repeatable.then(|| (written, Lines::default())),
            None => handed_back.zip(link.outbox.take_lines()),
        });
        again.flatten().filter(|_| !error.is_parse()).ok_or(error)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.connection.is_none()
    }

    /// The raw connection, after a 101.
    pub(super) fn into_tunnel(mut self: Box<Self>) -> Option<Box<Tunnel>> {
        self.run();
        let link = self.port.unplug().filter(|_| self.is_closed())?;
        Some(Tunnel::new(link.stream, self.remains).into())
    }

    /// Polls the connection if anything has happened to it.
    fn run(&mut self) {
        if !self.relay.woken.swap(false, SeqCst) {
            return;
        }
        let Some(connection) = &mut self.connection else { return };
        // An error goes to the response or its body, whichever is waiting.
        if connection.poll_without_shutdown(&mut Context::from_waker(&self.waker)).is_ready() {
            self.end();
        }
    }

    #[cold]
    fn end(&mut self) {
        self.remains = self.connection.take().map(|ended| ended.into_parts().read_buf).unwrap_or_default();
    }
}

/// Notes a wake-up, and passes it on if a task is waiting.
struct Relay {
    woken: AtomicBool,
    task: Mutex<Option<Waker>>,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.woken.swap(true, SeqCst) {
            let task = self.task.lock().take();
            task.into_iter().for_each(Waker::wake);
        }
    }
}
