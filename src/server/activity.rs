//! The state of each client's connection, and the time limit that applies in that state.
//!
//! No connection has a timer. Each records its state in an [`Activity`]. A few times a second, its
//! worker's [`Watchdog`] looks at every activity and wakes the connections that are overdue. A time
//! limit ends late by two of those ticks at most.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use crate::config::Limits;
use crate::proxy::UploadProgress;

/// After this long without a request, a connection frees its buffers. During a drain, or at the
/// connection limit, it is closed instead. A busier client is left open, so that it loses no request.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_PERIOD: Duration = Duration::from_millis(250);

/// The state of one connection, or of one HTTP/2 stream.
pub(super) struct Activity {
    watchdog: Rc<Watchdog>,
    input: Cell<Input>,
    output: Cell<Output>,
    pub protocol: Cell<Protocol>,
    /// The last request's body, if the reply began before all of that body had been read.
    unfinished_upload: RefCell<Option<Weak<UploadProgress>>>,
    /// The tasks that wait for [`Output::Flushed`].
    flush_waiters: RefCell<Vec<Waker>>,
    /// The task that runs [`Self::during`]. The watchdog takes this out to wake it, so `None` tells
    /// that task to check its time limit.
    waker: RefCell<Option<Waker>>,
}

/// Where the client is with its requests. The order is `New`, `Head`, `Busy`, `Idle`, `Quiet`, and
/// each further request goes back to `Head`. HTTP/2 has no `Head` and no `Quiet`.
#[derive(Clone, Copy)]
enum Input {
    /// The connection has been accepted, and no request has begun.
    New { since: Instant },
    /// Part of a request's head has come.
    Head { since: Instant },
    /// Requests are being served. Their time limits are kept by `proxy`.
    Busy { requests: u32 },
    /// Every request has been answered.
    Idle { since: Instant },
    /// Idle, and hyper's buffers have been freed.
    Quiet { since: Instant },
}

/// Where the bytes of the replies are.
#[derive(Clone, Copy, PartialEq)]
enum Output {
    /// All have gone to the socket.
    Flushed,
    /// hyper may hold some that it has not tried to write yet.
    Buffered,
    /// The client is not taking them.
    Blocked { since: Instant },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Http1,
    /// A reply to an HTTP/1.0 request may be under way. That client can take a plain close for the end
    /// of the body, so a failure must reset the connection.
    Http10,
    /// `has_sent` is set by each read. Clear it to find out whether the client is still there.
    Http2 {
        has_sent: bool,
    },
}

/// Which time limit has passed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overdue {
    /// The client has taken nothing for `limits.stall_timeout`.
    Stalled,
    /// A request's head has taken longer than `limits.header_timeout`.
    Head,
    /// No request has come for `limits.idle_timeout`, or the connection must make room.
    Idle,
    /// No request has come for [`QUIET`], and hyper has nothing left to write and no body left to read.
    Quiet,
}

/// Keeps its activity [`Input::Busy`] until it is dropped.
pub(super) struct Busy(Rc<Activity>);

impl Activity {
    /// Polls `work` until it is done or a time limit has passed. Only one task may call this.
    pub(super) async fn during<T>(
        &self,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Overdue> {
        poll_fn(|cx| {
            // The work comes first, because its progress may lift the limit.
            let polled = work(cx);
            if polled.is_pending() && self.waker.borrow().is_none() {
                self.waker.replace(Some(cx.waker().clone()));
                if let Some(overdue) = self.overdue() {
                    return Poll::Ready(Err(overdue));
                }
            }
            polled.map(Ok)
        })
        .await
    }

    pub(super) fn begin_request(self: &Rc<Self>) -> Busy {
        let others = if let Input::Busy { requests } = self.input.get() { requests } else { 0 };
        self.input.set(Input::Busy { requests: others + 1 });
        Busy(self.clone())
    }

    /// Records that the reply to a request with this body is about to be sent.
    pub(super) fn note_reply(&self, upload: Option<Rc<UploadProgress>>) {
        let unfinished = upload.filter(|upload| !upload.is_complete());
        self.unfinished_upload.replace(unfinished.as_ref().map(Rc::downgrade));
        self.note_buffered();
    }

    /// Whether the last reply began before all of its request's body had been read.
    pub(super) fn answered_early(&self) -> bool {
        self.unfinished_upload.borrow().is_some()
    }

    pub(super) fn note_bytes_received(&self) {
        if self.is_http2() {
            return self.protocol.set(Protocol::Http2 { has_sent: true });
        }
        match self.input.get() {
            Input::Head { .. } | Input::Busy { .. } => {}
            Input::New { since } => self.input.set(Input::Head { since }),
            Input::Idle { .. } if self.is_uploading() => self.input.set(Input::Idle { since: self.now() }),
            Input::Idle { .. } | Input::Quiet { .. } => self.input.set(Input::Head { since: self.now() }),
        }
    }

    /// Records that the client speaks HTTP/2. Any bytes so far were its preface, and not a request's head.
    pub(super) fn note_http2(&self) {
        self.protocol.set(Protocol::Http2 { has_sent: false });
        if let Input::Head { since } = self.input.get() {
            self.input.set(Input::New { since });
        }
    }

    pub(super) fn is_http2(&self) -> bool {
        matches!(self.protocol.get(), Protocol::Http2 { .. })
    }

    pub(super) fn note_buffers_freed(&self) {
        if let Input::Idle { since } = self.input.get() {
            self.input.set(Input::Quiet { since });
        }
    }

    /// Records that hyper has been given something to send.
    pub(super) fn note_buffered(&self) {
        if self.is_flushed() {
            self.output.set(Output::Buffered);
        }
    }

    /// Records whether the last attempt to write had to wait for the client.
    pub(super) fn set_blocked(&self, blocked: bool) {
        match (self.output.get(), blocked) {
            (Output::Flushed | Output::Buffered, true) => {
                self.output.set(Output::Blocked { since: self.now() });
            }
            (Output::Blocked { .. }, false) => {
                self.output.set(Output::Buffered);
                // The time that a client took over the end of a reply does not count as idle.
                if let Input::Idle { .. } = self.input.get() {
                    self.input.set(Input::Idle { since: self.now() });
                }
            }
            _ => {}
        }
    }

    pub(super) fn note_flushed(&self) {
        if self.output.get() == Output::Buffered {
            self.output.set(Output::Flushed);
            self.flush_waiters.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Whether all that hyper has been given has gone to the socket.
    pub(super) fn is_flushed(&self) -> bool {
        self.output.get() == Output::Flushed
    }

    /// Ready once [`Self::is_flushed`].
    pub(super) fn poll_flushed(&self, cx: &Context<'_>) -> Poll<()> {
        if self.is_flushed() {
            return Poll::Ready(());
        }
        let mut waiters = self.flush_waiters.borrow_mut();
        if !waiters.iter().any(|waiter| waiter.will_wake(cx.waker())) {
            waiters.push(cx.waker().clone());
        }
        Poll::Pending
    }

    /// Whether the backend is still being sent the body of a request that it has answered.
    fn is_uploading(&self) -> bool {
        let upload = self.unfinished_upload.borrow().as_ref().and_then(Weak::upgrade);
        upload.is_some_and(|upload| !upload.is_complete())
    }

    fn now(&self) -> Instant {
        self.watchdog.now.get()
    }

    fn overdue(&self) -> Option<Overdue> {
        let limits = self.watchdog.timeouts.get();
        // A recorded time is that of the tick before the event, and so up to one period too early.
        let past = |since: Instant, limit: Duration| self.now() - since >= limit + limits.period;
        let must_make_room = |since| self.watchdog.close_idle_now.get() && past(since, QUIET);
        if let Output::Blocked { since } = self.output.get() {
            return past(since, limits.stall).then_some(Overdue::Stalled);
        }
        match self.input.get() {
            Input::Busy { .. } => None,
            Input::Idle { .. } if self.is_uploading() => None,
            Input::Head { since } => past(since, limits.head).then_some(Overdue::Head),
            Input::New { since } => {
                (past(since, limits.head) || must_make_room(since)).then_some(Overdue::Idle)
            }
            Input::Idle { since } | Input::Quiet { since }
                if past(since, limits.idle) || must_make_room(since) =>
            {
                Some(Overdue::Idle)
            }
            Input::Idle { since } => {
                let is_between_requests = self.is_flushed() && !self.answered_early();
                (past(since, QUIET) && is_between_requests && !self.is_http2()).then_some(Overdue::Quiet)
            }
            Input::Quiet { .. } => None,
        }
    }
}

impl Busy {
    pub(super) fn activity(&self) -> &Rc<Activity> {
        &self.0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.input.set(match self.0.input.get() {
            Input::Busy { requests: requests @ 2.. } => Input::Busy { requests: requests - 1 },
            _ => Input::Idle { since: self.0.now() },
        });
    }
}

/// Checks the time limits of all of one worker's connections.
pub(super) struct Watchdog {
    /// The time of the last tick. Activities record this, to avoid reading the system's clock.
    now: Cell<Instant>,
    timeouts: Cell<Timeouts>,
    /// Set during a drain and at the connection limit.
    close_idle_now: Cell<bool>,
    watched: RefCell<Vec<Weak<Activity>>>,
}

#[derive(Clone, Copy)]
struct Timeouts {
    head: Duration,
    stall: Duration,
    idle: Duration,
    /// The time between two ticks.
    period: Duration,
}

impl Watchdog {
    pub(super) fn new(limits: &Limits) -> Rc<Self> {
        Rc::new(Self {
            now: Instant::now().into(),
            timeouts: Timeouts::of(limits).into(),
            close_idle_now: false.into(),
            watched: RefCell::default(),
        })
    }

    pub(super) fn configure(&self, limits: &Limits) {
        self.timeouts.set(Timeouts::of(limits));
    }

    pub(super) fn period(&self) -> Duration {
        self.timeouts.get().period
    }

    pub(super) fn tick(&self, close_idle_now: bool) {
        self.close_idle_now.set(close_idle_now);
        self.advance(self.now.get().elapsed());
    }

    /// Moves the time on, and wakes the connections that are then overdue.
    pub(super) fn advance(&self, by: Duration) {
        self.now.set(self.now.get() + by);
        self.watched.borrow_mut().retain(|activity| {
            let Some(activity) = activity.upgrade() else { return false };
            if activity.overdue().is_some()
                && let Some(waker) = activity.waker.take()
            {
                waker.wake();
            }
            true
        });
    }

    /// Makes an activity, which is checked at each tick until it is dropped.
    pub(super) fn register(self: &Rc<Self>) -> Rc<Activity> {
        let activity = Rc::new(Activity {
            watchdog: self.clone(),
            input: Input::New { since: self.now.get() }.into(),
            output: Output::Flushed.into(),
            protocol: Protocol::Http1.into(),
            unfinished_upload: None.into(),
            flush_waiters: RefCell::default(),
            waker: None.into(),
        });
        self.watched.borrow_mut().push(Rc::downgrade(&activity));
        activity
    }
}

impl Timeouts {
    fn of(limits: &Limits) -> Self {
        let head = limits.header_timeout;
        let stall = limits.stall_timeout;
        let idle = limits.idle_timeout;
        let period = (head.min(stall).min(idle) / 10).clamp(Duration::from_millis(5), LONGEST_PERIOD);
        Self { head, stall, idle, period }
    }
}
