//! Opening a socket to a server: directly or through a forward proxy, and with or without TLS.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::forward_proxy;
use super::socket::BoxedSocket;
use crate::config::trust::Roots;
use crate::config::{Backend, ForwardProxy, Target};

/// How long a name's addresses are remembered, so that a burst of new connections shares one look-up.
const ADDRESS_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Connector {
    destination: Destination,
    pub timeout: Duration,
    addresses: AddressCache,
}

/// How the server is reached.
enum Destination {
    Unix(std::path::PathBuf),
    Direct(Endpoint),
    /// `server` is `None` if it speaks plain HTTP. Requests for it are sent to the proxy itself.
    Proxied {
        proxy: Endpoint,
        settings: ForwardProxy,
        server: Option<Endpoint>,
    },
}

struct Endpoint {
    /// A name or an address, without the brackets of IPv6.
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
}

#[derive(Default)]
struct AddressCache(RefCell<Option<(Instant, Vec<SocketAddr>)>>);

impl Connector {
    pub(super) fn new(backend: &Backend, proxy: Option<&ForwardProxy>) -> Result<Self, rustls::Error> {
        let destination = match (&backend.target, proxy) {
            (Target::Unix(path), _) => Destination::Unix(path.clone()),
            (Target::Tcp { authority, tls }, None) => {
                Destination::Direct(Endpoint::new(authority, *tls, &backend.roots)?)
            }
            (Target::Tcp { authority, tls }, Some(proxy)) => Destination::Proxied {
                proxy: Endpoint::new(&proxy.url.authority, proxy.url.tls, &Roots::default())?,
                settings: proxy.clone(),
                server: tls.then(|| Endpoint::new(authority, true, &backend.roots)).transpose()?,
            },
        };
        Ok(Self { destination, timeout: backend.connect_timeout, addresses: AddressCache::default() })
    }

    /// Makes one attempt, which may take `time_allowed`.
    pub(super) async fn connect(&self, time_allowed: Duration) -> io::Result<BoxedSocket> {
        timeout(time_allowed, self.open()).await?
    }

    /// Like [`Self::connect`]. For a server that is reached directly, `address` takes the place of its own.
    pub(super) async fn connect_at(
        &self,
        address: Option<SocketAddr>,
        time_allowed: Duration,
    ) -> io::Result<BoxedSocket> {
        let (Some(address), Destination::Direct(server)) = (address, &self.destination) else {
            return self.connect(time_allowed).await;
        };
        let open = async {
            let stream = connect_tcp(&[address], time_allowed).await?;
            stream.set_nodelay(true)?;
            server.secure(Box::new(stream)).await
        };
        timeout(time_allowed, open).await?
    }

    async fn open(&self) -> io::Result<BoxedSocket> {
        match &self.destination {
            Destination::Unix(path) => Ok(Box::new(connect_unix(path).await?)),
            Destination::Direct(server) => self.open_endpoint(server).await,
            Destination::Proxied { proxy, server: None, .. } => self.open_endpoint(proxy).await,
            Destination::Proxied { proxy, settings, server: Some(server) } => {
                let socket = self.open_endpoint(proxy).await?;
                server.secure(forward_proxy::tunnel(socket, settings, &server.host, server.port).await?).await
            }
        }
    }

    async fn open_endpoint(&self, endpoint: &Endpoint) -> io::Result<BoxedSocket> {
        let look_up = async || Ok(tokio::net::lookup_host((&*endpoint.host, endpoint.port)).await?.collect());
        let stream = match endpoint.host.parse::<IpAddr>() {
            Ok(address) => connect_tcp(&[(address, endpoint.port).into()], self.timeout).await?,
            Err(_) => self.addresses.connect(look_up, self.timeout).await?,
        };
        stream.set_nodelay(true)?;
        endpoint.secure(Box::new(stream)).await
    }
}

impl Endpoint {
    fn new(authority: &Authority, tls: bool, roots: &Roots) -> Result<Self, rustls::Error> {
        let port = authority.port_u16().unwrap_or(if tls { 443 } else { 80 });
        let tls = tls.then(|| roots.client_config()).transpose()?.map(|mut config| {
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            TlsConnector::from(Arc::new(config))
        });
        Ok(Self { host: authority.host().trim_matches(['[', ']']).to_owned(), port, tls })
    }

    /// Does the TLS handshake, if this endpoint speaks TLS.
    async fn secure(&self, socket: BoxedSocket) -> io::Result<BoxedSocket> {
        let Some(tls) = &self.tls else { return Ok(socket) };
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        Ok(Box::new(tls.connect(name, socket).await?))
    }
}

impl AddressCache {
    /// Connects to one of a name's addresses. After a failure, the next call looks the name up again.
    async fn connect(
        &self,
        look_up: impl AsyncFnOnce() -> io::Result<Vec<SocketAddr>>,
        time_allowed: Duration,
    ) -> io::Result<TcpStream> {
        let cached = self.0.borrow().clone().filter(|(found_at, _)| found_at.elapsed() < ADDRESS_LIFE);
        let addresses = match cached {
            Some((_, addresses)) => addresses,
            None => {
                let addresses = look_up().await?;
                self.0.replace(Some((Instant::now(), addresses.clone())));
                addresses
            }
        };
        connect_tcp(&addresses, time_allowed).await.inspect_err(|_| drop(self.0.take()))
    }
}

/// Tries each address in turn: `localhost` is often `::1` first, while the backend listens only on `127.0.0.1`.
async fn connect_tcp(addresses: &[SocketAddr], time_allowed: Duration) -> io::Result<TcpStream> {
    let share = time_allowed / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        match timeout(share, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into())) {
            // If nothing listens on a loopback port, the kernel can pick that very port for our end.
            Ok(stream) if stream.local_addr()? == *address => {
                failure = io::ErrorKind::ConnectionRefused.into()
            }
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Where TCP would wait for room in the listener's backlog, a Unix socket fails at once, so this waits.
async fn connect_unix(path: &std::path::Path) -> io::Result<UnixStream> {
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(Duration::from_millis(5)).await
            }
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_name_is_looked_up_again_when_its_address_fails_or_is_old() {
        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let first = bind().await;
        let second = bind().await;
        let third = bind().await;
        let [old, new, newest] = [&first, &second, &third].map(|listener| listener.local_addr().unwrap());
        let cache = AddressCache::default();
        let reached = async |in_dns: SocketAddr| {
            let connected = cache.connect(async || Ok(vec![in_dns]), Duration::from_secs(60)).await;
            connected.ok().map(|stream| stream.peer_addr().unwrap())
        };
        let set_found_at = |time| cache.0.borrow_mut().as_mut().unwrap().0 = time;

        assert_eq!(reached(old).await, Some(old));
        set_found_at(Instant::now() + Duration::from_secs(600));
        assert_eq!(reached(new).await, Some(old));
        drop(first);
        assert_eq!((reached(new).await, reached(new).await), (None, Some(new)));
        set_found_at(Instant::now() - ADDRESS_LIFE);
        assert_eq!(reached(newest).await, Some(newest));
    }
}
