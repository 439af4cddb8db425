//! One client's connection, whichever protocol it speaks, and the step that ends every request:
//! a refusal becomes a reply, and the exchange is logged when that reply has gone.

use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use hyper::body::{Body, Frame, SizeHint};
use tokio::net::TcpStream;

use super::activity::Activity;
use super::transport::{Stream, Transport};
use super::worker::{ConnectionPermit, Worker};
use super::{http1, http2};
use crate::config::Config;
use crate::proxy::{Download, Peer, ProxyError, Tunnel, Upload};
use crate::telemetry::{Exchange, Listener};
use crate::web::reply::Audience;

/// hyper refuses an oversized head with a bare status. It is given this much more than the limit,
/// so that the usual excess gets our own reply.
pub(super) const HEAD_SLACK: usize = 8 * 1024;

/// hyper may ask for the next piece twice before it flushes.
const TURNS_BEFORE_FAILING: u8 = 2;

pub(super) struct Client {
    pub worker: Rc<Worker>,
    pub activity: Rc<Activity>,
    pub listener: Listener,
    peer: Peer,
}

pub(super) async fn serve(
    worker: Rc<Worker>,
    stream: std::net::TcpStream,
    address: IpAddr,
    permit: ConnectionPermit,
) {
    let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else { return };
    let stream = match worker.tls.as_ref().filter(|_| permit.listener == Listener::Public) {
        None => Stream::Plain(stream),
        Some(tls) => {
            let patience = worker.handlers.borrow().gateway.config.limits.handshake_timeout;
            // Boxed, like all that an idle connection's task has no need to keep room for.
            let handshake =
                Box::pin(async { tokio::time::timeout(patience, tls.accept(stream)).await?.map(Box::new) });
            match handshake.await {
                Ok(tls) => Stream::Tls(tls),
                Err(error) => return tracing::debug!(client = %address, "a TLS handshake failed: {error}"),
            }
        }
    };
    let peer = Peer::new(address, matches!(stream, Stream::Tls(_)));
    let activity = worker.watchdog.register();
    activity.claim().await;
    let transport = Transport::new(stream, activity.clone());
    let client = Client { worker, activity, listener: permit.listener, peer };
    if transport.is_http2() {
        Box::pin(http2::serve(client.into(), transport)).await
    } else {
        http1::serve(&client, transport).await
    }
}

impl Client {
    pub(super) fn config(&self) -> Arc<Config> {
        self.worker.handlers.borrow().gateway.config.clone()
    }

    /// The request counts as in flight from this call until its response's body is dropped.
    pub(super) fn respond(&self, request: &mut Request<Upload>) -> impl Future<Output = Response<ReplyBody>> {
        self.activity.request_began(request.body().progress().as_ref());
        let in_flight = InFlight(self.activity.clone());
        let mut exchange = self.worker.recorder.begin(self.listener, self.peer.address, request);
        let (handlers, audience) = (self.worker.handlers.borrow().clone(), Audience::of(request.headers()));
        let head_only = request.method() == Method::HEAD;
        async move {
            let served = match handlers.api.as_ref().filter(|_| self.listener == Listener::Internal) {
                Some(api) => {
                    std::hint::cold_path();
                    Box::pin(api.serve(
                        &self.peer,
                        std::mem::take(request),
                        &mut exchange,
                        self.worker.is_draining(),
                    ))
                    .await
                }
                None => handlers.gateway.serve(&self.peer, request, &mut exchange).await,
            };
            let mut response =
                served.unwrap_or_else(|refusal| handlers.gateway.refuse(&refusal, &audience, &mut exchange));
            // On HTTP/2 hyper would send the body.
            if head_only && let Download::Own(body) = response.body_mut() {
                let length = std::mem::take(body).len();
                response.headers_mut().insert(CONTENT_LENGTH, length.into());
            }
            exchange.answer(response.status());
            response.map(|download| ReplyBody {
                download,
                exchange: Some((exchange, in_flight)),
                failure: None,
                stream: None,
            })
        }
    }
}

struct InFlight(Rc<Activity>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.request_ended();
    }
}

/// A response's body, with what must last as long as it does.
pub(super) struct ReplyBody {
    pub download: Download,
    /// `None` once a tunnel has taken it.
    exchange: Option<(Box<Exchange>, InFlight)>,
    /// With the turns that it has yet to wait.
    failure: Option<(Box<ProxyError>, u8)>,
    /// Under HTTP/2 each stream has a window of its own, and so can stall alone.
    pub stream: Option<Rc<Activity>>,
}

impl ReplyBody {
    /// After a 101: the backend's end, with what keeps the request in flight for as long as it is open.
    pub(super) fn take_tunnel(&mut self) -> Option<Box<(Tunnel, Self)>> {
        if !matches!(self.download, Download::Tunnel(_)) {
            return None;
        }
        let Download::Tunnel(tunnel) = std::mem::replace(&mut self.download, Download::Own(Bytes::new()))
        else {
            return None;
        };
        let rest = Self {
            download: Download::Own(Bytes::new()),
            exchange: self.exchange.take(),
            failure: None,
            stream: None,
        };
        Some(Box::new((*tunnel, rest)))
    }

    /// hyper drops what it has buffered when a body fails, so the failure waits until that has gone out.
    #[cold]
    fn fail(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        match &mut self.failure {
            Some((_, turns @ 1..)) => {
                *turns -= 1;
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            // Under HTTP/1 the socket wakes this same task when it has room again.
            _ if self.stream.is_none()
                && self.exchange.as_ref().is_some_and(|(_, request)| request.0.is_blocked()) =>
            {
                Poll::Pending
            }
            failure => Poll::Ready(failure.take().map(|(error, _)| Err(*error))),
        }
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
            return self.fail(cx);
        }
        let polled = Pin::new(&mut self.download).poll_frame(cx);
        if let Some(stream) = &self.stream {
            stream.set_blocked(false);
            stream.set_blocked(polled.is_ready());
        }
        match ready!(polled) {
            Some(Err(error)) => {
                let request_id = self.exchange.as_ref().map(|(exchange, _)| exchange.id());
                tracing::warn!(request_id, "the backend's reply was cut short: {error}");
                self.failure = Some((error.into(), TURNS_BEFORE_FAILING));
                self.fail(cx)
            }
            frame => {
                if let (Some(Ok(frame)), Some((exchange, _))) = (&frame, &mut self.exchange) {
                    exchange.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
                }
                Poll::Ready(frame)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.download.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.download.size_hint()
    }
}
