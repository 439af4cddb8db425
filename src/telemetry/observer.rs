//! A hook that sees each request as it ends. `wixgate dev` and the demo list them on the simulator's page.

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

pub(super) fn get() -> Option<&'static Observer> {
    OBSERVER.get()
}
