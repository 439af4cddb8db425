//! The HTTPS proxy. It reads the calls to Wix's hosts, and only copies the bytes of all others.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, PROXY_AUTHORIZATION};
use http::uri::Authority;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper::upgrade::{self, OnUpgrade, Upgraded};
use hyper::{client, server};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::WIX_HOSTS;

/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct Proxy {
    pub tls: TlsAcceptor,
    pub simulator_port: u16,
    /// Chooses the hosts that are reached through the developer's own proxy.
    pub own_proxy: Matcher,
}

impl Proxy {
    pub(super) async fn serve(self, listener: TcpListener) {
        let proxy = Arc::new(self);
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(proxy.clone().serve_client(stream))),
                // Most likely out of file descriptors, so trying again at once would spin.
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }

    /// `preload.cjs` starts TLS at once, as if this were Wix. Other clients first send `CONNECT`.
    async fn serve_client(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut first = [0];
        stream.peek(&mut first).await?;
        if first == [TLS_HANDSHAKE] {
            return self.serve_as_wix(stream).await;
        }
        let service = service_fn(|request| {
            let proxy = self.clone();
            async move { io::Result::Ok(proxy.open_tunnel(request).await) }
        });
        let connection = server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        connection.with_upgrades().await.map_err(io::Error::other)
    }

    /// If the simulator drops a connection, so does this.
    async fn serve_as_wix(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let stream = TokioIo::new(self.tls.accept(stream).await?);
        let port = self.simulator_port;
        let service = service_fn(|mut request: Request<Incoming>| async move {
            // Older apps know the API of app instances by its first address.
            if request.headers().get(HOST).is_some_and(|host| host == "dev.wix.com")
                && let Some(rest) = request.uri().to_string().strip_prefix("/api/v1/")
            {
                *request.uri_mut() = format!("/apps/v1/{rest}").parse().map_err(io::Error::other)?;
            }
            // The simulator answers to no other name.
            request.headers_mut().insert(HOST, HeaderValue::from_static("127.0.0.1"));
            send(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?, request).await
        });
        server::conn::http1::Builder::new().serve_connection(stream, service).await.map_err(io::Error::other)
    }

    async fn open_tunnel(self: Arc<Self>, request: Request<Incoming>) -> Response<String> {
        let Some(target) = request.uri().authority().filter(|_| request.method() == Method::CONNECT).cloned()
        else {
            return reply(
                StatusCode::NOT_IMPLEMENTED,
                "the proxy of `wixgate dev` takes only CONNECT".into(),
            );
        };
        let client = upgrade::on(request);
        if WIX_HOSTS.iter().any(|host| target.host().trim_end_matches('.').eq_ignore_ascii_case(host)) {
            tokio::spawn(async move { self.serve_as_wix(upgraded(client).await?).await });
            return reply(StatusCode::OK, String::new());
        }
        let own_proxy =
            format!("https://{target}").parse().ok().and_then(|url| self.own_proxy.intercept(&url));
        let opened = match own_proxy {
            Some(proxy) => tunnel_through(&proxy, &target, client).await,
            None => tunnel_directly(&target, client).await,
        };
        match opened {
            Ok(status) => reply(status, String::new()),
            Err(error) => {
                reply(StatusCode::BAD_GATEWAY, format!("`wixgate dev` cannot reach {target}: {error}"))
            }
        }
    }
}

async fn tunnel_directly(target: &Authority, client: OnUpgrade) -> io::Result<StatusCode> {
    let mut server = connect(target, 443).await?;
    tokio::spawn(async move { copy_bidirectional(&mut upgraded(client).await?, &mut server).await });
    Ok(StatusCode::OK)
}

/// Returns the status that `proxy` answered.
async fn tunnel_through(proxy: &Intercept, target: &Authority, client: OnUpgrade) -> io::Result<StatusCode> {
    let mut request = Request::connect(target.as_str()).header(HOST, target.as_str());
    if let Some(credentials) = proxy.basic_auth() {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let stream = connect(proxy.uri().authority().ok_or(io::ErrorKind::InvalidInput)?, 80).await?;
    let answer = send(stream, request.body(String::new()).map_err(io::Error::other)?).await?;
    let status = answer.status();
    if status.is_success() {
        let mut server = upgraded(upgrade::on(answer)).await?;
        tokio::spawn(async move { copy_bidirectional(&mut upgraded(client).await?, &mut server).await });
    }
    Ok(status)
}

/// One end of a tunnel, which is ready once its `CONNECT` has been answered.
async fn upgraded(end: OnUpgrade) -> io::Result<TokioIo<Upgraded>> {
    end.await.map(TokioIo::new).map_err(io::Error::other)
}

async fn connect(to: &Authority, default_port: u16) -> io::Result<TcpStream> {
    TcpStream::connect((to.host().trim_matches(['[', ']']), to.port_u16().unwrap_or(default_port))).await
}

async fn send<B>(stream: TcpStream, request: Request<B>) -> io::Result<Response<Incoming>>
where
    B: Body<Data: Send, Error: std::error::Error + Send + Sync> + Send + 'static,
{
    stream.set_nodelay(true)?;
    let (mut sender, connection) =
        client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(io::Error::other)
}

fn reply(status: StatusCode, text: String) -> Response<String> {
    let mut reply = Response::new(text);
    *reply.status_mut() = status;
    reply
}
