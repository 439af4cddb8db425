//! One thread's idle connections to one server.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::BackendConnection;
use super::deadline::Deadline;

/// A connection in steady use never reaches the idle timeout. Without this limit, it would go on using
/// the old address after the backend's name has moved to a new one.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(30);

pub(super) struct Pool {
    /// Each connection with the time at which it went idle, oldest first.
    idle: RefCell<VecDeque<(BackendConnection, Instant)>>,
    idle_timeout: Duration,
}

impl Pool {
    /// Must be called on a local runtime, which then closes idle connections for as long as the pool lives.
    pub(super) fn new(idle_timeout: Duration) -> Rc<Self> {
        let pool = Rc::new(Self { idle: RefCell::default(), idle_timeout });
        tokio::task::spawn_local(close_idle_connections(Rc::downgrade(&pool), idle_timeout / 2));
        pool
    }

    /// Takes the connection that was used last, which the backend is the least likely to have closed.
    pub(super) fn take(&self, now: Instant) -> Option<BackendConnection> {
        loop {
            let (connection, idle_since) = self.idle.borrow_mut().pop_back()?;
            if now < idle_since + self.idle_timeout
                && now < connection.opened_at + MAX_CONNECTION_AGE
                && connection.is_ready()
            {
                return Some(connection);
            }
        }
    }

    /// Takes back a connection whose response has been read to its end.
    pub(super) fn give_back(self: &Rc<Self>, mut connection: BackendConnection, deadline: &Deadline) {
        // A backend that answers early might take the rest of the body for the start of another request.
        connection.reusable &= deadline.upload.as_ref().is_none_or(|upload| upload.is_complete());
        if connection.is_ready() {
            return self.keep(connection);
        }
        // The connection is closing, or the backend answered early and may still want the rest of the request.
        let pool = self.clone();
        let deadline = Deadline { sent_at: Instant::now(), ..deadline.clone() };
        tokio::task::spawn_local(async move {
            let became_ready = poll_fn(|cx| match connection.poll_ready(cx) {
                Poll::Ready(result) => Poll::Ready(result.is_ok()),
                Poll::Pending => deadline.poll(cx, &mut connection).map(|_| false),
            });
            if became_ready.await {
                pool.keep(connection);
            }
        });
    }

    fn keep(&self, connection: BackendConnection) {
        if connection.reusable {
            self.idle.borrow_mut().push_back((connection, Instant::now()));
        }
    }
}

/// Closes idle connections before the backend does, so that no request races the backend's close.
async fn close_idle_connections(pool: Weak<Pool>, period: Duration) {
    loop {
        tokio::time::sleep(period).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.idle.borrow_mut();
        let expired = idle.partition_point(|(_, since)| since.elapsed() >= pool.idle_timeout);
        idle.drain(..expired);
    }
}
