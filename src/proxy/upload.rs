//! A request's body on its way to the backend.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderName;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::error::ProxyError;
use super::head;

/// Returns true for the name of a trailer that must not reach the backend.
pub(crate) type TrailerFilter = Rc<dyn Fn(&HeaderName) -> bool>;

/// A request body: first the bytes that are held in memory, then whatever the client has yet to send.
#[derive(Default)]
pub(crate) struct Upload {
    held: Bytes,
    rest: Option<ClientBody>,
}

struct ClientBody {
    body: Incoming,
    progress: Rc<UploadProgress>,
    /// If this is `None`, no trailer is passed on.
    filter: Option<TrailerFilter>,
}

/// The state of a streamed body. It decides which time limit applies, and whether a failure is the client's.
pub(crate) struct UploadProgress {
    state: Cell<UploadState>,
    since: Cell<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum UploadState {
    /// The gateway has not asked for the next piece yet, usually because the backend is slow to read.
    AwaitingReader,
    /// The next piece is wanted, and the client has not sent it.
    AwaitingClient,
    Complete,
    /// The body was malformed or cut short.
    Broken,
}

impl UploadProgress {
    /// Whether every byte of the body has been taken off the client's connection.
    pub(crate) fn is_complete(&self) -> bool {
        self.state.get() == UploadState::Complete
    }

    pub(super) fn state(&self) -> UploadState {
        self.state.get()
    }

    /// When the state last changed, or a piece last passed.
    pub(super) fn since(&self) -> Instant {
        self.since.get()
    }

    fn enter(&self, state: UploadState) {
        self.state.set(state);
        self.since.set(Instant::now());
    }
}

impl Upload {
    pub(crate) fn from_client(body: Incoming) -> Self {
        let stream = |body| {
            let progress =
                UploadProgress { state: UploadState::AwaitingReader.into(), since: Instant::now().into() };
            ClientBody { body, progress: progress.into(), filter: None }
        };
        Self { held: Bytes::new(), rest: (!body.is_end_stream()).then(|| stream(body)) }
    }

    pub(crate) fn progress(&self) -> Option<Rc<UploadProgress>> {
        self.rest.as_ref().map(|stream| stream.progress.clone())
    }

    /// Lets trailers through, except those for which `filter` returns true.
    pub(crate) fn filter_trailers(&mut self, filter: &TrailerFilter) {
        if let Some(stream) = &mut self.rest {
            stream.filter = Some(filter.clone());
        }
    }

    /// Reads the body into memory and returns it. Returns `None` if the body is longer than `limit`,
    /// or if `fits` refuses the size read so far. In both cases the body can still be forwarded
    /// whole. `timeout` limits the time for all of the reading.
    pub(crate) async fn hold(
        &mut self,
        limit: usize,
        timeout: Duration,
        mut fits: impl FnMut(usize) -> bool,
    ) -> Result<Option<Bytes>, ProxyError> {
        if self.size_hint().lower() > limit as u64 {
            return Ok(None);
        }
        let deadline = Instant::now() + timeout;
        let mut held = BytesMut::new();
        while held.len() <= limit && fits(held.len()) {
            match tokio::time::timeout_at(deadline, self.frame())
                .await
                .map_err(|_| ProxyError::ClientStalled)?
            {
                Some(frame) => held.extend_from_slice(&frame?.into_data().unwrap_or_default()),
                None => {
                    *self = held.freeze().into();
                    return Ok(Some(self.held.clone()));
                }
            }
        }
        self.held = held.freeze();
        Ok(None)
    }
}

impl From<Bytes> for Upload {
    fn from(held: Bytes) -> Self {
        Self { held, rest: None }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        if !self.held.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.held)))));
        }
        let Some(ClientBody { body, progress, filter }) = &mut self.rest else {
            return Poll::Ready(None);
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        if polled.is_pending() && progress.state() != UploadState::AwaitingClient {
            progress.enter(UploadState::AwaitingClient);
        }
        let mut frame = ready!(polled).map(|frame| frame.map_err(|_| ProxyError::ClientBody));
        progress.enter(match &frame {
            Some(Err(_)) => UploadState::Broken,
            Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => UploadState::AwaitingReader,
            _ => UploadState::Complete,
        });
        if let Some(trailers) = frame.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut()) {
            trailers.retain(|name, _| {
                !head::is_hop_by_hop(name) && filter.as_ref().is_some_and(|unwanted| !unwanted(name))
            });
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.rest.as_ref().is_none_or(|stream| stream.progress.is_complete())
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest.as_ref().map_or(Some(0), |stream| stream.body.size_hint().exact()) {
            Some(rest) => SizeHint::with_exact(rest.saturating_add(self.held.len() as u64)),
            None => SizeHint::default(),
        }
    }
}
