//! Sending a request to one server, and sending it again if a pooled connection turns out to be closed.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::header::{self, HeaderMap, HeaderValue};
use http::uri::Authority;
use http::{Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use tokio::time::Instant;

use super::availability::{Availability, RETRY_INTERVAL, is_temporary};
use super::connection::{BackendConnection, SendError};
use super::connector::Connector;
use super::deadline::Deadline;
use super::error::ProxyError;
use super::location::LocationRewrite;
use super::pool::Pool;
use super::repeat::RequestCopy;
use super::response_body::{BackendBody, ResponseBody};
use super::socket::BoxedSocket;
use super::upload::Upload;
use super::{forward_proxy, head};
use crate::config::trust::Roots;
use crate::config::{Backend, Config, ForwardProxy, Limits, Target};

/// How long a connection to Wix stays in the pool: well inside the minute for which load balancers keep one.
const WIX_IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// One thread's client for one server: the app's backend, or Wix's API. It must be made on a local runtime.
pub(crate) struct Upstream {
    connector: Connector,
    pool: Rc<Pool>,
    /// If this is set, a request waits for a server that is restarting.
    availability: Option<Arc<Availability>>,
    /// Set if requests go to a forward proxy in plain HTTP, not through a tunnel.
    plain_proxy: Option<ForwardProxy>,
    location: Option<LocationRewrite>,
    /// The server's own name, and the same as a `Host` header.
    authority: Authority,
    host: HeaderValue,
    /// Whether `host` replaces the `Host` that the client sent.
    own_host: bool,
    timeout: Duration,
    stall_timeout: Duration,
    stream_idle_timeout: Duration,
}

impl Upstream {
    /// The client for the app's backend.
    pub(crate) fn for_backend(config: &Config) -> Result<Rc<Self>, rustls::Error> {
        let mut upstream = Self::build(&config.backend, &config.limits, None)?;
        upstream.availability = Some(Availability::of(&config.backend.target));
        upstream.location = config.backend.own_host.then(|| LocationRewrite {
            backend: upstream.authority.clone(),
            public_url: config.server.public_url.clone(),
        });
        Ok(Rc::new(upstream))
    }

    /// The client for the calls that the app makes to Wix's API through the internal listener.
    pub(crate) fn for_wix(config: &Config) -> Result<Rc<Self>, rustls::Error> {
        let api = &config.wix.api_url;
        let wix = Backend {
            target: Target::Tcp { authority: api.authority.clone(), tls: api.tls },
            roots: Roots::default(),
            // Some of Wix's APIs are far slower than its token endpoints.
            timeout: config.limits.stall_timeout,
            connect_timeout: config.wix.timeout,
            idle_timeout: WIX_IDLE_TIMEOUT,
            own_host: true,
            headers: Vec::new(),
        };
        let mut upstream = Self::build(&wix, &config.limits, config.wix.proxy.as_ref())?;
        upstream.plain_proxy = config.wix.proxy.clone().filter(|_| !api.tls);
        Ok(Rc::new(upstream))
    }

    /// A client that connects directly, fails at once if the server is down, and rewrites nothing.
    pub(crate) fn new(server: &Backend, limits: &Limits) -> Result<Rc<Self>, rustls::Error> {
        Self::build(server, limits, None).map(Rc::new)
    }

    fn build(server: &Backend, limits: &Limits, proxy: Option<&ForwardProxy>) -> Result<Self, rustls::Error> {
        let authority = match &server.target {
            Target::Tcp { authority, .. } => authority.clone(),
            Target::Unix(_) => Authority::from_static("localhost"),
        };
        Ok(Self {
            connector: Connector::new(server, proxy)?,
            pool: Pool::new(server.idle_timeout),
            availability: None,
            plain_proxy: None,
            location: None,
            host: HeaderValue::from_str(authority.as_str()).unwrap_or(HeaderValue::from_static("localhost")),
            authority,
            own_host: server.own_host,
            timeout: server.timeout,
            stall_timeout: limits.stall_timeout,
            stream_idle_timeout: limits.stream_idle_timeout,
        })
    }

    /// Whether the server is the gateway's child, and has not listened yet.
    pub(crate) fn is_starting(&self) -> bool {
        self.availability.as_ref().is_some_and(|availability| availability.not_listening().is_some())
    }

    /// [`Self::send_within`] the server's usual timeout.
    pub(crate) async fn send(
        &self,
        request: &mut Request<Upload>,
    ) -> Result<Response<ResponseBody>, ProxyError> {
        self.send_within(request, None).await
    }

    /// Sends a request that has been through [`head::strip_request`], and returns once the response's
    /// head has come. `timeout` replaces the server's usual limit on that wait. If it is the longer, it
    /// also replaces the limit on silence in the response's body.
    ///
    /// An empty request is left behind. The request comes by reference, here and all along the
    /// pipeline, because each `async fn` that took it by value would make every request's future larger.
    pub(crate) async fn send_within(
        &self,
        request: &mut Request<Upload>,
        timeout: Option<Duration>,
    ) -> Result<Response<ResponseBody>, ProxyError> {
        self.set_host_and_framing(request);
        let wants_websocket = head::is_websocket(request.headers());
        let mut deadline = Deadline {
            sent_at: Instant::now(),
            upload: request.body().progress(),
            backend_timeout: timeout.unwrap_or(self.timeout),
            client_timeout: self.stall_timeout,
        };
        let mut pooled = self.pool.take(deadline.sent_at);
        let (response, connection) = loop {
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
            let copy = if reused { RequestCopy::if_repeatable(request) } else { None };
            let mut error = match exchange(&mut connection, request, &deadline).await? {
                Ok(response) => break (response, connection),
                Err(_) if deadline.upload_is_broken() => return Err(ProxyError::ClientBody),
                Err(error) => error,
            };
            // The backend may have closed a pooled connection just as the request was sent. A new
            // connection gets no second try, and neither does a reply that could not be parsed.
            match error.take_message().or_else(|| copy?.into_request()) {
                Some(again) if reused && !error.error().is_parse() => *request = again,
                _ => return Err(error.into_error().into()),
            }
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return Box::pin(open_tunnel(response, connection, wants_websocket)).await;
        }
        self.relay(response, connection, deadline, timeout)
    }

    fn set_host_and_framing(&self, request: &mut Request<Upload>) {
        *request.version_mut() = Version::HTTP_11;
        let unsized_body = !request.body().is_end_stream() && request.body().size_hint().exact().is_none();
        if let Some(proxy) = &self.plain_proxy {
            forward_proxy::address(request, proxy, &self.authority);
        }
        let headers = request.headers_mut();
        if self.own_host || !headers.contains_key(header::HOST) {
            headers.insert(header::HOST, self.host.clone());
        }
        // Unless it is told to use chunks, hyper sends a GET without its body of unknown length.
        if unsized_body {
            headers.remove(header::CONTENT_LENGTH);
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }

    async fn connect(&self) -> Result<BackendConnection, ProxyError> {
        let socket = match &self.availability {
            Some(availability) => {
                let address = availability.started(self.timeout).await?;
                self.connect_with_retries(availability, address).await
            }
            None => self.connector.connect(self.connector.timeout).await,
        };
        Ok(BackendConnection::open(socket.map_err(ProxyError::Connect)?).await?)
    }

    /// Tries until the backend has been down for `connect_timeout`. Nothing has been sent yet, so this
    /// is safe for any request. Later in the outage, a request makes only one attempt.
    async fn connect_with_retries(
        &self,
        availability: &Availability,
        address: Option<SocketAddr>,
    ) -> io::Result<BoxedSocket> {
        let began = Instant::now();
        let mut time_allowed = self.connector.timeout;
        loop {
            let attempted_at = Instant::now();
            let error = match self.connector.connect_at(address, time_allowed).await {
                Err(error) if is_temporary(&error) => error,
                result => return result.inspect(|_| availability.note_up()),
            };
            let Some(down_since) = availability.note_failure(attempted_at) else { return Err(error) };
            let give_up_at = down_since.min(began) + self.connector.timeout;
            let time_left = give_up_at.saturating_duration_since(Instant::now() + RETRY_INTERVAL);
            if time_left.is_zero() {
                return Err(error);
            }
            time_allowed = time_left.clamp(RETRY_INTERVAL, self.connector.timeout.max(RETRY_INTERVAL));
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    /// Makes the response that goes to the client. Its body holds the connection until it has been read.
    fn relay(
        &self,
        mut response: Response<Incoming>,
        mut connection: BackendConnection,
        deadline: Deadline,
        timeout: Option<Duration>,
    ) -> Result<Response<ResponseBody>, ProxyError> {
        // After an HTTP/1.0 reply hyper writes its requests in HTTP/1.0, which cannot carry a body of unknown length.
        connection.reusable = response.version() != Version::HTTP_10;
        *response.version_mut() = Version::HTTP_11;
        head::strip_response(response.status(), response.headers_mut())?;
        let silence_limit =
            if is_event_stream(response.headers()) { self.stream_idle_timeout } else { self.stall_timeout };
        let silence_limit = silence_limit.max(timeout.unwrap_or_default());
        if let Some(location) = &self.location {
            location.apply(response.headers_mut());
        }
        Ok(response.map(|body| {
            ResponseBody::Backend(BackendBody::new(
                body,
                connection,
                self.pool.clone(),
                deadline,
                silence_limit,
            ))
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

async fn open_tunnel(
    mut response: Response<Incoming>,
    connection: BackendConnection,
    wants_websocket: bool,
) -> Result<Response<ResponseBody>, ProxyError> {
    if !(wants_websocket && head::is_websocket(response.headers())) {
        return Err(ProxyError::Protocol("a 101 that was not asked for".into()));
    }
    let tunnel = connection.into_tunnel(&mut response).await?;
    *response.version_mut() = Version::HTTP_11;
    head::strip_response(response.status(), response.headers_mut())?;
    head::offer_websocket(response.headers_mut());
    Ok(response.map(|_| ResponseBody::Tunnel(tunnel)))
}

pub(crate) fn is_event_stream(headers: &HeaderMap) -> bool {
    const EVENT_STREAM: &[u8] = b"text/event-stream";
    let start = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..EVENT_STREAM.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(EVENT_STREAM))
}
