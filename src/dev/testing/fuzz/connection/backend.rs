//! A backend that records each request, and answers with the request's path and body.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::watch;

/// Each path in the order of arrival, and its body once all of that has come.
pub(super) type Log = watch::Sender<Vec<(String, Option<Bytes>)>>;

pub(super) async fn serve(listener: TcpListener, log: Log) {
    loop {
        let (socket, _) = listener.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        let log = log.clone();
        let service = service_fn(move |request| answer(request, log.clone()));
        tokio::spawn(Builder::new().serve_connection(TokioIo::new(socket), service).with_upgrades());
    }
}

async fn answer(request: Request<Incoming>, log: Log) -> Result<Response<Full<Bytes>>, Infallible> {
    let path = request.uri().path().to_owned();
    log.send_modify(|log| log.push((path.clone(), None)));
    let reply = Response::builder().header("x-path", &path);
    if path.starts_with("/Upgrade/") {
        tokio::spawn(echo(request));
        let reply = reply.status(101).header("connection", "upgrade").header("upgrade", "websocket");
        return Ok(reply.body(Full::default()).unwrap());
    }
    let is_early = path.starts_with("/Early/");
    let reading = tokio::spawn(async move {
        let body = read(request.into_body()).await?;
        log.send_modify(|log| {
            log.iter_mut().filter(|entry| entry.0 == path).for_each(|entry| entry.1 = Some(body.clone()));
        });
        Some(body)
    });
    let body = if is_early { None } else { reading.await.unwrap() };
    Ok(reply.body(body.unwrap_or_default().into()).unwrap())
}

/// Stops at the body's last byte. After an early reply, hyper reports a close behind that as an error.
async fn read(mut body: Incoming) -> Option<Bytes> {
    let mut bytes = Vec::new();
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        bytes.extend(frame.ok()?.into_data().ok()?);
    }
    Some(bytes.into())
}

async fn echo(request: Request<Incoming>) -> Option<()> {
    let (mut from, mut to) = tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.ok()?));
    tokio::io::copy(&mut from, &mut to).await.ok()?;
    to.shutdown().await.ok()
}
