//! What is noted of one request, and the one step that counts and logs it.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Request};
use uuid::Uuid;
use uuid::fmt::Simple;

use self::target::Target;
use super::requests::Shard;
use super::{Metrics, log};
use crate::config::{self, Role};
use crate::types::id::InstanceId;
use crate::web::reply::Code;

mod line;
mod target;

/// nginx's status for a client who left before the answer.
const CLIENT_LEFT: u16 = 499;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Listener {
    Public,
    Internal,
}

impl Listener {
    pub(super) const ALL: [Self; 2] = [Self::Public, Self::Internal];

    pub(super) fn name(self) -> &'static str {
        if self == Self::Public { "public" } else { "internal" }
    }
}

/// One worker's counters and log buffer.
pub(crate) struct Recorder {
    shard: Arc<Shard>,
    settings: Cell<config::Log>,
    line: RefCell<line::Line>,
}

impl Recorder {
    pub(crate) fn new(metrics: &Metrics, settings: config::Log) -> Rc<Self> {
        Rc::new(Self { shard: metrics.requests.shard(), settings: settings.into(), line: RefCell::default() })
    }

    pub(crate) fn configure(&self, settings: config::Log) {
        self.settings.set(settings);
    }

    /// Counts the refusal of a request whose head could not be read.
    pub(crate) fn count_unread(&self, listener: Listener, code: Code) {
        self.shard.count(listener, code.status().as_u16(), Some(code), Duration::ZERO);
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
            target: self.settings.get().access.then(|| Target::of(request)),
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

/// Dropping it counts and logs the request, so that no way of ending one is missed.
pub(crate) struct Exchange {
    recorder: Rc<Recorder>,
    listener: Listener,
    pub started: Instant,
    /// Kept only if the request is to be logged.
    target: Option<Target>,
    answered: Option<(u16, Duration)>,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub instance: Option<InstanceId>,
    pub role: Option<Role>,
    pub refusal: Option<Code>,
    /// Of the response body.
    pub bytes: u64,
}

impl Exchange {
    pub(crate) fn id(&self) -> &str {
        str::from_utf8(self.id.as_bytes()).unwrap_or_default()
    }

    pub(crate) fn answer(&mut self, status: http::StatusCode) {
        self.answered = Some((status.as_u16(), self.started.elapsed()));
    }

    /// Logs `request` in place of the one that asked about it.
    pub(crate) fn retarget<B>(&mut self, request: &Request<B>) {
        if let Some(target) = &mut self.target {
            *target = Target::of(request);
        }
    }

    /// For probes and scrapes, which would drown the log.
    pub(crate) fn keep_out_of_log(&mut self) {
        self.target = None;
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let (status, latency) = self.answered.unwrap_or_else(|| (CLIENT_LEFT, self.started.elapsed()));
        self.recorder.shard.count(self.listener, status, self.refusal, latency);
        if let Some((method, url)) = self.target.as_ref().map(Target::method_and_url) {
            let mut line = self.recorder.line.borrow_mut();
            line.start(self.recorder.settings.get().json);
            line.word("method", method);
            line.word("url", url);
            line.number("status", status.into());
            line.number("bytes", self.bytes);
            line.millis("headers_ms", latency);
            line.millis("total_ms", self.started.elapsed());
            line.address("client", self.client);
            line.text("request_id", self.id());
            if let Some(id) = self.instance {
                line.word("instance_id", id.encode(&mut [0; 36]));
            }
            let internal = (self.listener == Listener::Internal).then(|| self.listener.name());
            let words = [
                ("role", self.role.map(Role::name)),
                ("error", self.refusal.map(Code::name)),
                ("listener", internal),
            ];
            for (name, word) in words {
                word.inspect(|word| line.word(name, word));
            }
            log::push(line.finish());
        }
    }
}

/// 32 hex digits. They tell requests apart and guard nothing.
fn new_request_id() -> HeaderValue {
    let mut text = [0; Simple::LENGTH];
    Uuid::from_u128(fastrand::u128(..)).simple().encode_lower(&mut text);
    HeaderValue::from_bytes(&text).unwrap_or(HeaderValue::from_static("0"))
}
