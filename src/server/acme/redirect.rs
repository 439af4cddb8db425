//! The plain HTTP listener of `server.acme.http_listen`. It answers http-01 challenges, and redirects
//! every other request to HTTPS. Nothing that arrives here reaches the backend.

use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HeaderValue, LOCATION};
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::renewal::Renewal;
use crate::config::Config;
use crate::server::proxy_protocol;
use crate::services::Services;

/// Each connection carries one short request, so few are open at once.
const MAX_CONNECTIONS: usize = 256;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub(in crate::server) async fn serve(listener: TcpListener, renewal: Rc<Renewal>, services: Arc<Services>) {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let config = services.config();
        let time_allowed = config.limits.header_timeout;
        let served = serve_connection(stream, peer.ip(), renewal.clone(), config);
        connections.spawn_local(tokio::time::timeout(time_allowed, served));
    }
}

async fn serve_connection(mut stream: TcpStream, peer: IpAddr, renewal: Rc<Renewal>, config: Arc<Config>) {
    if proxy_protocol::origin(&mut stream, peer, &config).await.is_ok() {
        let service = hyper::service::service_fn(|request| {
            std::future::ready(Ok::<_, Infallible>(answer(&request, &renewal, &config)))
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.keep_alive(false).header_read_timeout(None).max_header_size(config.limits.header_size);
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }
}

fn answer<B>(request: &Request<B>, renewal: &Renewal, config: &Config) -> Response<Full<Bytes>> {
    let challenge = renewal.challenge.borrow();
    if let Some(body) = challenge.as_ref().and_then(|challenge| challenge.http_answer(request.uri().path())) {
        return Response::new(body.to_owned().into());
    }
    // The host always comes from the config, and never from the request.
    let target =
        request.uri().path_and_query().map(|target| target.as_str()).filter(|target| target.starts_with('/'));
    let location = HeaderValue::try_from([&config.server.public_url.origin, target.unwrap_or("/")].concat());
    let mut response = Response::default();
    *response.status_mut() = StatusCode::PERMANENT_REDIRECT;
    response.headers_mut().extend(location.ok().map(|location| (LOCATION, location)));
    response
}
