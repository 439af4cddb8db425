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

use super::{ProxyError, head};

/// Names the headers that a client may not send.
pub(crate) type Screen = Rc<dyn Fn(&HeaderName) -> bool>;

/// Bytes in hand, then whatever the client has yet to send.
#[derive(Default)]
pub(crate) struct Upload {
    held: Bytes,
    rest: Option<Box<Stream>>,
}

struct Stream {
    body: Incoming,
    progress: Rc<Progress>,
    /// Without one, no trailer is passed on.
    screen: Option<Screen>,
}

/// How a streamed body is doing, for those who wait on it.
pub(crate) struct Progress {
    state: Cell<State>,
    since: Cell<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    AwaitingReader,
    AwaitingClient,
    Complete,
    Broken,
}

impl Progress {
    /// Whether every byte of the body has been taken off the client's connection.
    pub(crate) fn is_complete(&self) -> bool {
        self.state.get() == State::Complete
    }

    pub(super) fn state(&self) -> State {
        self.state.get()
    }

    /// When the state last changed, or a piece last passed.
    pub(super) fn since(&self) -> Instant {
        self.since.get()
    }

    fn enter(&self, state: State) {
        self.state.set(state);
        self.since.set(Instant::now());
    }
}

impl Upload {
    pub(crate) fn from_client(body: Incoming) -> Self {
        let stream = |body| {
            let progress = Progress { state: State::AwaitingReader.into(), since: Instant::now().into() };
            Box::new(Stream { body, progress: progress.into(), screen: None })
        };
        Self { held: Bytes::new(), rest: (!body.is_end_stream()).then(|| stream(body)) }
    }

    pub(crate) fn progress(&self) -> Option<Rc<Progress>> {
        self.rest.as_ref().map(|stream| stream.progress.clone())
    }

    /// Lets trailers through, but for those that `screen` names.
    pub(crate) fn screen_trailers(&mut self, screen: &Screen) {
        if let Some(stream) = &mut self.rest {
            stream.screen = Some(screen.clone());
        }
    }

    /// Reads the body into memory and returns it, unless it is longer than `limit` or grows to a
    /// size that no longer `fits`. Either way it can still be forwarded whole. Reading may take
    /// `patience` in all.
    pub(crate) async fn hold(
        &mut self,
        limit: usize,
        patience: Duration,
        mut fits: impl FnMut(usize) -> bool,
    ) -> Result<Option<Bytes>, ProxyError> {
        if self.size_hint().lower() > limit as u64 {
            return Ok(None);
        }
        let deadline = Instant::now() + patience;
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
        let Some(Stream { body, progress, screen }) = self.rest.as_deref_mut() else {
            return Poll::Ready(None);
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        if polled.is_pending() && progress.state() != State::AwaitingClient {
            progress.enter(State::AwaitingClient);
        }
        let mut frame = ready!(polled).map(|frame| frame.map_err(|_| ProxyError::ClientBody));
        progress.enter(match &frame {
            Some(Err(_)) => State::Broken,
            Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => State::AwaitingReader,
            _ => State::Complete,
        });
        if let Some(trailers) = frame.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut()) {
            trailers.retain(|name, _| {
                !head::is_hop_by_hop(name) && screen.as_ref().is_some_and(|unwanted| !unwanted(name))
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
