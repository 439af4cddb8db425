//! Opening a connection to the primary, among the servers that `store.url` names.

use std::future::poll_fn;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::{AsyncMessage, Client, Notification};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::errors::{TIMEOUT, bad_url, failed, in_time, timed_out};
use super::tls;
use super::url::{DatabaseUrl, Server, TlsMode};
use crate::store::error::StoreError;
use crate::store::threads::ThreadPool;
use crate::types::secret::Secret;

/// For each server or address where there are several, so that a silent one leaves time for the next.
const TIMEOUT_AMONG_SEVERAL: Duration = Duration::from_secs(2);

pub(super) struct Connector {
    pub url: DatabaseUrl,
    tls: MakeRustlsConnect,
    /// The index of the server to try next: the last that worked, or the one after the last that failed.
    next_server: AtomicUsize,
    /// The index of the server that last took a connection.
    primary: AtomicUsize,
    lookups: ThreadPool,
}

pub(super) struct Connection {
    pub client: Client,
    pub notifications: mpsc::UnboundedReceiver<Notification>,
    pub task: ConnectionTask,
    /// The index of its server.
    pub server: usize,
}

/// The task that drives a connection. Dropping it closes the socket, even if the server is silent.
pub(super) struct ConnectionTask(JoinHandle<()>);

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Connector {
    pub(super) fn new(url: &Secret) -> Result<Self, StoreError> {
        let url = DatabaseUrl::parse(url.expose()).map_err(bad_url)?;
        let tls = MakeRustlsConnect::new(tls::client_config(&url.tls).map_err(bad_url)?);
        let lookups = ThreadPool::new("store-lookup", 2).map_err(StoreError::unavailable)?;
        Ok(Self { url, tls, next_server: AtomicUsize::new(0), primary: AtomicUsize::new(0), lookups })
    }

    /// A connection that is ready for the store's statements.
    pub(super) async fn connect(&self) -> Result<Connection, StoreError> {
        let connection = self.connect_unconfigured().await?;
        self.configure(&connection.client).await.map(|()| connection)
    }

    /// Sets the session up with statements, because PgBouncer refuses settings at start-up.
    pub(super) async fn configure(&self, client: &Client) -> Result<(), StoreError> {
        // wixgate_commit must see what was committed while it waited for its locks. The server's
        // own time limits keep it from working on a statement long after the gateway has given up.
        let mut sql = format!(
            "SET default_transaction_isolation = 'read committed'; SET statement_timeout = {}; SET lock_timeout = {};",
            TIMEOUT.as_millis(),
            TIMEOUT.as_millis() * 4 / 5,
        );
        if let Some(schema) = self.quoted_schema() {
            sql += &format!("SET search_path = {schema}");
        }
        in_time(client.batch_execute(&sql)).await
    }

    /// The schema that the URL names, as an SQL identifier.
    pub(super) fn quoted_schema(&self) -> Option<String> {
        self.url.schema.as_ref().map(|schema| format!("\"{}\"", schema.replace('"', "\"\"")))
    }

    /// Whether connections to this server may still be used. After a failover the old primary may
    /// come back and take writes too, and the gateway must never use both.
    pub(super) fn is_primary(&self, server: usize) -> bool {
        self.primary.load(Relaxed) == server
    }

    /// Tries each server in turn, until one takes writes. All callers share one place in the list, so
    /// one whose time runs out has still moved the next caller on.
    pub(super) async fn connect_unconfigured(&self) -> Result<Connection, StoreError> {
        let count = self.url.servers.len();
        let mut error = timed_out();
        for _ in 0..count {
            let index = self.next_server.load(Relaxed);
            match self.connect_to_server(index).await {
                // Another caller has given up on this server meanwhile.
                Ok(_) if self.next_server.load(Relaxed) != index => {}
                Ok(connection) => {
                    self.primary.store(index, Relaxed);
                    return Ok(connection);
                }
                Err(failure) => {
                    let _ = self.next_server.compare_exchange(index, (index + 1) % count, Relaxed, Relaxed);
                    error = failure;
                }
            }
        }
        Err(error)
    }

    async fn connect_to_server(&self, index: usize) -> Result<Connection, StoreError> {
        let server = &self.url.servers[index];
        let mut config = self.url.config.clone();
        config.host(&server.host).port(server.port).target_session_attrs(TargetSessionAttrs::ReadWrite);
        if server.host.starts_with('/') && server.address.is_none() {
            // As in libpq, a Unix socket never uses TLS.
            return self.handshake(config.ssl_mode(SslMode::Disable), index, 1).await;
        }
        config.ssl_mode(match self.url.tls.mode {
            TlsMode::Disable => SslMode::Disable,
            TlsMode::Prefer => SslMode::Prefer,
            TlsMode::Require | TlsMode::VerifyCa | TlsMode::VerifyFull => SslMode::Require,
        });
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(2 * TIMEOUT);
        }
        let addresses = self.look_up(server).await?;
        let mut error = timed_out();
        for address in &addresses {
            match self.handshake(config.clone().hostaddr(*address), index, addresses.len()).await {
                Err(failure) => error = failure,
                connected => return connected,
            }
        }
        Err(error)
    }

    async fn look_up(&self, server: &Server) -> Result<Vec<IpAddr>, StoreError> {
        if let Some(address) = server.address.or(server.host.parse().ok()) {
            return Ok(vec![address]);
        }
        let name = (server.host.clone(), server.port);
        let found = self.lookups.run(TIMEOUT, move || name.to_socket_addrs()).await;
        let late = || StoreError::Unavailable("PostgreSQL's address was not found in time".into());
        Ok(found.ok_or_else(late)?.map_err(failed)?.map(|address| address.ip()).collect())
    }

    async fn handshake(
        &self,
        config: &tokio_postgres::Config,
        server: usize,
        addresses: usize,
    ) -> Result<Connection, StoreError> {
        let asked = config.get_connect_timeout().copied();
        let limit = match addresses * self.url.servers.len() {
            1 => asked.unwrap_or(TIMEOUT),
            _ => asked.unwrap_or(TIMEOUT_AMONG_SEVERAL).min(TIMEOUT * 4 / 5),
        };
        let connected = tokio::time::timeout(limit, config.connect(self.tls.clone())).await;
        let (client, mut connection) = connected.map_err(|_| timed_out())?.map_err(failed)?;
        let (sender, notifications) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                if let AsyncMessage::Notification(notification) = message {
                    let _ = sender.send(notification);
                }
            }
        });
        Ok(Connection { client, notifications, task: ConnectionTask(task), server })
    }
}
