//! Opening a socket to the backend.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::socket::BoxedSocket;
use crate::config::{Backend, Target};

/// A burst of new connections shares one look-up.
const ADDRESS_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Connector {
    target: Target,
    tls: Option<TlsConnector>,
    timeout: Duration,
    resolved: RefCell<Option<(Instant, Vec<SocketAddr>)>>,
}

impl Connector {
    pub(super) fn new(backend: &Backend) -> Result<Self, rustls::Error> {
        let secure = matches!(backend.target, Target::Tcp { tls: true, .. });
        let tls = secure.then(|| backend.roots.client_config()).transpose()?.map(|mut config| {
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            TlsConnector::from(Arc::new(config))
        });
        Ok(Self {
            target: backend.target.clone(),
            tls,
            timeout: backend.connect_timeout,
            resolved: RefCell::default(),
        })
    }

    pub(super) async fn connect(&self) -> io::Result<BoxedSocket> {
        timeout(self.timeout, self.open()).await?
    }

    async fn open(&self) -> io::Result<BoxedSocket> {
        let authority = match &self.target {
            Target::Unix(path) => return Ok(Box::new(connect_unix(path).await?)),
            Target::Tcp { authority, .. } => authority,
        };
        let host = authority.host().trim_matches(['[', ']']);
        let port = authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = self.first_to_answer(&self.resolve(host, port).await?).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            None => Ok(Box::new(stream)),
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                Ok(Box::new(tls.connect(name, stream).await?))
            }
        }
    }

    async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(vec![(address, port).into()]);
        }
        if let Some((_, addresses)) =
            self.resolved.borrow().as_ref().filter(|(at, _)| at.elapsed() < ADDRESS_LIFE)
        {
            return Ok(addresses.clone());
        }
        let addresses: Vec<_> = tokio::net::lookup_host((host, port)).await?.collect();
        self.resolved.replace(Some((Instant::now(), addresses.clone())));
        Ok(addresses)
    }

    /// `localhost` is often `::1` first, while the backend listens only on `127.0.0.1`.
    async fn first_to_answer(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        let share = self.timeout / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
        let mut failure = io::Error::other("the backend's name has no address");
        for address in addresses {
            match timeout(share, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        self.resolved.take();
        Err(failure)
    }
}

/// Where TCP would wait for room in the listener's backlog, a Unix socket fails at once.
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
