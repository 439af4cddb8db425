//! Where a request came from, and telling the backend so. Only a trusted proxy is believed.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Once;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::head::items;
use crate::config::Server;
use crate::web::names::{self, reads_as, starts_as};

/// The address of a client for whom a trusted proxy sent one that cannot be parsed. The proxy's own
/// address would not do, because the proxy is trusted and its client is not.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Headers that common proxies and frameworks take a client's address from.
const ADDRESS_HEADERS: [&str; 16] = [
    "x-forwarded-for",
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
];

/// Some frameworks route by these headers in place of the request's path. With one, a client could be
/// checked for a public path and reach a guarded one. Even trusted proxies pass them on from clients.
const PATH_HEADERS: [&str; 12] = [
    "x-original-url",
    "x-original-uri",
    "x-rewrite-url",
    "x-override-url",
    "x-forwarded-url",
    "x-forwarded-uri",
    "x-forwarded-path",
    "x-replaced-path",
    "x-envoy-original-path",
    "x-http-destinationurl",
    "x-invoke-path",
    "x-matched-path",
];

/// A request's client, as far as it can be known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientAddress {
    pub address: IpAddr,
    /// Whether two headers name different addresses. The client may then have forged either of them.
    pub disputed: bool,
}

impl ClientAddress {
    pub(crate) const UNKNOWN: Self = Self { address: UNKNOWN, disputed: true };
}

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
    server: &'p Server,
    /// From the client to the peer. Empty if the peer is not a trusted proxy.
    chain: Vec<IpAddr>,
    disputed: bool,
}

impl<'p> Provenance<'p> {
    pub(crate) fn of(peer: &'p Peer, headers: &HeaderMap, server: &'p Server) -> Self {
        if server.trusted_proxies.contains(peer.address) {
            Self::through(peer, headers, server)
        } else {
            Self { peer, server, chain: Vec::new(), disputed: false }
        }
    }

    /// Reads the client's address from the headers of a peer that is known to be a proxy.
    pub(crate) fn through(peer: &'p Peer, headers: &HeaderMap, server: &'p Server) -> Self {
        let usual = if headers.contains_key(&names::FORWARDED_FOR) {
            &names::FORWARDED_FOR
        } else {
            &header::FORWARDED
        };
        let mut chain = hops(headers, server.client_address_header.as_ref().unwrap_or(usual), server);
        chain.push(peer.address);
        let names_another = |name: &HeaderName| {
            let client = hops(headers, name, server).first().copied();
            client.is_some_and(|client| {
                Some(&client) != chain.first() && !server.trusted_proxies.contains(client)
            })
        };
        let disputed = server.client_address_header.is_none()
            && headers.keys().filter(|name| ADDRESS_HEADERS.contains(&name.as_str())).any(names_another);
        Self { peer, server, chain, disputed }
    }

    pub(crate) fn client(&self) -> ClientAddress {
        ClientAddress {
            address: self.chain.first().copied().unwrap_or(self.peer.address),
            disputed: self.disputed,
        }
    }

    pub(crate) fn is_trusted(&self) -> bool {
        !self.chain.is_empty()
    }

    /// Whether a header of the incoming request may be the client's own claim, and so must not be
    /// passed on. A trusted proxy replaces `X-Forwarded-For`, but lets `X_Forwarded_For` through.
    pub(crate) fn is_unreliable(&self, name: &str) -> bool {
        if !self.is_trusted() || !name.bytes().all(|b| b == b'-' || b.is_ascii_alphanumeric()) {
            return is_forwarding(name);
        }
        let believed = self.server.client_address_header.as_ref();
        overrides_path(name)
            || (believed.is_some_and(|believed| believed != name) && ADDRESS_HEADERS.contains(&name))
    }

    /// Adds `X-Forwarded-For`, and `-Proto` and `-Host` unless a trusted proxy has. Remove the
    /// headers that may be the client's own claim first.
    pub(crate) fn announce(&self, headers: &mut HeaderMap) {
        let chain = if self.chain.len() > 1 { written(&self.chain) } else { self.peer.text.clone() };
        headers.insert(&names::FORWARDED_FOR, chain);
        let scheme = HeaderValue::from_static(if self.peer.tls { "https" } else { "http" });
        headers.entry(&names::FORWARDED_PROTO).or_insert_with(|| {
            self.warn_if_https_is_hidden();
            scheme
        });
        if let Some(host) = headers.get(header::HOST).cloned() {
            headers.entry(&names::FORWARDED_HOST).or_insert(host);
        }
    }

    /// For a request that came without `X-Forwarded-Proto`.
    fn warn_if_https_is_hidden(&self) {
        static WARNING: Once = Once::new();
        if self.is_trusted() && !self.peer.tls && self.server.public_url.tls {
            WARNING.call_once(|| {
                tracing::warn!(
                    "a trusted proxy sent no X-Forwarded-Proto, so the backend is told \"http\" and may refuse forms; \
                     have the proxy keep Host, and send X-Forwarded-Proto and X-Forwarded-For"
                )
            });
        }
    }
}

/// Whether a backend could take this header for a proxy's report about the client or the request.
pub(crate) fn is_forwarding(name: &str) -> bool {
    starts_as(name, "x-forwarded-")
        || ADDRESS_HEADERS.iter().any(|known| reads_as(name, known))
        || overrides_path(name)
}

/// Whether a backend could route by this header.
pub(crate) fn overrides_path(name: &str) -> bool {
    PATH_HEADERS.iter().any(|known| reads_as(name, known))
}

/// The addresses in one header, from the client on. The client is the right-most address that is
/// not a trusted proxy's: whatever stands left of that is the client's own claim.
fn hops(headers: &HeaderMap, name: &HeaderName, server: &Server) -> Vec<IpAddr> {
    let mut hops = Vec::new();
    for item in items(headers, name).rev() {
        let text = str::from_utf8(item).ok();
        let hop =
            if name == header::FORWARDED { text.and_then(for_parameter) } else { text }.and_then(address);
        hops.push(hop.unwrap_or(UNKNOWN));
        if hop.is_none_or(|hop| !server.trusted_proxies.contains(hop)) {
            break;
        }
    }
    hops.reverse();
    hops
}

fn for_parameter(element: &str) -> Option<&str> {
    let mut pairs = element.split(';').filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case("for")).map(|(_, value)| value.trim_matches('"'))
}

/// Parses an IP address, with or without brackets and a port.
fn address(text: &str) -> Option<IpAddr> {
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()))
        .map(|address| address.to_canonical())
}

fn written(chain: &[IpAddr]) -> HeaderValue {
    let text = chain.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    text.try_into().unwrap_or(HeaderValue::from_static("unknown"))
}
