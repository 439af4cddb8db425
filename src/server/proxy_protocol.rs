//! The PROXY protocol, versions 1 and 2: a header in front of a connection's own bytes, in which a TCP
//! load balancer gives the client's address.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::config::Config;

/// The address of a client whose real one the balancer does not know. The balancer's own address would
/// not do, because the balancer is trusted and its client is not.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
/// This many bytes are enough to tell the versions apart, and no header is shorter.
const FIRST_BYTES: usize = 6;
const LONGEST_V1: usize = 107;
/// The fixed start of version 2, whose last two bytes are the length of the rest.
const V2_FIXED: usize = 16;

/// Where a connection really comes from.
pub(super) struct Origin {
    pub address: IpAddr,
    /// Whether the balancer says that it received the connection over TLS.
    pub tls: bool,
}

/// Reads the header if `peer` must send one, and not a byte beyond it. Any other peer is its own origin.
pub(super) async fn origin(stream: &mut TcpStream, peer: IpAddr, config: &Config) -> io::Result<Origin> {
    if !(config.server.proxy_protocol && config.server.trusted_proxies.contains(peer.to_canonical())) {
        return Ok(Origin { address: peer, tls: false });
    }
    let read = async {
        let mut header = Vec::new();
        read_more(stream, &mut header, FIRST_BYTES).await?;
        match &header[..] {
            b"PROXY " => read_v1(stream, header).await,
            start if v2::PROTOCOL_PREFIX.starts_with(start) => read_v2(stream, header, peer).await,
            _ => Err(invalid("the PROXY header is missing")),
        }
    };
    tokio::time::timeout(config.limits.header_timeout, read).await?
}

async fn read_v1(stream: &mut TcpStream, mut header: Vec<u8>) -> io::Result<Origin> {
    while !header.ends_with(b"\n") && header.len() < LONGEST_V1 {
        let mut ahead = [0; LONGEST_V1];
        let available = stream.peek(&mut ahead[header.len()..]).await?;
        let line_end = memchr::memchr(b'\n', &ahead[header.len()..]);
        // At the end of the stream nothing is available, and reading one byte reports that.
        read_more(stream, &mut header, line_end.map_or(available.max(1), |at| at + 1)).await?;
    }
    let address = match v1::Header::try_from(&header[..]).map_err(|_| malformed())?.addresses {
        v1::Addresses::Tcp4(addresses) => addresses.source_address.into(),
        v1::Addresses::Tcp6(addresses) => addresses.source_address.into(),
        v1::Addresses::Unknown => UNKNOWN,
    };
    Ok(Origin { address, tls: false })
}

async fn read_v2(stream: &mut TcpStream, mut header: Vec<u8>, peer: IpAddr) -> io::Result<Origin> {
    read_more(stream, &mut header, V2_FIXED - FIRST_BYTES).await?;
    let length = u16::from_be_bytes([header[V2_FIXED - 2], header[V2_FIXED - 1]]);
    read_more(stream, &mut header, length.into()).await?;
    let header = v2::Header::try_from(&header[..]).map_err(|_| malformed())?;
    let address = match (header.command, header.addresses) {
        // The connection is the balancer's own, as for a health check.
        (v2::Command::Local, _) => peer,
        (_, v2::Addresses::IPv4(addresses)) => addresses.source_address.into(),
        (_, v2::Addresses::IPv6(addresses)) => addresses.source_address.into(),
        _ => UNKNOWN,
    };
    // The lowest bit of the SSL field's first byte says that the client connected over TLS.
    let tls = header.tlvs().map_while(Result::ok).any(|field| {
        field.kind == u8::from(v2::Type::SSL) && field.value.first().is_some_and(|flags| flags & 1 == 1)
    });
    Ok(Origin { address, tls })
}

async fn read_more(stream: &mut TcpStream, header: &mut Vec<u8>, count: usize) -> io::Result<()> {
    let start = header.len();
    header.resize(start + count, 0);
    stream.read_exact(&mut header[start..]).await.map(drop)
}

fn malformed() -> io::Error {
    invalid("the PROXY header is malformed")
}

fn invalid(problem: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}
