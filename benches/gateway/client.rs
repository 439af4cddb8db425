//! The load's connections.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::Result;

/// About what a browser has in flight on one connection.
const STREAMS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Plain,
    TlsHttp1,
    TlsHttp2,
    /// HTTP/1.1, with a new connection and a full TLS handshake for each request.
    TlsHandshakes,
    /// The same, but each connection resumes an earlier TLS session, as a returning browser's does.
    TlsResumptions,
}

/// A client that carries one request at a time.
pub enum Client {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
    Reconnecting(SocketAddr, TlsConnector),
}

impl Client {
    /// Opens `count` plain HTTP/1.1 connections.
    pub async fn connect(address: SocketAddr, count: u32) -> Result<Vec<Self>> {
        let mut clients = Vec::new();
        for _ in 0..count {
            clients.push(Self::Http1(start_http1(tcp(address).await?).await?));
        }
        Ok(clients)
    }

    /// Makes `count` clients. Under HTTP/2, several share each connection.
    pub async fn connect_by(
        protocol: Protocol,
        address: SocketAddr,
        count: u32,
        trusted: &CertificateDer<'static>,
    ) -> Result<Vec<Self>> {
        let connector = connector(protocol, trusted)?;
        let mut clients = Vec::new();
        while clients.len() < count as usize {
            match protocol {
                Protocol::Plain => return Self::connect(address, count).await,
                Protocol::TlsHttp1 => {
                    clients.push(Self::Http1(start_http1(tls(address, &connector).await?).await?))
                }
                // Each has a connector, and so a store of session tickets, of its own.
                Protocol::TlsHandshakes | Protocol::TlsResumptions => {
                    clients.push(Self::Reconnecting(address, self::connector(protocol, trusted)?))
                }
                Protocol::TlsHttp2 => {
                    let stream = TokioIo::new(tls(address, &connector).await?);
                    let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
                    tokio::spawn(connection);
                    clients.extend((0..STREAMS).map(|_| Self::Http2(sender.clone())));
                }
            }
        }
        clients.truncate(count as usize);
        Ok(clients)
    }

    /// Returns the reply's head, and the length of its body.
    pub async fn send(&mut self, request: Request<Bytes>) -> Result<(response::Parts, usize)> {
        let mut length = 0;
        let head = self.read(request, |piece| length += piece.len()).await?;
        Ok((head, length))
    }

    /// Returns the reply's head, once each piece of its body has been given to `take`.
    pub async fn read(
        &mut self,
        request: Request<Bytes>,
        mut take: impl FnMut(&Bytes),
    ) -> Result<response::Parts> {
        let mut request = request.map(Full::new);
        let response = match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await?
            }
            Self::Http2(sender) => {
                *request.uri_mut() = format!("https://app{}", request.uri()).parse()?;
                request.headers_mut().remove(http::header::HOST);
                sender.send_request(request).await?
            }
            Self::Reconnecting(address, connector) => {
                start_http1(tls(*address, connector).await?).await?.send_request(request).await?
            }
        };
        let (head, mut body) = response.into_parts();
        while let Some(frame) = body.frame().await {
            frame?.data_ref().into_iter().for_each(&mut take);
        }
        Ok(head)
    }
}

async fn start_http1(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<http1::SendRequest<Full<Bytes>>> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn tcp(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn tls(address: SocketAddr, connector: &TlsConnector) -> Result<TlsStream<TcpStream>> {
    Ok(connector.connect("localhost".try_into()?, tcp(address).await?).await?)
}

/// TLS 1.3 with X25519, so that every server does the same work.
fn connector(protocol: Protocol, certificate: &CertificateDer<'static>) -> Result<TlsConnector> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.clone())?;
    let provider = rustls::crypto::CryptoProvider { kx_groups: vec![kx_group::X25519], ..default_provider() };
    let builder = rustls::ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[&rustls::version::TLS13])?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![if protocol == Protocol::TlsHttp2 { "h2" } else { "http/1.1" }.into()];
    if protocol != Protocol::TlsResumptions {
        config.resumption = Resumption::disabled();
    }
    Ok(Arc::new(config).into())
}
