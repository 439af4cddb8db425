//! A response's body on its way to the client.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::codec::Codec;
use super::{Progress, ProxyError, Tunnel, Upstream};

pub(crate) enum Download {
    /// One of the gateway's own replies.
    Own(Bytes),
    Backend(Inflow),
    /// A backend's body behind one of the gateway's filters.
    #[allow(dead_code)]
    Filtered(Box<dyn Body<Data = Bytes, Error = ProxyError> + Unpin>),
    /// The backend said 101. There is no body, and the server is to join the two connections.
    Tunnel(Box<Tunnel>),
}

pub(crate) struct Inflow {
    pub(super) body: Incoming,
    /// Present until this is dropped.
    pub(super) codec: Option<Box<Codec>>,
    pub(super) upstream: Rc<Upstream>,
    pub(super) upload: Option<Rc<Progress>>,
    /// How long the backend may be silent.
    pub(super) patience: Duration,
    pub(super) waiting_since: Option<Instant>,
    pub(super) ended: bool,
}

impl Inflow {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        let Self { body, codec: Some(codec), upload, patience, waiting_since, .. } = self else {
            return Poll::Ready(None);
        };
        let deadline = || {
            let since = *waiting_since.get_or_insert_with(Instant::now);
            upload.as_ref().map_or(since, |upload| since.max(upload.since())) + *patience
        };
        let frame = ready!(codec.drive(cx, |cx| Pin::new(&mut *body).poll_frame(cx), deadline));
        self.waiting_since = None;
        let Some(frame) = frame else { return Poll::Ready(Some(Err(ProxyError::Timeout))) };
        self.ended = frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame.map(|frame| Ok(frame?)))
    }
}

impl Drop for Inflow {
    /// A response that was not read to its end takes its connection with it, which is how the
    /// backend learns that the client has gone.
    fn drop(&mut self) {
        if let Some(codec) = self.codec.take().filter(|_| self.ended || self.body.is_end_stream()) {
            self.upstream.release(codec, self.upload.take());
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        match self.get_mut() {
            Self::Backend(stream) => stream.poll_frame(cx),
            Self::Filtered(body) => Pin::new(body).poll_frame(cx),
            Self::Own(bytes) if !bytes.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Own(_) | Self::Tunnel(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Backend(stream) => stream.body.is_end_stream(),
            Self::Filtered(body) => body.is_end_stream(),
            Self::Own(bytes) => bytes.is_empty(),
            Self::Tunnel(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Backend(stream) => stream.body.size_hint(),
            Self::Filtered(body) => body.size_hint(),
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Tunnel(_) => SizeHint::with_exact(0),
        }
    }
}
