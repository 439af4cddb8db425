//! The start of a client's connection: the PROXY header, the TLS handshake, and the choice between
//! HTTP/1 and HTTP/2.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::net::TcpStream;

use super::client::Client;
use super::counts::ConnectionPermit;
use super::tls::ACME_ALPN;
use super::transport::{Stream, Transport};
use super::worker::Worker;
use super::{http1, http2, proxy_protocol};
use crate::proxy::Peer;
use crate::telemetry::Listener;

/// The task of one connection. Its large steps are boxed, so that an idle connection takes little memory.
pub(super) async fn serve(
    worker: Rc<Worker>,
    stream: std::net::TcpStream,
    address: IpAddr,
    permit: ConnectionPermit,
) {
    let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else { return };
    let (stream, peer) = match permit.listener {
        Listener::Internal => (Stream::Plain(stream), Peer::new(address, false)),
        Listener::Public => match Box::pin(open_public(&worker, stream, address)).await {
            Ok(opened) => opened,
            Err(error) => {
                return tracing::debug!(client = %address, "a connection ended before any request: {error}");
            }
        },
    };
    let activity = worker.watchdog.register();
    let mut transport = Transport::new(stream, activity.clone());
    let client = Client { worker, activity, listener: permit.listener, peer };
    match client.activity.during(|cx| transport.poll_is_http2(cx)).await {
        Ok(true) => Box::pin(http2::serve(client.into(), transport)).await,
        // After a timeout the client is taken to speak HTTP/1, which closes at the watchdog's next tick.
        Ok(false) | Err(_) => http1::serve(&client, transport).await,
    }
}

/// Reads the PROXY header and does the TLS handshake, where the config asks for them.
async fn open_public(worker: &Worker, mut stream: TcpStream, peer: IpAddr) -> io::Result<(Stream, Peer)> {
    let config = worker.config();
    let origin = proxy_protocol::origin(&mut stream, peer, &config).await.inspect_err(|error| {
        if error.kind() == io::ErrorKind::InvalidData {
            let hint = "with server.proxy_protocol, every peer in server.trusted_proxies must send one";
            worker.malformed.warn(peer, error, Some(hint));
        }
    })?;
    let Some(tls) = &worker.tls else {
        return Ok((Stream::Plain(stream), Peer::new(origin.address, origin.tls)));
    };

    let accepted = tokio::time::timeout(config.limits.handshake_timeout, tls.accept(stream)).await?;
    let stream = accepted.inspect_err(|error| {
        if let Some(rustls::Error::InvalidMessage(_)) = error.get_ref().and_then(|cause| cause.downcast_ref())
        {
            let hint = "this port speaks TLS; the bytes may be plain HTTP, or the PROXY protocol";
            worker.malformed.warn(origin.address, "it is not a TLS handshake", Some(hint));
        }
    })?;
    if stream.get_ref().1.alpn_protocol() == Some(ACME_ALPN) {
        return Err(io::Error::other("it was an ACME challenge, which the handshake has answered"));
    }
    Ok((Stream::Tls(Box::new(stream)), Peer::new(origin.address, true)))
}
