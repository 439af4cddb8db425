//! The body that hyper sends to a client. It counts the bytes, and ends the request when it is dropped.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::activity::Activity;
use crate::proxy::{ProxyError, ResponseBody, Tunnel, Upload};
use crate::telemetry::Exchange;

pub(super) struct ReplyBody {
    pub download: ResponseBody,
    /// Set on HTTP/2, where each stream has a flow-control window of its own and so can stall alone.
    pub stream: Option<Rc<Activity>>,
    connection: Rc<Activity>,
    /// `None` once a tunnel has taken it over.
    in_flight: Option<InFlight>,
    /// An error from the backend's body that hyper has not been given yet.
    failure: Option<ProxyError>,
    /// The connection's count of flushes when hyper was last given something to send.
    flushes_at_last_frame: u64,
}

/// A request that is being served. Dropping this logs the request, and lets its connection go idle.
pub(super) struct InFlight {
    pub exchange: Box<Exchange>,
    connection: Rc<Activity>,
}

impl InFlight {
    pub(super) fn begin(connection: &Rc<Activity>, body: &Upload, exchange: Box<Exchange>) -> Self {
        connection.request_began(body.progress().as_ref());
        Self { exchange, connection: connection.clone() }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.connection.request_ended();
    }
}

impl ReplyBody {
    pub(super) fn new(download: ResponseBody, in_flight: InFlight) -> Self {
        let connection = in_flight.connection.clone();
        let flushes_at_last_frame = connection.flushes();
        Self {
            download,
            stream: None,
            connection,
            in_flight: Some(in_flight),
            failure: None,
            flushes_at_last_frame,
        }
    }

    /// After a 101, takes out the backend's connection, and the request that lasts as long as it does.
    pub(super) fn take_tunnel(&mut self) -> Option<(Tunnel, InFlight)> {
        if !matches!(self.download, ResponseBody::Tunnel(_)) {
            return None;
        }
        match std::mem::replace(&mut self.download, ResponseBody::Own(Bytes::new())) {
            ResponseBody::Tunnel(tunnel) => Some((tunnel, self.in_flight.take()?)),
            _ => None,
        }
    }

    /// An error makes hyper abort the reply, and bytes that it has buffered may be lost. So the error
    /// is held back until the socket has been flushed, and the client gets all that the backend sent.
    fn poll_failure(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        ready!(self.connection.poll_flushed_since(cx, self.flushes_at_last_frame));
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
        let polled = Pin::new(&mut self.download).poll_frame(cx);
        if let Some(stream) = &self.stream {
            // A stream counts as blocked from when hyper is given a frame until it asks for the next.
            stream.set_blocked(false);
            stream.set_blocked(polled.is_ready());
        }
        match ready!(polled) {
            Some(Ok(frame)) => {
                if let (Some(data), Some(in_flight)) = (frame.data_ref(), &mut self.in_flight) {
                    in_flight.exchange.bytes += data.len() as u64;
                }
                self.flushes_at_last_frame = self.connection.flushes();
                Poll::Ready(Some(Ok(frame)))
            }
            Some(Err(error)) => {
                let request_id = self.in_flight.as_ref().map(|in_flight| in_flight.exchange.id());
                tracing::warn!(request_id, "the backend's reply was cut short: {error}");
                self.failure = Some(error);
                self.poll_failure(cx)
            }
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.download.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.download.size_hint()
    }
}
