//! One thread's pool of connections to one server, and sending a request over it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::{Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use super::codec::Codec;
use super::connect::Connector;
use super::download::Inflow;
use super::link::Link;
use super::upload::State;
use super::{Download, Progress, ProxyError, Upload, head};
use crate::config::{Backend, Limits, Target};
use crate::proxy::lines::Lines;

/// Busy connections never go idle, so this is how a backend's new address comes into use.
const MAX_LINK_AGE: Duration = Duration::from_secs(30);

pub(crate) struct Upstream {
    connector: Connector,
    /// Oldest first, each with when it went idle. The newest is the least likely to be closed.
    idle: RefCell<VecDeque<(Box<Link>, Instant)>>,
    /// The last is the likeliest to be in the CPU's cache.
    #[expect(clippy::vec_box, reason = "a codec is large, and moves with every request")]
    codecs: RefCell<Vec<Box<Codec>>>,
    host: HeaderValue,
    own_host: bool,
    timeout: Duration,
    idle_timeout: Duration,
    stall_timeout: Duration,
    stream_idle_timeout: Duration,
}

impl Upstream {
    /// Must be called on a local runtime, which then sweeps the pool for as long as it lives.
    pub(crate) fn new(backend: &Backend, limits: &Limits) -> Result<Rc<Self>, rustls::Error> {
        let host = match &backend.target {
            Target::Tcp { authority, .. } => HeaderValue::from_str(authority.as_str()).ok(),
            Target::Unix(_) => None,
        };
        let upstream = Rc::new(Self {
            connector: Connector::new(backend)?,
            idle: RefCell::default(),
            codecs: RefCell::default(),
            host: host.unwrap_or(HeaderValue::from_static("localhost")),
            own_host: backend.own_host,
            timeout: backend.timeout,
            idle_timeout: backend.idle_timeout,
            stall_timeout: limits.stall_timeout,
            stream_idle_timeout: limits.stream_idle_timeout,
        });
        tokio::task::spawn_local(sweep(Rc::downgrade(&upstream), backend.idle_timeout / 2));
        Ok(upstream)
    }

    /// Sends a request that has been through [`head::strip_request`], and returns the response's head.
    ///
    /// The request is used up. It comes by reference, here and all down the pipeline, because each
    /// `async fn` that took it by value would keep room for it twice in every request's future.
    pub(crate) async fn send(
        self: &Rc<Self>,
        request: &mut Request<Upload>,
    ) -> Result<Response<Download>, ProxyError> {
        let mut added = Lines::default();
        self.address(request);
        let websocket = head::is_websocket(request.headers());
        let upload = request.body().progress();
        let repeatable = request.method().is_idempotent() && request.body().is_end_stream();
        let plain = repeatable && !websocket && !request.headers().contains_key(header::CONTENT_LENGTH);
        let now = Instant::now();
        let mut pooled = self.checkout(now);
        loop {
            let reused = pooled.is_some();
            let (mut link, now) = match pooled.take() {
                Some(link) => (link, now),
                None => (self.connect().await?, Instant::now()),
            };
            if plain {
                link.outbox.take_head(request, added);
                if !poll_fn(|cx| link.poll_answer(cx, now + self.timeout)).await {
                    return Err(ProxyError::Timeout);
                }
            } else {
                link.outbox.expect_head(added);
            }
            let spare = self.codecs.borrow_mut().pop();
            let mut codec = match spare {
                Some(codec) => codec,
                None => Box::pin(Codec::new()).await?,
            };
            codec.plug(link);
            let mut response = pin!(codec.sender.try_send_request(std::mem::take(request)));
            let mut wanted = |cx: &mut Context<'_>| response.as_mut().poll(cx).map_err(Box::new);
            let deadline = || self.deadline(upload.as_deref(), now);
            let error = match poll_fn(|cx| codec.drive(cx, &mut wanted, deadline)).await {
                Some(Ok(response)) => return self.relay(response, codec, upload, websocket),
                failure => failure.and_then(Result::err),
            };
            let error = blame(error, upload.as_deref())?;
            // A pooled connection may have been closed a moment ago. A new one gets no second try.
            if !reused {
                return Err(error.into_error().into());
            }
            (*request, added) = codec.recover(*error, repeatable)?;
        }
    }

    fn address(&self, request: &mut Request<Upload>) {
        *request.version_mut() = Version::HTTP_11;
        let unsized_body = !request.body().is_end_stream() && request.body().size_hint().exact().is_none();
        let headers = request.headers_mut();
        if self.own_host || !headers.contains_key(header::HOST) {
            headers.insert(header::HOST, self.host.clone());
        }
        // Without this hyper would drop such a body from a GET.
        if unsized_body {
            headers.remove(header::CONTENT_LENGTH);
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }

    /// The backend's time runs from the last piece of the request, and not while we wait for the client.
    fn deadline(&self, upload: Option<&Progress>, sent_at: Instant) -> Instant {
        match upload {
            Some(upload) if upload.state() == State::AwaitingClient => upload.since() + self.stall_timeout,
            Some(upload) => upload.since().max(sent_at) + self.timeout,
            None => sent_at + self.timeout,
        }
    }

    fn relay(
        self: &Rc<Self>,
        response: Response<Incoming>,
        mut codec: Box<Codec>,
        upload: Option<Rc<Progress>>,
        websocket: bool,
    ) -> Result<Response<Download>, ProxyError> {
        codec.answered(response.version());
        let (mut parts, body) = response.into_parts();
        let agreed = websocket && head::is_websocket(&parts.headers);
        head::strip_response(&mut parts.headers)?;
        parts.version = Version::HTTP_11;
        if parts.status == StatusCode::SWITCHING_PROTOCOLS {
            std::hint::cold_path();
            let tunnel = codec.into_tunnel().filter(|_| agreed);
            let tunnel = tunnel.ok_or_else(|| ProxyError::Protocol("a 101 that was not asked for".into()))?;
            head::offer_websocket(&mut parts.headers);
            return Ok(Response::from_parts(parts, Download::Tunnel(tunnel)));
        }
        let kind = parts.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..17));
        let events = kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        let patience = if events { self.stream_idle_timeout } else { self.stall_timeout };
        let inflow = Inflow {
            body,
            codec: Some(codec),
            upstream: self.clone(),
            upload,
            patience,
            waiting_since: None,
            ended: false,
        };
        Ok(Response::from_parts(parts, Download::Backend(inflow)))
    }

    #[cold]
    fn connect(&self) -> Pin<Box<dyn Future<Output = Result<Box<Link>, ProxyError>> + '_>> {
        Box::pin(async { self.connector.connect().await.map(Link::new).map_err(ProxyError::Connect) })
    }

    fn checkout(&self, now: Instant) -> Option<Box<Link>> {
        loop {
            let (link, since) = self.idle.borrow_mut().pop_back()?;
            if now < since + self.idle_timeout
                && now < link.opened_at + MAX_LINK_AGE
                && link.stream.is_silent()
            {
                return Some(link);
            }
        }
    }

    /// Takes back a codec and its link, once the response has ended.
    pub(super) fn release(self: &Rc<Self>, mut codec: Box<Codec>, upload: Option<Rc<Progress>>) {
        if let Some(link) = codec.unplug() {
            self.idle.borrow_mut().push_back((link, Instant::now()));
            if !codec.downgraded {
                self.codecs.borrow_mut().push(codec);
            }
        } else if let Some(upload) = upload.filter(|_| !codec.is_closed()) {
            self.clone().finish_upload(codec, upload);
        }
    }

    /// The backend answered early, and may still want the rest of the request.
    #[cold]
    fn finish_upload(self: Rc<Self>, mut codec: Box<Codec>, upload: Rc<Progress>) {
        let now = Instant::now();
        tokio::task::spawn_local(poll_fn(move |cx| {
            let timed_out = codec.drive(cx, |_| Poll::<()>::Pending, || self.deadline(Some(&upload), now));
            if codec.is_closed() || codec.sender.is_ready() { Poll::Ready(None) } else { timed_out }
        }));
    }
}

/// Passes on only an error that is the connection's. `None` stands for a deadline that has passed.
#[cold]
fn blame<E>(error: Option<E>, upload: Option<&Progress>) -> Result<E, ProxyError> {
    match (error, upload.map(Progress::state)) {
        (None, Some(State::AwaitingClient)) => Err(ProxyError::ClientStalled),
        (None, _) => Err(ProxyError::Timeout),
        (Some(_), Some(State::Broken)) => Err(ProxyError::ClientBody),
        (Some(error), _) => Ok(error),
    }
}

/// Closes idle connections before the backend does, so that no request races its close.
/// Spare codecs go too: they hold buffers, and cost little to make.
async fn sweep(upstream: Weak<Upstream>, every: Duration) {
    loop {
        tokio::time::sleep(every).await;
        let Some(upstream) = upstream.upgrade() else { return };
        let mut idle = upstream.idle.borrow_mut();
        let stale = idle.partition_point(|(_, since)| since.elapsed() >= upstream.idle_timeout);
        idle.drain(..stale);
        upstream.codecs.take();
    }
}
