//! The body that hyper sends to a client. It counts the bytes, and ends the request when it is dropped.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::activity::{Activity, Busy};
use crate::proxy::{ProxyError, ResponseBody, Tunnel};
use crate::telemetry::Exchange;

pub(super) struct ReplyBody {
    pub body: ResponseBody,
    /// Set on HTTP/2, where each stream has a flow-control window of its own and so can stall alone.
    pub stream: Option<Rc<Activity>>,
    connection: Busy,
    /// Dropping this logs the request. It is `None` once an [`Upgrade`] has taken it over.
    exchange: Option<Box<Exchange>>,
    /// An error from the backend's body that hyper has not been given yet.
    failure: Option<ProxyError>,
}

/// A request that the backend has answered with 101. It stays in flight until this is dropped.
pub(super) struct Upgrade {
    pub tunnel: Tunnel,
    _connection: Busy,
    _exchange: Option<Box<Exchange>>,
}

impl ReplyBody {
    pub(super) fn new(body: ResponseBody, exchange: Box<Exchange>, connection: Busy) -> Self {
        Self { body, stream: None, connection, exchange: Some(exchange), failure: None }
    }

    /// After a 101, takes out the backend's connection and leaves an empty body.
    pub(super) fn take_upgrade(&mut self) -> Option<Box<Upgrade>> {
        if !matches!(self.body, ResponseBody::Tunnel(_)) {
            return None;
        }
        let ResponseBody::Tunnel(tunnel) = std::mem::take(&mut self.body) else {
            return None;
        };
        let _connection = self.connection.activity().begin_request();
        Some(Box::new(Upgrade { tunnel, _connection, _exchange: self.exchange.take() }))
    }

    /// An error makes hyper abort the reply and discard what it has buffered. So the error is held back
    /// until the socket has been flushed, and the client gets what the backend sent before it failed.
    fn poll_failure(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        ready!(self.connection.activity().poll_flushed(cx));
        Poll::Ready(self.failure.take().map(Err))
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        if self.failure.is_some() {
            return self.poll_failure(cx);
        }
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        if let Some(stream) = &self.stream {
            // A stream counts as blocked from when hyper is given a frame until it asks for the next.
            stream.set_blocked(false);
            stream.set_blocked(polled.is_ready());
        }
        match ready!(polled) {
            Some(Ok(frame)) => {
                if let (Some(data), Some(exchange)) = (frame.data_ref(), &mut self.exchange) {
                    exchange.bytes += data.len() as u64;
                }
                self.connection.activity().note_buffered();
                Poll::Ready(Some(Ok(frame)))
            }
            Some(Err(error)) => {
                let request_id = self.exchange.as_ref().map(|exchange| exchange.id());
                tracing::warn!(request_id, "the backend's reply was cut short: {error}");
                self.failure = Some(error);
                self.poll_failure(cx)
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
