//! Hooks that see each request as it ends, and each step of a queued webhook. `wixgate dev` and the demo list
//! them on the simulator's page.

use std::sync::OnceLock;

use http::Method;

use crate::config::Role;
use crate::types::id::InstanceId;
use crate::web::reply::Code;

/// A finished request. It holds no credential: the URL is redacted as in the access log.
#[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the simulator's commands observe"))]
pub(crate) struct Observed<'a> {
    pub method: &'a Method,
    pub url: &'a str,
    pub status: u16,
    pub instance: Option<InstanceId>,
    pub role: Option<Role>,
    pub refusal: Option<Code>,
    /// What the gateway decided, and why.
    pub explanation: &'a str,
}

type Observer = Box<dyn Fn(&Observed<'_>) + Send + Sync>;

static OBSERVER: OnceLock<Observer> = OnceLock::new();

/// Sets the process's one observer. Later calls do nothing.
#[cfg(feature = "demo")]
pub(crate) fn set(observer: impl Fn(&Observed<'_>) + Send + Sync + 'static) {
    let _ = OBSERVER.set(Box::new(observer));
}

/// Whether this process is `wixgate dev` or the demo.
pub(crate) fn is_set() -> bool {
    get().is_some()
}

pub(super) fn get() -> Option<&'static Observer> {
    OBSERVER.get()
}

/// One step of a webhook through the queue.
#[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the simulator's commands observe"))]
pub(crate) struct Queued<'a> {
    /// Of the request that brought the webhook. It is the same in each of its steps.
    pub request_id: &'a str,
    pub path: &'a str,
    pub instance: Option<InstanceId>,
    pub event_type: &'a str,
    pub step: QueueStep<'a>,
}

#[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the simulator's commands observe"))]
pub(crate) enum QueueStep<'a> {
    Stored,
    Duplicate,
    /// `answer` is the backend's status and body, or the reason that there is none.
    Attempt {
        number: u32,
        is_last: bool,
        answer: Result<(u16, &'a [u8]), &'a str>,
    },
}

type QueueObserver = Box<dyn Fn(Queued<'_>) + Send + Sync>;

static QUEUE_OBSERVER: OnceLock<QueueObserver> = OnceLock::new();

/// Sets the process's one observer of the queue. Later calls do nothing.
#[cfg(feature = "demo")]
pub(crate) fn set_for_queue(observer: impl Fn(Queued<'_>) + Send + Sync + 'static) {
    let _ = QUEUE_OBSERVER.set(Box::new(observer));
}

/// `step` runs only if there is an observer.
pub(crate) fn report<'a>(step: impl FnOnce() -> Queued<'a>) {
    if let Some(observe) = QUEUE_OBSERVER.get() {
        observe(step());
    }
}
