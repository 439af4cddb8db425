//! Where a request came from, and telling the backend so. Only a trusted proxy is believed.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::{self, HeaderMap, HeaderValue};

use super::head::items;
use crate::config::Networks;
use crate::web::names::{self, reads_as, starts_as};

/// Stands for a client whose address a trusted proxy gave in no form that we know. It must not be
/// taken for the proxy itself, which may be trusted with more.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Headers that common proxies and frameworks take a client's address, scheme or target from.
const CLIENT_HEADERS: [&str; 17] = [
    "forwarded",
    "forwarded-for",
    "x-forwarded",
    "x-real-ip",
    "x-client-ip",
    "client-ip",
    "true-client-ip",
    "x-cluster-client-ip",
    "cf-connecting-ip",
    "cf-connecting-ipv6",
    "fastly-client-ip",
    "fly-client-ip",
    "x-appengine-user-ip",
    "x-envoy-external-address",
    "x-original-forwarded-for",
    "x-original-url",
    "x-rewrite-url",
];

/// The other end of a connection.
pub(crate) struct Peer {
    pub address: IpAddr,
    text: HeaderValue,
    tls: bool,
}

impl Peer {
    pub(crate) fn new(address: IpAddr, tls: bool) -> Self {
        let address = address.to_canonical();
        Self { address, text: written(&[address]), tls }
    }
}

/// A request's client, and the trusted proxies that it came through.
pub(crate) struct Provenance<'p> {
    peer: &'p Peer,
    /// From the client to the peer. Empty if the peer is not a trusted proxy.
    chain: Vec<IpAddr>,
}

impl<'p> Provenance<'p> {
    pub(crate) fn of(peer: &'p Peer, headers: &HeaderMap, trusted: &Networks) -> Self {
        if trusted.contains(peer.address) {
            Self::through(peer, headers, trusted)
        } else {
            Self { peer, chain: Vec::new() }
        }
    }

    /// For a peer that is known to be a proxy. The client is the right-most address that is not
    /// one too: whatever stands left of that is the client's own claim.
    pub(crate) fn through(peer: &'p Peer, headers: &HeaderMap, trusted: &Networks) -> Self {
        let standard = !headers.contains_key(&names::FORWARDED_FOR);
        let mut chain = vec![peer.address];
        for hop in items(headers, if standard { &header::FORWARDED } else { &names::FORWARDED_FOR }).rev() {
            let hop = str::from_utf8(hop)
                .ok()
                .and_then(|hop| if standard { for_parameter(hop) } else { Some(hop) });
            let hop = hop.and_then(address);
            chain.push(hop.unwrap_or(UNKNOWN));
            if hop.is_none_or(|hop| !trusted.contains(hop)) {
                break;
            }
        }
        chain.reverse();
        Self { peer, chain }
    }

    pub(crate) fn client(&self) -> IpAddr {
        self.chain.first().copied().unwrap_or(self.peer.address)
    }

    pub(crate) fn is_trusted(&self) -> bool {
        !self.chain.is_empty()
    }

    /// Whether a header of the incoming request must not be passed on. Even a trusted proxy lets
    /// odd spellings through from its client.
    pub(crate) fn disowns(&self, name: &str) -> bool {
        is_forwarding(name)
            && !(self.is_trusted() && name.bytes().all(|b| b == b'-' || b.is_ascii_alphanumeric()))
    }

    /// Adds `X-Forwarded-For`, and `-Proto` and `-Host` unless a trusted proxy has. The disowned
    /// headers must have gone.
    pub(crate) fn announce(&self, headers: &mut HeaderMap) {
        let chain = if self.chain.len() > 1 { written(&self.chain) } else { self.peer.text.clone() };
        headers.insert(&names::FORWARDED_FOR, chain);
        let scheme = HeaderValue::from_static(if self.peer.tls { "https" } else { "http" });
        headers.entry(&names::FORWARDED_PROTO).or_insert(scheme);
        if let Some(host) = headers.get(header::HOST).cloned() {
            headers.entry(&names::FORWARDED_HOST).or_insert(host);
        }
    }
}

/// Whether a backend could learn of the client from this header.
pub(crate) fn is_forwarding(name: &str) -> bool {
    starts_as(name, "x-forwarded-") || CLIENT_HEADERS.iter().any(|known| reads_as(name, known))
}

fn for_parameter(element: &str) -> Option<&str> {
    let mut pairs = element.split(';').filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case("for")).map(|(_, value)| value.trim_matches('"'))
}

/// With or without brackets and a port.
fn address(text: &str) -> Option<IpAddr> {
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()))
        .map(|address| address.to_canonical())
}

fn written(chain: &[IpAddr]) -> HeaderValue {
    let text = chain.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    text.try_into().unwrap_or(HeaderValue::from_static("unknown"))
}
