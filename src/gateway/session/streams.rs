//! Ending a WebSocket or an event stream when the session that opened it expires.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use hyper::body::{Body, Frame};

use crate::proxy::{ProxyError, ResponseBody, is_event_stream};
use crate::types::clock::{Clock, Time};

/// Any other reply is left to end by itself, so that a download is never cut short.
pub(super) fn end_at(expiry: Time, clock: &Clock, response: &mut Response<ResponseBody>) {
    if let ResponseBody::Tunnel(tunnel) = response.body_mut() {
        tunnel.end_at(clock.reaches(expiry));
    } else if is_event_stream(response.headers()) {
        let expired = Box::pin(clock.reaches(expiry));
        response.body_mut().filter(|body| Expiring { body: Some(body), expired });
    }
}

struct Expiring {
    /// `None` once the session has expired.
    body: Option<ResponseBody>,
    expired: Pin<Box<dyn Future<Output = ()>>>,
}

impl Body for Expiring {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        if self.body.is_some() && self.expired.as_mut().poll(cx).is_ready() {
            self.body = None;
        }
        self.body.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }
}
