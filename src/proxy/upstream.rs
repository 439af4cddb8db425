//! Sending a request to one server, and sending it again if a pooled connection turns out to be closed.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use super::connection::{BackendConnection, SendError};
use super::connector::Connector;
use super::deadline::Deadline;
use super::download::{BackendBody, Download};
use super::error::ProxyError;
use super::head;
use super::pool::Pool;
use super::upload::Upload;
use crate::config::{Backend, Limits, Target};

/// One thread's client for one server: the app's backend, or Wix's API.
pub(crate) struct Upstream {
    connector: Connector,
    pool: Rc<Pool>,
    /// The server's own name, for the `Host` header.
    host: HeaderValue,
    /// Whether `host` replaces the `Host` that the client sent.
    own_host: bool,
    timeout: Duration,
    stall_timeout: Duration,
    stream_idle_timeout: Duration,
}

impl Upstream {
    /// Must be called on a local runtime.
    pub(crate) fn new(backend: &Backend, limits: &Limits) -> Result<Rc<Self>, rustls::Error> {
        let host = match &backend.target {
            Target::Tcp { authority, .. } => HeaderValue::from_str(authority.as_str()).ok(),
            Target::Unix(_) => None,
        };
        Ok(Rc::new(Self {
            connector: Connector::new(backend)?,
            pool: Pool::new(backend.idle_timeout),
            host: host.unwrap_or(HeaderValue::from_static("localhost")),
            own_host: backend.own_host,
            timeout: backend.timeout,
            stall_timeout: limits.stall_timeout,
            stream_idle_timeout: limits.stream_idle_timeout,
        }))
    }

    /// Sends a request that has been through [`head::strip_request`], and returns once the response's
    /// head has come.
    ///
    /// An empty request is left behind. The request comes by reference, here and all along the
    /// pipeline, because each `async fn` that took it by value would make every request's future larger.
    pub(crate) async fn send(&self, request: &mut Request<Upload>) -> Result<Response<Download>, ProxyError> {
        self.set_host_and_framing(request);
        let wants_websocket = head::is_websocket(request.headers());
        let mut deadline = Deadline {
            sent_at: Instant::now(),
            upload: request.body().progress(),
            backend_timeout: self.timeout,
            client_timeout: self.stall_timeout,
        };
        let mut pooled = self.pool.take(deadline.sent_at);
        loop {
            let reused = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => {
                    // Boxed, so that a request that finds a pooled connection carries none of this state.
                    let connection = Box::pin(self.connect()).await?;
                    deadline.sent_at = Instant::now();
                    connection
                }
            };
            let copy = if reused { copy_if_repeatable(request) } else { None };
            let mut error = match exchange(&mut connection, request, &deadline).await? {
                Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    return Box::pin(open_tunnel(response, connection, wants_websocket)).await;
                }
                Ok(response) => return self.relay(response, connection, deadline),
                Err(_) if deadline.upload_is_broken() => return Err(ProxyError::ClientBody),
                Err(error) => error,
            };
            // The backend may have closed a pooled connection just as the request was sent. A new
            // connection gets no second try, and neither does a backend that answered nonsense.
            match error.take_message().or(copy) {
                Some(again) if reused && !error.error().is_parse() => *request = again,
                _ => return Err(error.into_error().into()),
            }
        }
    }

    fn set_host_and_framing(&self, request: &mut Request<Upload>) {
        *request.version_mut() = Version::HTTP_11;
        let unsized_body = !request.body().is_end_stream() && request.body().size_hint().exact().is_none();
        let headers = request.headers_mut();
        if self.own_host || !headers.contains_key(header::HOST) {
            headers.insert(header::HOST, self.host.clone());
        }
        // Without this hyper would drop such a body from a GET.
        if unsized_body {
            headers.remove(header::CONTENT_LENGTH);
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }

    async fn connect(&self) -> Result<BackendConnection, ProxyError> {
        let socket = self.connector.connect().await.map_err(ProxyError::Connect)?;
        Ok(BackendConnection::open(socket).await?)
    }

    /// Makes the response that goes to the client. Its body holds the connection until it has been read.
    fn relay(
        &self,
        mut response: Response<Incoming>,
        mut connection: BackendConnection,
        deadline: Deadline,
    ) -> Result<Response<Download>, ProxyError> {
        // hyper would write the next request in HTTP/1.0 too, which cannot carry a body of unknown length.
        connection.reusable = response.version() != Version::HTTP_10;
        *response.version_mut() = Version::HTTP_11;
        head::strip_response(response.status(), response.headers_mut())?;
        let silence_limit =
            if is_event_stream(response.headers()) { self.stream_idle_timeout } else { self.stall_timeout };
        Ok(response.map(|body| {
            Download::Backend(BackendBody::new(body, connection, self.pool.clone(), deadline, silence_limit))
        }))
    }
}

/// Sends the request and waits for the response's head. The outer error is a timeout.
async fn exchange(
    connection: &mut BackendConnection,
    request: &mut Request<Upload>,
    deadline: &Deadline,
) -> Result<Result<Response<Incoming>, SendError>, ProxyError> {
    let mut response = pin!(connection.send(std::mem::take(request)));
    poll_fn(|cx| match response.as_mut().poll(cx) {
        Poll::Ready(result) => Poll::Ready(Ok(result)),
        Poll::Pending => deadline.poll(cx, connection).map(Err),
    })
    .await
}

/// Only a request that is idempotent and has no body may be sent again after it was written.
fn copy_if_repeatable(request: &Request<Upload>) -> Option<Request<Upload>> {
    (request.method().is_idempotent() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::default();
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}

async fn open_tunnel(
    mut response: Response<Incoming>,
    connection: BackendConnection,
    wants_websocket: bool,
) -> Result<Response<Download>, ProxyError> {
    if !(wants_websocket && head::is_websocket(response.headers())) {
        return Err(ProxyError::Protocol("a 101 that was not asked for".into()));
    }
    let tunnel = connection.into_tunnel(&mut response).await?;
    *response.version_mut() = Version::HTTP_11;
    head::strip_response(response.status(), response.headers_mut())?;
    head::offer_websocket(response.headers_mut());
    Ok(response.map(|_| Download::Tunnel(tunnel)))
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    const EVENT_STREAM: &[u8] = b"text/event-stream";
    let start = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..EVENT_STREAM.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(EVENT_STREAM))
}
