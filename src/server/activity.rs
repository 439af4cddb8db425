//! The time limits on a client, without a timer for each request.
//!
//! Each connection records what it is doing in an [`Activity`]. A few times a second, its worker's
//! [`Watchdog`] looks at every activity and wakes the connections that are overdue. A time limit never
//! ends early, and ends late by two of those ticks at most.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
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

/// Checks the time limits of all of one worker's connections.
pub(super) struct Watchdog {
    /// The time of the last tick. Activities record this, to avoid reading the system's clock.
    now: Cell<Instant>,
    timeouts: Cell<Timeouts>,
    /// Set during a drain and at the connection limit.
    close_idle_now: Cell<bool>,
    watched: RefCell<HashMap<u64, Weak<Activity>>>,
    next_id: Cell<u64>,
}

#[derive(Clone, Copy)]
struct Timeouts {
    head: Duration,
    stall: Duration,
    idle: Duration,
    /// The time between two ticks.
    period: Duration,
}

/// What a connection, or one HTTP/2 stream, is doing.
pub(super) struct Activity {
    watchdog: Rc<Watchdog>,
    id: u64,
    /// How many requests are in flight.
    requests: Cell<u32>,
    /// The last request's body, which may outlast its response.
    upload: RefCell<Weak<UploadProgress>>,
    idle_since: Cell<Instant>,
    /// Since when a request's head has been awaited: from its first byte, or from the accept.
    head_since: Cell<Option<Instant>>,
    received_bytes: Cell<bool>,
    /// Since when the client has not taken what was written to it.
    blocked_since: Cell<Option<Instant>>,
    /// How often the socket has been flushed, and the tasks that wait for the next time.
    flushes: Cell<u64>,
    flush_waiters: RefCell<Vec<Waker>>,
    /// Whether hyper holds buffers for this connection that could be freed.
    pub holds_buffers: Cell<bool>,
    /// An HTTP/1.0 client may take a plain close for the end of the body, so a failure must reset.
    pub is_http10: Cell<bool>,
    /// Whether any HTTP/2 frame has come since this was cleared.
    pub received_frame: Cell<bool>,
    /// Set by the watchdog when it wakes the task.
    alarm: Cell<bool>,
    waker: RefCell<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overdue {
    /// The client takes nothing of what is sent.
    Stalled,
    /// A request's head has begun, and has not ended.
    Head,
    /// No request has come for `limits.idle_timeout`, or the connection must make room.
    Idle,
    /// No request has come for [`QUIET`], so the buffers can be freed.
    Quiet,
}

impl Watchdog {
    pub(super) fn new(limits: &Limits) -> Rc<Self> {
        Rc::new(Self {
            now: Instant::now().into(),
            timeouts: Timeouts::of(limits).into(),
            close_idle_now: false.into(),
            watched: RefCell::default(),
            next_id: 0.into(),
        })
    }

    pub(super) fn configure(&self, limits: &Limits) {
        self.timeouts.set(Timeouts::of(limits));
    }

    pub(super) fn period(&self) -> Duration {
        self.timeouts.get().period
    }

    pub(super) fn tick(&self, close_idle_now: bool) {
        self.now.set(Instant::now());
        self.close_idle_now.set(close_idle_now);
        let watched = self.watched.borrow();
        for activity in
            watched.values().filter_map(Weak::upgrade).filter(|activity| activity.overdue().is_some())
        {
            activity.alarm.set(true);
            activity.waker.borrow().wake_by_ref();
        }
    }

    /// Makes an activity, which is checked at each tick until it is dropped.
    pub(super) fn register(self: &Rc<Self>) -> Rc<Activity> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let activity = Rc::new(Activity {
            watchdog: self.clone(),
            id,
            requests: 0.into(),
            upload: RefCell::default(),
            idle_since: self.now.clone(),
            head_since: Some(self.now.get()).into(),
            received_bytes: false.into(),
            blocked_since: None.into(),
            flushes: 0.into(),
            flush_waiters: RefCell::default(),
            holds_buffers: false.into(),
            is_http10: false.into(),
            received_frame: false.into(),
            alarm: false.into(),
            waker: Waker::noop().clone().into(),
        });
        self.watched.borrow_mut().insert(id, Rc::downgrade(&activity));
        activity
    }
}

impl Timeouts {
    fn of(limits: &Limits) -> Self {
        let head = limits.header_timeout;
        let stall = limits.stall_timeout;
        let idle = limits.idle_timeout;
        Self {
            head,
            stall,
            idle,
            period: (head.min(stall).min(idle) / 10).clamp(Duration::from_millis(5), LONGEST_PERIOD),
        }
    }
}

impl Activity {
    /// Makes the calling task the one that the watchdog wakes.
    pub(super) async fn bind_to_current_task(&self) {
        self.waker.replace(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    }

    /// Polls `work` until it is done or a time limit has passed. Call it from the bound task.
    pub(super) async fn during<T>(
        &self,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Overdue> {
        poll_fn(|cx| match work(cx) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            // The work may have moved on since the alarm was raised.
            Poll::Pending if self.alarm.take() => {
                self.overdue().map_or(Poll::Pending, |overdue| Poll::Ready(Err(overdue)))
            }
            Poll::Pending => Poll::Pending,
        })
        .await
    }

    pub(super) fn request_began(&self, upload: Option<&Rc<UploadProgress>>) {
        self.requests.set(self.requests.get() + 1);
        self.head_since.set(None);
        self.upload.replace(upload.map(Rc::downgrade).unwrap_or_default());
    }

    pub(super) fn request_ended(&self) {
        self.requests.set(self.requests.get().saturating_sub(1));
        self.idle_since.set(self.watchdog.now.get());
    }

    /// Records that HTTP/1 bytes have arrived. Outside a request, they start the next one's head.
    pub(super) fn note_bytes_received(&self) {
        self.received_bytes.set(true);
        if self.requests.get() == 0 && self.head_since.get().is_none() && !self.is_uploading() {
            self.head_since.set(Some(self.watchdog.now.get()));
        }
    }

    /// Records that the bytes received so far began HTTP/2, and not the head of a request.
    pub(super) fn note_http2(&self) {
        self.received_bytes.set(false);
    }

    /// Records whether the client has yet to take what was last written.
    pub(super) fn set_blocked(&self, blocked: bool) {
        if blocked {
            self.blocked_since.set(self.blocked_since.get().or(Some(self.watchdog.now.get())));
        } else if self.blocked_since.take().is_some() {
            self.idle_since.set(self.watchdog.now.get());
        }
    }

    /// Records that everything written so far has gone to the socket.
    pub(super) fn note_flushed(&self) {
        self.flushes.set(self.flushes.get() + 1);
        self.flush_waiters.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn flushes(&self) -> u64 {
        self.flushes.get()
    }

    /// Ready once there has been a flush since [`Self::flushes`] returned `count`.
    pub(super) fn poll_flushed_since(&self, cx: &Context<'_>, count: u64) -> Poll<()> {
        if self.flushes.get() > count {
            return Poll::Ready(());
        }
        let mut waiters = self.flush_waiters.borrow_mut();
        if !waiters.iter().any(|waiter| waiter.will_wake(cx.waker())) {
            waiters.push(cx.waker().clone());
        }
        Poll::Pending
    }

    fn is_uploading(&self) -> bool {
        self.upload.borrow().upgrade().is_some_and(|upload| !upload.is_complete())
    }

    fn overdue(&self) -> Option<Overdue> {
        let Watchdog { now, timeouts, close_idle_now, .. } = &*self.watchdog;
        let timeouts = timeouts.get();
        // A recorded time is up to one period older than the event.
        let past =
            |since: Instant, limit: Duration| now.get().duration_since(since) >= limit + timeouts.period;
        if let Some(since) = self.blocked_since.get() {
            return past(since, timeouts.stall).then_some(Overdue::Stalled);
        }
        if self.requests.get() > 0 || self.is_uploading() {
            return None;
        }
        let (since, limit) = match self.head_since.get() {
            Some(since) if self.received_bytes.get() => {
                return past(since, timeouts.head).then_some(Overdue::Head);
            }
            Some(since) => (since, timeouts.head),
            None => (self.idle_since.get(), timeouts.idle),
        };
        let quiet = past(since, QUIET);
        if past(since, limit) || (quiet && close_idle_now.get()) {
            Some(Overdue::Idle)
        } else {
            (quiet && self.holds_buffers.get()).then_some(Overdue::Quiet)
        }
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.watchdog.watched.borrow_mut().remove(&self.id);
    }
}
