//! Speaking to a forward proxy: one that a network's outgoing calls must pass through.

use std::io;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::uri::{Authority, Scheme};
use http::{Request, Uri};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;

use super::socket::BoxedSocket;
use crate::config::ForwardProxy;

/// Asks the proxy on `socket` for a tunnel to a server, with CONNECT.
pub(super) async fn tunnel(
    socket: BoxedSocket,
    proxy: &ForwardProxy,
    host: &str,
    port: u16,
) -> io::Result<BoxedSocket> {
    let server = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let request = Request::connect(&server).header(HOST, &server).body(Empty::<Bytes>::new());
    let mut request = request.map_err(io::Error::other)?;
    authorize(&mut request, proxy);
    let handshake =
        hyper::client::conn::http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
    let upgrade = async {
        let response = sender.send_request(request).await.map_err(io::Error::other)?;
        if !response.status().is_success() {
            let refusal = format!("the proxy at {} answered {}", proxy.url.authority, response.status());
            return Err(io::Error::other(refusal));
        }
        hyper::upgrade::on(response).await.map_err(io::Error::other)
    };
    let run_connection = async { connection.with_upgrades().await.map_err(io::Error::other) };
    let (upgraded, ()) = tokio::try_join!(upgrade, run_connection)?;
    Ok(Box::new(TokioIo::new(upgraded)))
}

/// Addresses a request for a plain HTTP server to the proxy, which needs the whole URL.
pub(super) fn address<B>(request: &mut Request<B>, proxy: &ForwardProxy, server: &Authority) {
    let mut parts = request.uri().clone().into_parts();
    (parts.scheme, parts.authority) = (Some(Scheme::HTTP), Some(server.clone()));
    if let Ok(whole) = Uri::from_parts(parts) {
        *request.uri_mut() = whole;
    }
    authorize(request, proxy);
}

fn authorize<B>(request: &mut Request<B>, proxy: &ForwardProxy) {
    if let Some(credentials) = &proxy.authorization {
        request.headers_mut().insert(PROXY_AUTHORIZATION, credentials.clone());
    }
}
