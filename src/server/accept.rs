//! Accepting connections, up to the limit, and handing each to a worker.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::time::Instant;

use super::error::StartError;
use super::files;
use super::predecessor::Predecessor;
use super::workers::Workers;
use crate::services::Services;
use crate::telemetry::Listener;

/// How many connections may wait to be accepted. The kernel caps this at `somaxconn`.
const BACKLOG: u32 = 4096;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const WARN_EVERY: Duration = Duration::from_secs(10);

/// Clients that connect while the rest of the start is under way wait in the backlog.
pub(super) async fn bind(
    key: &'static str,
    address: SocketAddr,
    predecessor: &mut Predecessor,
) -> Result<TcpListener, StartError> {
    let listen = async || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let bound = predecessor.wait_for(format!("{address} (`{key}`)"), listen).await;
    bound.map_err(|cause| StartError::Listen { key, address, cause })
}

pub(super) fn adopt(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Accepts connections on one listener.
///
/// Each listener has `limits.connections` to itself, so a flood cannot shut out probes and scrapes.
pub(super) struct Acceptor {
    pub kind: Listener,
    pub socket: TcpListener,
    pub workers: Rc<Workers>,
    pub services: Arc<Services>,
}

impl Acceptor {
    pub(super) async fn run(self) {
        let mut pause = FIRST_PAUSE;
        let mut warned_at = None::<Instant>;
        let files = files::for_clients();
        loop {
            let reason = match self.accept_one(files).await {
                Ok(()) => {
                    pause = FIRST_PAUSE;
                    continue;
                }
                Err(reason) => reason,
            };
            if warned_at.is_none_or(|at| at.elapsed() > WARN_EVERY) {
                tracing::warn!("new connections must wait: {reason}");
                warned_at = Some(Instant::now());
            }
            // New connections wait in the kernel's backlog, while idle ones are closed to make room.
            self.workers.counts.make_room(self.kind, pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Accepts one connection, or returns the reason why none can be accepted now.
    async fn accept_one(&self, files: usize) -> Result<(), String> {
        if self.workers.counts.open(self.kind) >= self.services.config().limits.connections {
            return Err("limits.connections is reached".into());
        }
        if self.workers.counts.open(self.kind) >= files {
            return Err("files are running out; raise the hard limit (LimitNOFILE, ulimit -Hn)".into());
        }
        match self.socket.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok((stream, peer)) => self.workers.hand_over(self.kind, stream, peer.ip()),
            // That client has gone already.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                ) => {}
            Err(error) => {
                return Err(format!(
                    "{error}; if files ran out, raise the hard limit (LimitNOFILE, ulimit -Hn)"
                ));
            }
        }
        Ok(())
    }
}
