//! Ending a WebSocket or an event stream when the session that opened it expires.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use hyper::body::{Body, Frame};

use crate::proxy::{ProxyError, ResponseBody, is_event_stream};
use crate::types::clock::{Clock, Time};

/// Any other reply is left to end by itself, so that a download is never cut short.
pub(super) fn end_at(
    expiry: Time,
    clock: &Clock,
    response: Response<ResponseBody>,
) -> Response<ResponseBody> {
    let is_stream = is_event_stream(response.headers());
    response.map(|body| match body {
        ResponseBody::Tunnel(tunnel) => ResponseBody::Tunnel(tunnel.until(clock.reaches(expiry))),
        body if is_stream => ResponseBody::Filtered(Box::new(Expiring {
            body: Some(body),
            expired: Box::pin(clock.reaches(expiry)),
        })),
        body => body,
    })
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
