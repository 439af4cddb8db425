//! Both ends of the gateway as raw sockets, so that a test plays the client and the backend in turn.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::harness::*;

pub const GET: &str = "GET / HTTP/1.1\nHost: a\n\n";
/// Leaves nothing in the pool, so the next request comes on a new connection.
pub const OK: &str = "HTTP/1.1 200 OK\nConnection: close\nContent-Length: 2\n\nok";
pub const OK_KEPT: &str = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok";
pub const EVENTS: &str = "HTTP/1.1 200 OK\nContent-Type: text/event-stream\nTransfer-Encoding: chunked\n\n";
pub const UPGRADE: &str = "GET / HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: websocket\n\n";
pub const SWITCHED: &str = "HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: websocket\n\n";
pub const TLS: &str = "[server.tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n";

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

/// In the text that it sends and returns, `\n` stands for CRLF.
pub struct Wire(pub BufReader<Box<dyn Socket>>);

impl Wire {
    pub fn new(socket: impl Socket + 'static) -> Self {
        Self(BufReader::new(Box::new(socket)))
    }

    pub async fn send(&mut self, text: &str) {
        soon(self.0.write_all(text.replace('\n', "\r\n").as_bytes())).await.unwrap();
        soon(self.0.flush()).await.unwrap();
    }

    pub async fn until(&mut self, end: &str) -> String {
        let end = end.replace('\n', "\r\n");
        let mut read = Vec::new();
        while !read.ends_with(end.as_bytes()) {
            let byte = soon(self.0.read_u8()).await;
            read.push(byte.unwrap_or_else(|_| panic!("no {end:?} in {:?}", String::from_utf8_lossy(&read))));
        }
        String::from_utf8(read).unwrap().replace("\r\n", "\n")
    }

    pub async fn head(&mut self) -> String {
        self.until("\n\n").await
    }

    /// A head and its body, with the chunks joined and the trailers behind them.
    pub async fn message(&mut self) -> (String, String) {
        let head = self.head().await;
        let mut body = String::new();
        if let Some(length) = header(&head, "content-length") {
            body = self.exactly(length.parse().unwrap()).await;
        } else if header(&head, "transfer-encoding").is_some() {
            while let size @ 1.. = usize::from_str_radix(self.until("\n").await.trim(), 16).unwrap() {
                body += &self.exactly(size).await;
                self.until("\n").await;
            }
            while let line = self.until("\n").await
                && line != "\n"
            {
                body += &format!("|{}", line.trim());
            }
        }
        (head, body)
    }

    pub async fn status(&mut self) -> u16 {
        self.message().await.0[9..12].parse().unwrap()
    }

    pub async fn exactly(&mut self, length: usize) -> String {
        let mut bytes = vec![0; length];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        String::from_utf8(bytes).unwrap()
    }

    /// All that comes until the connection is closed or reset.
    pub async fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        let _ = soon(self.0.read_to_end(&mut bytes)).await;
        String::from_utf8(bytes).unwrap().replace("\r\n", "\n")
    }

    pub async fn is_reset(&mut self) -> bool {
        soon(self.0.fill_buf()).await.is_err()
    }

    /// Sends until the other end goes. Only back-pressure and a limit can end this.
    pub async fn flood(&mut self) -> usize {
        let mut sent = 0;
        while sent < 1 << 30 && soon(self.0.write_all(&[b'x'; 1 << 16])).await.is_ok() {
            sent += 1 << 16;
        }
        sent
    }
}

/// It must not be there twice.
pub fn header<'h>(head: &'h str, name: &str) -> Option<&'h str> {
    let fields = head.lines().filter_map(|line| line.split_once(": "));
    let mut values = fields.filter(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    let first = values.next();
    assert_eq!(values.next(), None, "{name} is repeated in {head}");
    first
}

/// A gateway with one worker, and so one pool, whose backend is the test.
pub struct Scene {
    pub rig: Rig,
    pub identity: Identity,
    listener: TcpListener,
}

impl Scene {
    pub async fn start(toml: &str) -> Self {
        let mut scene = Self::stopped(toml).await;
        scene.rig.run().await;
        scene
    }

    pub async fn stopped(toml: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let base = format!(
            "[server]\nworkers = 1\n[backend]\nurl = 'http://{address}'\nidle_timeout = '5m'\n\
             [limits]\nheader_timeout = '5m'\nidle_timeout = '5m'\nstall_timeout = '5m'\n"
        );
        let scene = Self {
            rig: Rig::stopped(Store::Sled, &(base + toml)).await,
            identity: Identity::new(),
            listener,
        };
        scene.identity.write(scene.rig.directory.path());
        scene
    }

    pub fn backend_port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    pub async fn tcp(&self) -> TcpStream {
        TcpStream::connect(self.rig.address()).await.unwrap()
    }

    pub async fn tls(&self, protocol: &str) -> std::io::Result<TlsStream<TcpStream>> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.identity.certificate()).unwrap();
        let builder = rustls::ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        soon(TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), self.tcp().await))
            .await
    }

    /// A new HTTP/1 client that has sent `text`, over TLS if the gateway has it.
    pub async fn client(&self, text: &str) -> Wire {
        let mut client = match self.rig.settings.text("server.tls", "cert") {
            Some(_) => Wire::new(self.tls("http/1.1").await.unwrap()),
            None => Wire::new(self.tcp().await),
        };
        client.send(text).await;
        client
    }

    pub async fn accept(&self) -> TcpStream {
        soon(self.listener.accept()).await.unwrap().0
    }

    /// The gateway's next connection to the backend.
    pub async fn backend(&self) -> Wire {
        Wire::new(self.accept().await)
    }

    /// Takes the next connection, and answers its request's head with `reply`.
    pub async fn answer(&self, reply: &str) -> (Wire, String) {
        let mut backend = self.backend().await;
        let head = backend.head().await;
        backend.send(reply).await;
        (backend, head)
    }

    /// The client and the backend, once the head of `reply` has reached the client.
    pub async fn begin(&self, request: &str, reply: &str) -> (Wire, Wire) {
        let mut client = self.client(request).await;
        let (backend, _) = self.answer(reply).await;
        assert_eq!(client.head().await[9..12], reply[9..12]);
        (client, backend)
    }

    /// After this the worker has heard what was sent to it before.
    pub async fn catch_up(&self) {
        self.rig.get("/_wix/health").await.expect(200);
    }

    /// Also shows that no earlier request is waiting at the backend.
    pub async fn assert_serves(&self) {
        let mut client = self.client("GET /next HTTP/1.1\nHost: a\n\n").await;
        assert!(self.answer(OK).await.1.starts_with("GET /next "));
        assert_eq!(client.status().await, 200);
    }
}
