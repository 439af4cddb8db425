//! A baseline for what hyper itself costs. It adds the headers that the gateway adds, with fixed
//! values, and checks nothing. It has one backend connection for each client connection, and no time limit.

use std::cell::Cell;
use std::net::SocketAddr;
use std::process::Command;

use http::{HeaderMap, HeaderName, HeaderValue, Request};
use hyper::body::Incoming;
use hyper::client::conn::http1 as client;
use hyper::server::conn::http1 as server;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use wixgate::sim::Subject;

use crate::Result;
use crate::testbed::Testbed;

pub const NAME: &str = "bare hyper";
const GUID: &str = "00000000-0000-4000-8000-000000000000";
/// What a `warm` request gets besides its token, with values of the same lengths.
const ADDED: [(&str, &str); 8] = [
    ("x-forwarded-for", "127.0.0.1"),
    ("x-forwarded-proto", "http"),
    ("x-forwarded-host", "app"),
    ("x-request-id", "0123456789abcdef0123456789abcdef"),
    ("x-wix-instance-id", GUID),
    ("x-wixgate-role", "owner"),
    ("x-wixgate-user-id", GUID),
    ("x-wixgate-token-expires", "1800000000"),
];

/// The command that runs this program as the bare proxy, with the first installation's token.
pub fn command(testbed: &Testbed<'_>, listen: SocketAddr) -> Result<Command> {
    let token = testbed.sim.frontend_token(&testbed.sim.bulk_id(0), Subject::App);
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("--bare-proxy").args([listen.to_string(), testbed.backend.address.to_string(), token]);
    Ok(command)
}

pub fn run(listen: SocketAddr, backend: SocketAddr, token: &str) -> Result {
    let fixed = ADDED.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
    let mut added = HeaderMap::from_iter(fixed);
    added.insert(http::header::AUTHORIZATION, token.parse()?);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
    runtime.block_on(async {
        let listener = TcpListener::bind(listen).await?;
        loop {
            tokio::task::spawn_local(serve(listener.accept().await?.0, backend, added.clone()));
        }
    })
}

async fn serve(stream: TcpStream, backend: SocketAddr, added: HeaderMap) -> Result {
    let upstream = TcpStream::connect(backend).await?;
    upstream.set_nodelay(true).and(stream.set_nodelay(true))?;
    let (sender, connection) =
        client::Builder::new().title_case_headers(true).handshake(TokioIo::new(upstream)).await?;
    tokio::task::spawn_local(connection);
    let idle = Cell::new(Some(sender));
    let service = hyper::service::service_fn(async |mut request: Request<Incoming>| -> Result<_> {
        for (name, value) in &added {
            request.headers_mut().insert(name, value.clone());
        }
        let mut sender = idle.take().ok_or("the backend's connection has failed")?;
        sender.ready().await?;
        let response = sender.send_request(request);
        idle.set(Some(sender));
        Ok(response.await?)
    });
    Ok(server::Builder::new()
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .await?)
}
