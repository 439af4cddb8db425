//! One HTTP/1.1 connection to the backend, driven by whoever is using it.
//!
//! hyper's client expects its connection to be a task, woken through channels by the request and
//! waking it back. Here both ends are polled in one task under a waker of the link's own, which
//! absorbs those wake-ups: only the socket and the timer ever reach the scheduler.

use std::cell::RefCell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use http::Request;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{self, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use super::outbox::Outbox;
use super::wire::Wire;
use super::{Tunnel, Upload};
use crate::lines::Lines;
use crate::socket::Socket;

/// The most that is read ahead of a slow client, or queued for a slow backend, on one connection.
/// It bounds the response's head too.
const BUFFER: usize = 128 * 1024;

pub(super) struct Link {
    pub sender: SendRequest<Upload>,
    pub outbox: Rc<RefCell<Outbox>>,
    /// `None` once it has ended.
    connection: Option<Connection<TokioIo<Wire>, Upload>>,
    /// What was left when the connection ended, in case it ended in an upgrade.
    remains: Option<Box<Tunnel>>,
    relay: Arc<Relay>,
    waker: Waker,
    /// Set for no later than the deadline. It is left alone while that holds, so most requests never touch it.
    timer: Pin<Box<Sleep>>,
    alarm_at: Instant,
    pub opened_at: Instant,
}

impl Link {
    pub(super) async fn open(socket: Box<dyn Socket>) -> hyper::Result<Box<Self>> {
        let outbox = Rc::<RefCell<Outbox>>::default();
        // PHP's getallheaders() keeps the case of names, and apps look for `Authorization`.
        let (sender, connection) = http1::Builder::new()
            .title_case_headers(true)
            .max_buf_size(BUFFER)
            .writev(true)
            .handshake(TokioIo::new(Wire::new(socket, outbox.clone())))
            .await?;
        let relay = Arc::new(Relay { woken: AtomicBool::new(true), task: Mutex::new(None) });
        let opened_at = Instant::now();
        Ok(Box::new(Self {
            sender,
            outbox,
            connection: Some(connection),
            remains: None,
            waker: relay.clone().into(),
            relay,
            timer: Box::pin(tokio::time::sleep_until(opened_at)),
            alarm_at: opened_at,
            opened_at,
        }))
    }

    /// Runs the connection until `wanted` is ready, or gives `None` once `deadline` has passed.
    /// The deadline is asked for only when there is waiting to do.
    pub(super) fn drive<T>(
        &mut self,
        cx: &Context<'_>,
        mut wanted: impl FnMut(&mut Context<'_>) -> Poll<T>,
        mut deadline: impl FnMut() -> Instant,
    ) -> Poll<Option<T>> {
        self.relay.task.lock().take();
        loop {
            self.run();
            if let Poll::Ready(value) = wanted(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(Some(value));
            }
            if self.relay.woken.load(SeqCst) {
                continue;
            }
            if self.is_overdue(deadline()) {
                return Poll::Ready(None);
            }
            *self.relay.task.lock() = Some(cx.waker().clone());
            // A wake-up from another thread may have found no task to pass on to.
            if !self.relay.woken.load(SeqCst) {
                return Poll::Pending;
            }
        }
    }

    /// The request that failed here, if it may be sent again: it was never written, or is `repeatable`.
    /// A backend that answered nonsense would do so again.
    #[cold]
    pub(super) fn recover(
        &self,
        mut error: TrySendError<Request<Upload>>,
        repeatable: bool,
    ) -> hyper::Result<(Request<Upload>, Lines)> {
        let (mut outbox, never_written, error) =
            (self.outbox.borrow_mut(), error.take_message(), error.into_error());
        let again = match never_written {
            Some(request) => Some(request).zip(outbox.take_lines()),
            None => outbox.replay().filter(|_| repeatable).map(|request| (request, Lines::default())),
        };
        again.filter(|_| !error.is_parse()).ok_or(error)
    }

    /// Whether the link can take a request. This is also how a closed idle connection is noticed.
    pub(super) fn is_idle(&mut self) -> bool {
        self.run();
        self.connection.is_some() && self.sender.is_ready() && self.outbox.borrow().is_empty()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.connection.is_none()
    }

    /// The raw connection, after a 101.
    pub(super) fn into_tunnel(mut self: Box<Self>) -> Option<Box<Tunnel>> {
        self.run();
        self.remains.take()
    }

    /// If it is not, the link will be woken by `deadline` at the latest.
    fn is_overdue(&mut self, deadline: Instant) -> bool {
        if self.alarm_at <= deadline && Instant::now() < self.alarm_at {
            return false;
        }
        std::hint::cold_path();
        self.alarm_at = deadline;
        self.timer.as_mut().reset(deadline);
        // A task that has used up its turn would otherwise leave the timer without a waker.
        let timer = pin!(tokio::task::coop::unconstrained(self.timer.as_mut()));
        timer.poll(&mut Context::from_waker(&self.waker)).is_ready()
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
        let parts = self.connection.take().map(Connection::into_parts);
        self.remains = parts.map(|parts| Tunnel::new(parts.io.into_inner().socket, parts.read_buf).into());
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
