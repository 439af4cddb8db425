//! A backend whose every reply is written by the test, byte for byte and piece by piece.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::soon;

pub struct RawBackend(TcpListener);

/// One request that has arrived, and the connection to answer it on.
pub struct RawExchange {
    pub head: String,
    socket: BufReader<TcpStream>,
}

impl RawBackend {
    pub async fn start() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub fn address(&self) -> std::net::SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// The config that puts it behind the gateway.
    pub fn config(&self) -> String {
        format!("[backend]\nurl = 'http://{}'\n", self.0.local_addr().unwrap())
    }

    pub async fn next(&self) -> RawExchange {
        let mut socket = BufReader::new(soon(self.0.accept()).await.unwrap().0);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(socket.read_line(&mut head).await.unwrap(), 0);
        }
        RawExchange { head, socket }
    }
}

impl RawExchange {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut lines = self.head.lines().filter_map(|line| line.split_once(": "));
        lines.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket.write_all(bytes.as_ref()).await.unwrap();
    }
}
