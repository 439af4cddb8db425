//! A response's body on its way to the client.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::connection::BackendConnection;
use super::deadline::Deadline;
use super::error::ProxyError;
use super::pool::Pool;
use super::tunnel::Tunnel;

pub(crate) enum ResponseBody {
    /// One of the gateway's own replies.
    Own(Bytes),
    /// It is boxed because a response is moved at each step, and this is several times the size of the rest.
    Backend(Box<BackendBody>),
    /// A backend's body behind one of the gateway's filters.
    Filtered(Box<dyn Body<Data = Bytes, Error = ProxyError> + Unpin>),
    /// The backend answered 101. There is no body, and the server must join the two connections.
    Tunnel(Tunnel),
}

/// The body of a backend's response, with the connection that it arrives on.
pub(crate) struct BackendBody {
    body: Incoming,
    /// `None` once the body has ended and the connection has gone back to the pool. If the body is
    /// dropped before its end, the connection is dropped too, and so closed.
    connection: Option<BackendConnection>,
    pool: Rc<Pool>,
    /// The limits on the request's own body, which may still be on its way.
    request_deadline: Deadline,
    /// How long the backend may send nothing.
    silence_limit: Duration,
    silent_since: Option<Instant>,
}

impl BackendBody {
    pub(super) fn new(
        body: Incoming,
        connection: BackendConnection,
        pool: Rc<Pool>,
        request_deadline: Deadline,
        silence_limit: Duration,
    ) -> Box<Self> {
        let mut this = Box::new(Self {
            body,
            connection: Some(connection),
            pool,
            request_deadline,
            silence_limit,
            silent_since: None,
        });
        if this.body.is_end_stream() {
            this.release_connection();
        }
        this
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            return self.poll_silence(cx).map(|()| Some(Err(ProxyError::Timeout)));
        };
        self.silent_since = None;
        let ended = match &frame {
            Some(Ok(frame)) => frame.is_trailers() || self.body.is_end_stream(),
            Some(Err(_)) => {
                self.connection = None;
                false
            }
            None => true,
        };
        if ended {
            self.release_connection();
        }
        Poll::Ready(frame.map(|frame| Ok(frame?)))
    }

    /// Ready when neither the response nor the request has made progress for `silence_limit`.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // With no connection the body has ended, and the wait is for hyper, which has the task's waker.
        let Some(connection) = &mut self.connection else { return Poll::Pending };
        let since = *self.silent_since.get_or_insert_with(Instant::now);
        let since = self.request_deadline.upload.as_ref().map_or(since, |upload| since.max(upload.since()));
        connection.poll_deadline(cx, since + self.silence_limit)
    }

    fn release_connection(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.pool.give_back(connection, &self.request_deadline);
        }
    }
}

impl Default for ResponseBody {
    fn default() -> Self {
        Self::Own(Bytes::new())
    }
}

impl ResponseBody {
    /// Puts the body behind the filter that `make` builds around it.
    pub(crate) fn filter<F>(&mut self, make: impl FnOnce(Self) -> F)
    where
        F: Body<Data = Bytes, Error = ProxyError> + Unpin + 'static,
    {
        *self = Self::Filtered(Box::new(make(std::mem::take(self))));
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        match self.get_mut() {
            Self::Backend(backend) => backend.poll_frame(cx),
            Self::Filtered(body) => Pin::new(body).poll_frame(cx),
            Self::Own(bytes) if !bytes.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Own(_) | Self::Tunnel(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Backend(backend) => backend.body.is_end_stream(),
            Self::Filtered(body) => body.is_end_stream(),
            Self::Own(bytes) => bytes.is_empty(),
            Self::Tunnel(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Backend(backend) => backend.body.size_hint(),
            Self::Filtered(body) => body.size_hint(),
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}
