//! The load's connections.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::Result;

/// About what a browser has in flight on one connection.
const STREAMS: usize = 8;

/// It carries one request at a time.
pub enum Client {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

impl Client {
    /// HTTP/2 over TLS if there is a certificate to trust, and otherwise plain HTTP/1.1.
    pub async fn connect(
        address: SocketAddr,
        count: u32,
        trusted: Option<&CertificateDer<'static>>,
    ) -> Result<Vec<Self>> {
        let mut clients = Vec::new();
        while clients.len() < count as usize {
            let tcp = TcpStream::connect(address).await?;
            tcp.set_nodelay(true)?;
            if let Some(certificate) = trusted {
                let tls = connector(certificate)?.connect("localhost".try_into()?, tcp).await?;
                let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(tls)).await?;
                tokio::spawn(connection);
                clients.extend((0..STREAMS).map(|_| Self::Http2(sender.clone())));
            } else {
                let (sender, connection) = http1::handshake(TokioIo::new(tcp)).await?;
                tokio::spawn(connection);
                clients.push(Self::Http1(sender));
            }
        }
        clients.truncate(count as usize);
        Ok(clients)
    }

    /// The reply's head, and the length of its body.
    pub async fn send(&mut self, request: Request<Bytes>) -> Result<(response::Parts, usize)> {
        let response = match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request.map(Full::new)).await?
            }
            Self::Http2(sender) => sender.send_request(request.map(Full::new)).await?,
        };
        let ((head, mut body), mut length) = (response.into_parts(), 0);
        while let Some(frame) = body.frame().await {
            length += frame?.data_ref().map_or(0, Bytes::len);
        }
        Ok((head, length))
    }
}

fn connector(certificate: &CertificateDer<'static>) -> Result<TlsConnector> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.clone())?;
    let builder =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let mut config =
        builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}
