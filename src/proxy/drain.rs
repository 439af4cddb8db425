//! Ending idle WebSockets and event streams during a drain. They would never end by themselves, and
//! their clients expect to connect again.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};
use hyper::body::{Body, Frame};
use tokio::time::Instant;

use super::error::ProxyError;
use super::response_body::ResponseBody;
use super::upstream::is_event_stream;

/// During a drain, a stream ends once it has been silent for this long, counting the time before the drain.
pub(super) const IDLE: Duration = Duration::from_secs(5);

pub(super) type Trigger = Pin<Box<dyn Future<Output = ()>>>;

/// Makes a stream end when it is idle after `draining` is ready. An event stream that answers another
/// method than GET is left alone: it is the result of some work, which a client cannot ask for again.
pub(crate) fn end_idle_stream<F: Future<Output = ()> + 'static>(
    method: &Method,
    response: &mut Response<ResponseBody>,
    draining: impl FnOnce() -> F,
) {
    if let ResponseBody::Tunnel(tunnel) = response.body_mut() {
        tunnel.draining = Some(Box::pin(draining()));
    } else if method == Method::GET
        && response.body().size_hint().exact().is_none()
        && is_event_stream(response.headers())
    {
        response.body_mut().filter(|body| EventStream::new(body, draining()));
    }
}

struct EventStream {
    body: ResponseBody,
    last_frame: Rc<Cell<Instant>>,
    /// `None` once it has ended the stream.
    idle_in_drain: Option<Trigger>,
}

impl EventStream {
    fn new(body: ResponseBody, draining: impl Future<Output = ()> + 'static) -> Self {
        let last_frame = Rc::new(Cell::new(Instant::now()));
        let since = last_frame.clone();
        let idle_in_drain = async move {
            draining.await;
            while since.get().elapsed() < IDLE {
                tokio::time::sleep_until(since.get() + IDLE).await;
            }
        };
        Self { body, last_frame, idle_in_drain: Some(Box::pin(idle_in_drain)) }
    }
}

impl Body for EventStream {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        let this = self.get_mut();
        let Some(idle_in_drain) = &mut this.idle_in_drain else { return Poll::Ready(None) };
        let polled = Pin::new(&mut this.body).poll_frame(cx);
        if polled.is_ready() {
            this.last_frame.set(Instant::now());
        } else if idle_in_drain.as_mut().poll(cx).is_ready() {
            this.idle_in_drain = None;
            return Poll::Ready(None);
        }
        polled
    }
}
