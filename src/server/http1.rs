//! An HTTP/1 connection.
//!
//! hyper's buffers take several times the memory of the socket itself. So hyper serves a connection
//! only during an *active period*, which begins when bytes arrive and ends when the client has been
//! quiet for a moment. At the end, hyper is shut down gracefully and hands the socket back.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::task::Poll;

use bytes::Bytes;
use http::header::{CONNECTION, HeaderValue};
use http::{Request, Response, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;

use super::activity::Overdue;
use super::client::{Client, HEAD_SLACK};
use super::malformed;
use super::reply_body::{InFlight, ReplyBody};
use super::transport::Transport;
use crate::proxy::head::MAX_HEADERS;
use crate::proxy::{ResponseBody, Tunnel, Upload};
use crate::web::reply::{Audience, Code, Refusal};

/// The most that is read ahead of a slow backend, or queued for a slow client.
const BUFFER: usize = 128 * 1024;

/// What to do with the socket after an active period.
enum Next {
    /// Keep it open, and wait for another request.
    Wait,
    /// With `linger`, first read and drop what the client is still sending.
    Close {
        linger: bool,
    },
    Reset,
    /// Answer 408, because a request's head took too long.
    RefuseLateHead,
    /// Join it to the backend's socket, after a 101. The request stays in flight meanwhile.
    Tunnel(Box<(Tunnel, InFlight)>),
}

/// What the requests of one active period tell their connection.
struct ActivePeriod<'c> {
    client: &'c Client,
    /// Set when a request begins.
    got_request: Cell<bool>,
    /// Whether the last response came before the end of its request.
    answered_early: Cell<bool>,
    /// Set when the backend has answered 101.
    tunnel: RefCell<Option<Box<(Tunnel, InFlight)>>>,
    /// Tells the request that got a 101 that hyper is now polled in the way that gives the socket back.
    ready_for_upgrade: Notify,
}

pub(super) async fn serve(client: &Client, mut transport: Transport) {
    let mut next = Next::Wait;
    while let Next::Wait = next {
        next = match client.activity.during(|cx| transport.poll_first_bytes(cx)).await {
            Ok(true) => Box::pin(serve_active_period(client, &mut transport)).await,
            Ok(false) | Err(_) => Next::Close { linger: false },
        };
    }
    Box::pin(finish(client, transport, next)).await;
}

async fn serve_active_period(client: &Client, transport: &mut Transport) -> Next {
    let activity = &client.activity;
    let hint = malformed::hint_for(transport.peek());
    let period = ActivePeriod::new(client);
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let period = &period;
        let mut request = request.map(Upload::from_client);
        async move { Ok::<_, Infallible>(period.answer(&mut request).await) }
    });
    let mut connection = builder(client).serve_connection(TokioIo::new(&mut *transport), service);

    activity.holds_buffers.set(true);
    let served = activity.during(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Pending if period.tunnel.borrow().is_some() => Poll::Ready(None),
        polled => polled.map(Some),
    });
    let served = served.await;
    activity.holds_buffers.set(false);
    match served {
        // These two cases go on with the socket, and so take it back from hyper below.
        Ok(None) => period.ready_for_upgrade.notify_one(),
        Err(Overdue::Quiet) => Pin::new(&mut connection).graceful_shutdown(),
        Ok(Some(Ok(()))) => return Next::Close { linger: period.answered_early.get() },
        Ok(Some(Err(error))) => return after_error(client, &error, hint),
        Err(Overdue::Stalled) => return Next::Reset,
        Err(Overdue::Head) => return Next::RefuseLateHead,
        Err(Overdue::Idle) => return Next::Close { linger: false },
    }

    period.got_request.set(false);
    let unread = {
        let mut parts = pin!(connection.without_shutdown());
        match activity.during(|cx| parts.as_mut().poll(cx)).await {
            Ok(Ok(parts)) => parts.read_buf,
            _ => return Next::Close { linger: true },
        }
    };
    activity.is_http10.set(false);
    if let Some(tunnel) = period.tunnel.take() {
        transport.put_back(&unread);
        Next::Tunnel(tunnel)
    } else if period.got_request.get() {
        // A request that arrived during the graceful shutdown was told that the connection closes.
        Next::Close { linger: true }
    } else {
        // Some clients end a body with a spare line break, which does not begin a request.
        transport.put_back(unread.trim_ascii_start());
        Next::Wait
    }
}

fn builder(client: &Client) -> Builder {
    let head_size = client.worker.config().limits.header_size + HEAD_SLACK;
    let mut builder = Builder::new();
    builder
        // The watchdog enforces this limit.
        .header_read_timeout(None)
        // A client that closes its sending side counts as gone, and its request is cancelled.
        .half_close(false)
        .title_case_headers(true)
        .max_headers(MAX_HEADERS)
        .max_header_size(head_size)
        .max_buf_size(BUFFER.max(head_size));
    builder
}

fn after_error(client: &Client, error: &hyper::Error, hint: Option<&str>) -> Next {
    if error.is_parse() {
        // hyper has already sent the error response.
        let code = if error.is_parse_too_large() { Code::HeadersTooLarge } else { Code::BadRequest };
        client.worker.recorder.count_unread(client.listener, code);
        client.worker.malformed.warn(client.peer.address, error, hint);
        Next::Close { linger: true }
    } else if client.activity.is_http10.get() {
        Next::Reset
    } else {
        Next::Close { linger: false }
    }
}

impl<'c> ActivePeriod<'c> {
    fn new(client: &'c Client) -> Self {
        Self {
            client,
            got_request: false.into(),
            answered_early: false.into(),
            tunnel: None.into(),
            ready_for_upgrade: Notify::new(),
        }
    }

    async fn answer(&self, request: &mut Request<Upload>) -> Response<ReplyBody> {
        let is_http10 = request.version() == Version::HTTP_10;
        self.got_request.set(true);
        self.client.activity.is_http10.set(is_http10);
        let upload = request.body().progress();
        let mut response = self.client.respond(request).await;

        let unfinished = upload.is_some_and(|upload| !upload.is_complete());
        self.answered_early.set(unfinished);
        if let Some(tunnel) = response.body_mut().take_tunnel() {
            self.tunnel.replace(Some(Box::new(tunnel)));
            self.ready_for_upgrade.notified().await;
        } else if self.client.worker.counts.is_draining()
            || (unfinished && matches!(response.body().download, ResponseBody::Own(_)))
        {
            // The body of a refused request is never read, and must not be taken for the next request.
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // Otherwise hyper would promise keep-alive on a connection that it is about to close.
        if is_http10
            && (response.body().size_hint().exact().is_none() || response.headers().contains_key(CONNECTION))
        {
            *response.version_mut() = Version::HTTP_10;
        }
        response
    }
}

async fn finish(client: &Client, mut transport: Transport, next: Next) {
    let config = client.worker.config();
    client.activity.is_http10.set(false);
    match next {
        Next::Wait => {}
        Next::Close { linger } => transport.close(linger).await,
        Next::Reset => transport.reset(),
        Next::RefuseLateHead => {
            client.worker.recorder.count_unread(client.listener, Code::RequestTimeout);
            let refusal = Refusal::new(
                Code::RequestTimeout,
                "The request's headers took longer than limits.header_timeout.",
            );
            let reply = serialize(&refusal.respond(&Audience::default(), ""));
            let _ = tokio::time::timeout(config.limits.header_timeout, transport.write_all(&reply)).await;
            transport.close(true).await;
        }
        Next::Tunnel(upgraded) => {
            let (tunnel, _in_flight) = *upgraded;
            tunnel.join(transport, config.limits.stream_idle_timeout).await;
        }
    }
}

/// hyper answers only requests that it has read, so this one reply is written by hand.
fn serialize(response: &Response<Bytes>) -> Vec<u8> {
    let mut head = format!(
        "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
        response.status(),
        response.body().len()
    );
    for (name, value) in response.headers().iter().filter(|(_, value)| !value.is_empty()) {
        head += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
    }
    [head.as_bytes(), b"\r\n", response.body()].concat()
}
