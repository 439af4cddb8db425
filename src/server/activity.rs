//! The time limits on a client, without a timer for each request.
//!
//! A connection only notes what it is doing, against a clock that its worker moves a few times a
//! second. At each tick the worker wakes those that are overdue. A limit is never cut short, and
//! runs over by two ticks at most.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use crate::config::Limits;
use crate::proxy::Progress;

/// After this long a connection between requests gives up its buffers. In a drain or a crowd it is
/// closed then: a busy client is told `Connection: close` instead, and so loses no request.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_PERIOD: Duration = Duration::from_millis(250);

/// One worker's clock, and all that it watches.
pub(super) struct Watchdog {
    now: Cell<Instant>,
    times: Cell<Times>,
    /// Whether idle connections are to go at once.
    hurried: Cell<bool>,
    watched: RefCell<HashMap<u64, Weak<Activity>>>,
    next_id: Cell<u64>,
}

#[derive(Clone, Copy)]
struct Times {
    head: Duration,
    stall: Duration,
    idle: Duration,
    period: Duration,
}

/// What a connection, or one HTTP/2 stream, is doing.
pub(super) struct Activity {
    watchdog: Rc<Watchdog>,
    id: u64,
    requests: Cell<u32>,
    /// The last request's body, which may outlast its response.
    upload: RefCell<Weak<Progress>>,
    idle_since: Cell<Instant>,
    /// Since when a request's head has been awaited: from its first byte, or from the accept.
    head_since: Cell<Option<Instant>>,
    heard: Cell<bool>,
    blocked_since: Cell<Option<Instant>>,
    /// Whether there are buffers to give up.
    pub buffered: Cell<bool>,
    /// Under HTTP/1.0 a plain close may be taken for the end of the body.
    pub is_http10: Cell<bool>,
    /// Whether any HTTP/2 frame has come since this was cleared.
    pub responsive: Cell<bool>,
    alarm: Cell<bool>,
    waker: RefCell<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overdue {
    /// The client takes nothing of what is sent.
    Stalled,
    /// A request's head has begun, and has not ended.
    Head,
    Idle,
    Quiet,
}

impl Watchdog {
    pub(super) fn new(limits: &Limits) -> Rc<Self> {
        Rc::new(Self {
            now: Instant::now().into(),
            times: Times::of(limits).into(),
            hurried: false.into(),
            watched: RefCell::default(),
            next_id: 0.into(),
        })
    }

    pub(super) fn configure(&self, limits: &Limits) {
        self.times.set(Times::of(limits));
    }

    pub(super) fn period(&self) -> Duration {
        self.times.get().period
    }

    pub(super) fn tick(&self, hurried: bool) {
        self.now.set(Instant::now());
        self.hurried.set(hurried);
        let watched = self.watched.borrow();
        for activity in
            watched.values().filter_map(Weak::upgrade).filter(|activity| activity.judge().is_some())
        {
            activity.alarm.set(true);
            activity.waker.borrow().wake_by_ref();
        }
    }

    /// Watches for as long as the result lives.
    pub(super) fn register(self: &Rc<Self>) -> Rc<Activity> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let activity = Rc::new(Activity {
            watchdog: self.clone(),
            id,
            requests: 0.into(),
            upload: RefCell::default(),
            idle_since: self.now.clone(),
            head_since: Some(self.now.get()).into(),
            heard: false.into(),
            blocked_since: None.into(),
            buffered: false.into(),
            is_http10: false.into(),
            responsive: false.into(),
            alarm: false.into(),
            waker: Waker::noop().clone().into(),
        });
        self.watched.borrow_mut().insert(id, Rc::downgrade(&activity));
        activity
    }
}

impl Times {
    fn of(limits: &Limits) -> Self {
        let (head, stall, idle) = (limits.header_timeout, limits.stall_timeout, limits.idle_timeout);
        Self {
            head,
            stall,
            idle,
            period: (head.min(stall).min(idle) / 10).clamp(Duration::from_millis(5), LONGEST_PERIOD),
        }
    }
}

impl Activity {
    /// Makes the calling task the one that an alarm wakes.
    pub(super) async fn claim(&self) {
        self.waker.replace(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    }

    /// Runs `work` in the task that has claimed this, until it is done or something is overdue.
    pub(super) async fn during<T>(
        &self,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Overdue> {
        poll_fn(|cx| match work(cx) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            // The work may have moved on since the alarm was raised.
            Poll::Pending if self.alarm.take() => {
                self.judge().map_or(Poll::Pending, |overdue| Poll::Ready(Err(overdue)))
            }
            Poll::Pending => Poll::Pending,
        })
        .await
    }

    pub(super) fn request_began(&self, upload: Option<&Rc<Progress>>) {
        self.requests.set(self.requests.get() + 1);
        self.head_since.set(None);
        self.upload.replace(upload.map(Rc::downgrade).unwrap_or_default());
    }

    pub(super) fn request_ended(&self) {
        self.requests.set(self.requests.get().saturating_sub(1));
        self.idle_since.set(self.watchdog.now.get());
    }

    /// HTTP/1 bytes have arrived. Outside a request, they start the next one's head.
    pub(super) fn heard(&self) {
        self.heard.set(true);
        if self.requests.get() == 0 && self.head_since.get().is_none() && !self.is_uploading() {
            self.head_since.set(Some(self.watchdog.now.get()));
        }
    }

    /// Whether the client has yet to take what was last offered.
    pub(super) fn set_blocked(&self, blocked: bool) {
        if blocked {
            self.blocked_since.set(self.blocked_since.get().or(Some(self.watchdog.now.get())));
        } else if self.blocked_since.take().is_some() {
            self.idle_since.set(self.watchdog.now.get());
        }
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.blocked_since.get().is_some()
    }

    /// Whether a request is in flight, and no more of it is to be read.
    pub(super) fn is_answering(&self) -> bool {
        self.requests.get() > 0 && !self.is_uploading()
    }

    pub(super) fn is_uploading(&self) -> bool {
        self.upload.borrow().upgrade().is_some_and(|upload| !upload.is_complete())
    }

    fn judge(&self) -> Option<Overdue> {
        let Watchdog { now, times, hurried, .. } = &*self.watchdog;
        let times = times.get();
        // A noted time is up to one period older than the event.
        let past = |since: Instant, limit: Duration| now.get().duration_since(since) >= limit + times.period;
        if let Some(since) = self.blocked_since.get() {
            return past(since, times.stall).then_some(Overdue::Stalled);
        }
        if self.requests.get() > 0 || self.is_uploading() {
            return None;
        }
        let (since, limit) = match self.head_since.get() {
            Some(since) if self.heard.get() => return past(since, times.head).then_some(Overdue::Head),
            Some(since) => (since, times.head),
            None => (self.idle_since.get(), times.idle),
        };
        let quiet = past(since, QUIET);
        if past(since, limit) || (quiet && hurried.get()) {
            Some(Overdue::Idle)
        } else {
            (quiet && self.buffered.get()).then_some(Overdue::Quiet)
        }
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.watchdog.watched.borrow_mut().remove(&self.id);
    }
}
