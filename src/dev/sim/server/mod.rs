//! The listener, which passes each request to the control API, the pages or Wix's API.

mod api;
mod control;
mod cors;
mod dashboard;
mod guard;
mod html;
mod message;
mod pages;

use std::io;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use self::message::{Reply, Request, error, with_header};
use super::ids::random_id;
use super::state::Sim;

/// Bodies are read whole. This leaves room for tests of large uploads to the echo endpoint.
const MAX_BODY: usize = 64 << 20;

pub(super) async fn serve(sim: Sim, listener: TcpListener) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors, so trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(20)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let sim = sim.clone();
        let service = service_fn(move |request| answer(sim.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// An error makes hyper close the connection without a reply.
async fn answer(sim: Sim, request: http::Request<Incoming>) -> io::Result<Reply> {
    let (head, body) = request.into_parts();
    let reply = match Limited::new(body, MAX_BODY).collect().await {
        Ok(body) => route(&sim, &Request { head, body: body.to_bytes() }).await,
        Err(cause) => Some(error(400, &format!("cannot read the body: {cause}"))),
    };
    let reply = reply.ok_or(io::ErrorKind::ConnectionAborted)?;
    let reply = with_header(reply, "x-wix-request-id", &random_id());
    Ok(with_header(with_header(reply, "cache-control", "no-store"), "x-content-type-options", "nosniff"))
}

async fn route(sim: &Sim, request: &Request) -> Option<Reply> {
    if !guard::names_loopback(request) {
        return Some(error(403, "the simulator answers only to localhost and 127.0.0.1 in `Host`"));
    }
    if let Some(name) = request.path().strip_prefix("/_sim/") {
        if guard::is_cross_origin(request) {
            return Some(error(403, "pages of other origins may not use the control API"));
        }
        return match html::asset(name) {
            Some(asset) => Some(asset),
            None => Some(control::answer(sim, name, request).await),
        };
    }
    if let Some(page) = pages::answer(sim, request) {
        return Some(page);
    }
    let Some(origin) = cors::app_origin(sim, request) else { return api::answer(sim, request).await };
    let reply = match cors::preflight(request) {
        Some(preflight) => preflight,
        None => api::answer(sim, request).await?,
    };
    Some(cors::allow(origin, reply))
}
