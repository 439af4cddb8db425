//! The start of a client's connection: the TLS handshake, and the choice between HTTP/1 and HTTP/2.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::net::TcpStream;

use super::client::Client;
use super::counts::ConnectionPermit;
use super::state::WorkerState;
use super::transport::{Stream, Transport};
use super::{http1, http2};
use crate::proxy::Peer;
use crate::telemetry::Listener;

/// The task of one connection. Its large steps are boxed, so that an idle connection takes little memory.
pub(super) async fn serve(
    worker: Rc<WorkerState>,
    stream: std::net::TcpStream,
    address: IpAddr,
    permit: ConnectionPermit,
) {
    let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else { return };
    let stream = match permit.listener {
        Listener::Internal => Stream::Plain(stream),
        Listener::Public => match Box::pin(handshake(&worker, stream, address)).await {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!(client = %address, "a TLS handshake failed: {error}"),
        },
    };
    let peer = Peer::new(address, matches!(stream, Stream::Tls(_)));
    let activity = worker.watchdog.register();
    activity.bind_to_current_task().await;
    let transport = Transport::new(stream, activity.clone());
    let client = Client { worker, activity, listener: permit.listener, peer };
    if transport.is_http2() {
        Box::pin(http2::serve(client.into(), transport)).await
    } else {
        http1::serve(&client, transport).await
    }
}

/// Does the TLS handshake, if TLS is configured.
async fn handshake(worker: &WorkerState, stream: TcpStream, address: IpAddr) -> io::Result<Stream> {
    let Some(tls) = &worker.tls else { return Ok(Stream::Plain(stream)) };
    let accepted = tokio::time::timeout(worker.config().limits.handshake_timeout, tls.accept(stream)).await?;
    let cause = accepted.as_ref().err().and_then(|error| error.get_ref()?.downcast_ref::<rustls::Error>());
    if let Some(rustls::Error::InvalidMessage(_)) = cause {
        let hint = "this port speaks TLS; the bytes may be plain HTTP, or the PROXY protocol";
        worker.malformed.warn(address, "it is not a TLS handshake", Some(hint));
    }
    Ok(Stream::Tls(Box::new(accepted?)))
}
