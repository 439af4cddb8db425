//! A WebSocket: bytes copied both ways, unread.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::drain::{self, Trigger};
use super::socket::{BoxedSocket, Socket};

/// Most WebSockets are quiet, so a buffer starts small, and grows while reads fill it.
const FIRST_BUFFER: usize = 1024;
const LARGEST_BUFFER: usize = 64 * 1024;
/// How long one side may stay open after the other has closed.
const CLOSE_GRACE: Duration = Duration::from_secs(5);

/// The connection to the backend, after the backend has answered 101.
pub(crate) struct Tunnel {
    backend: BoxedSocket,
    /// The bytes that hyper had already read behind the 101.
    early: Bytes,
    /// Ready once the server drains.
    pub(super) draining: Option<Trigger>,
    /// Ready if the tunnel must close although it is in use.
    end: Option<Trigger>,
}

impl Tunnel {
    pub(super) fn new(backend: BoxedSocket, early: Bytes) -> Self {
        Self { backend, early, draining: None, end: None }
    }

    /// Has the tunnel close once `end` completes.
    pub(crate) fn end_at(&mut self, end: impl Future<Output = ()> + 'static) {
        self.end = Some(Box::pin(end));
    }

    /// Copies until both sides have closed, either side fails, or no byte has passed for `idle`.
    pub(crate) async fn join(self, client: impl Socket, idle: Duration) {
        let (client_read, client_write) = tokio::io::split(client);
        let (backend_read, backend_write) = tokio::io::split(self.backend);
        let last_read = Cell::new(Instant::now());
        let idle_limit = Cell::new(idle);
        let half_closed = tokio::sync::Notify::new();
        let up = async {
            copy(client_read, backend_write, Bytes::new(), &last_read)
                .await
                .map(|()| half_closed.notify_one())
        };
        let down = async {
            copy(backend_read, client_write, self.early, &last_read).await.map(|()| half_closed.notify_one())
        };
        let mut draining = self.draining;
        let silence = async {
            while last_read.get().elapsed() < idle_limit.get() {
                tokio::select! {
                    () = tokio::time::sleep_until(last_read.get() + idle_limit.get()) => {}
                    () = half_closed.notified() => idle_limit.set(idle_limit.get().min(CLOSE_GRACE)),
                    Some(()) = wait_for(&mut draining) => {
                        draining = None;
                        idle_limit.set(idle_limit.get().min(drain::IDLE));
                    }
                }
            }
        };
        let mut end = self.end;
        tokio::select! {
            biased;
            Some(()) = wait_for(&mut end) => {}
            _ = async { tokio::try_join!(up, down) } => {}
            () = silence => {}
        }
    }
}

async fn wait_for(trigger: &mut Option<Trigger>) -> Option<()> {
    trigger.as_mut()?.await;
    Some(())
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    early: Bytes,
    last_read: &Cell<Instant>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(FIRST_BUFFER);
    buffer.extend_from_slice(&early);
    drop(early);
    loop {
        to.write_all(&buffer).await?;
        to.flush().await?;
        if buffer.len() == buffer.capacity() && buffer.len() < LARGEST_BUFFER {
            buffer.reserve(buffer.len());
        }
        buffer.clear();
        // A failed read is a close too: what the other side has sent must still be delivered.
        let read = from.read_buf(&mut buffer).await.unwrap_or(0);
        last_read.set(Instant::now());
        if read == 0 {
            return to.shutdown().await;
        }
    }
}
