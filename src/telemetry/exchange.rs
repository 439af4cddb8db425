//! What is recorded about one request, and the one step that counts and logs it.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderValue, Request};
use uuid::Uuid;
use uuid::fmt::Simple;

use super::log;
use super::metrics::Metrics;
use super::observer::{self, Observed};
use super::requests::{Listener, Requests};
use super::target::Target;
use crate::config::{self, Role};
use crate::types::id::InstanceId;
use crate::web::reply::Code;

/// nginx's status for a client who left before the answer.
const CLIENT_LEFT: u16 = 499;

/// Makes the [`Exchange`] for each of one worker's requests.
pub(crate) struct Recorder {
    metrics: Arc<Requests>,
    settings: Cell<config::Log>,
}

impl Recorder {
    pub(crate) fn new(metrics: &Metrics, settings: config::Log) -> Rc<Self> {
        Rc::new(Self { metrics: metrics.requests.clone(), settings: settings.into() })
    }

    pub(crate) fn configure(&self, settings: config::Log) {
        self.settings.set(settings);
    }

    /// Counts the refusal of a request whose head could not be read.
    pub(crate) fn count_unread(&self, listener: Listener, code: Code) {
        self.metrics.count(listener, code.status().as_u16(), Some(code), Duration::ZERO);
    }

    pub(crate) fn begin<B>(
        self: &Rc<Self>,
        listener: Listener,
        peer: IpAddr,
        request: &Request<B>,
    ) -> Box<Exchange> {
        Box::new(Exchange {
            recorder: self.clone(),
            listener,
            started: Instant::now(),
            target: (self.settings.get().access || observer::get().is_some()).then(|| Target::of(request)),
            explanation: None,
            answered: None,
            id: new_request_id(),
            client: peer,
            instance: None,
            role: None,
            refusal: None,
            bytes: 0,
        })
    }
}

/// The record of one request. Dropping it counts and logs the request, however the request ended.
pub(crate) struct Exchange {
    recorder: Rc<Recorder>,
    listener: Listener,
    pub started: Instant,
    /// Kept only if the request is to be logged or observed.
    target: Option<Target>,
    explanation: Option<String>,
    /// The response's status, and how long its head took.
    answered: Option<(u16, Duration)>,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub instance: Option<InstanceId>,
    pub role: Option<Role>,
    pub refusal: Option<Code>,
    /// The size of the response body that has been sent.
    pub bytes: u64,
}

impl Exchange {
    pub(crate) fn id(&self) -> &str {
        str::from_utf8(self.id.as_bytes()).unwrap_or_default()
    }

    pub(crate) fn answer(&mut self, status: http::StatusCode) {
        self.answered = Some((status.as_u16(), self.started.elapsed()));
    }

    /// Notes what the gateway decided and why. `text` runs only if there is an observer.
    pub(crate) fn explain<T: Into<String>>(&mut self, text: impl FnOnce() -> T) {
        if observer::get().is_some() {
            self.explanation = Some(text().into());
        }
    }

    /// Logs `request` in place of the forward-auth request that described it.
    pub(crate) fn retarget<B>(&mut self, request: &Request<B>) {
        if let Some(target) = &mut self.target {
            *target = Target::of(request);
        }
    }

    /// Leaves this request out of the access log. Health probes and metric scrapes would fill it.
    pub(crate) fn keep_out_of_log(&mut self) {
        self.target = None;
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let (status, latency) = self.answered.unwrap_or_else(|| (CLIENT_LEFT, self.started.elapsed()));
        self.recorder.metrics.count(self.listener, status, self.refusal, latency);
        let Some(Target { method, url }) = &self.target else { return };
        if let Some(observe) = observer::get() {
            let Self { instance, role, refusal, .. } = *self;
            let explanation = self.explanation.as_deref().unwrap_or(match self.listener {
                Listener::Public => "Answered by the gateway.",
                Listener::Internal => "Answered by the internal listener.",
            });
            observe(&Observed { method, url, status, instance, role, refusal, explanation });
        }
        if self.recorder.settings.get().access {
            let millis = |span: Duration| span.as_micros() as f64 / 1000.0;
            tracing::info!(
                target: log::ACCESS,
                method = %method,
                url = %url,
                status,
                bytes = self.bytes,
                headers_ms = millis(latency),
                total_ms = millis(self.started.elapsed()),
                client = %self.client,
                request_id = %self.id(),
                instance_id = self.instance.map(display),
                role = self.role.map(Role::name).map(display),
                error = self.refusal.map(Code::name).map(display),
                listener = (self.listener == Listener::Internal).then(|| display(self.listener.name())),
                "request"
            );
        }
    }
}

/// Makes 32 hex digits. They only tell requests apart, and need not be unpredictable.
fn new_request_id() -> HeaderValue {
    let mut text = [0; Simple::LENGTH];
    Uuid::from_u128(fastrand::u128(..)).simple().encode_lower(&mut text);
    // Bytes with an owner can be cloned with no second allocation.
    HeaderValue::from_maybe_shared(Bytes::from_owner(text)).unwrap_or(HeaderValue::from_static("0"))
}
