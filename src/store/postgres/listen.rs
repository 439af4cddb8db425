//! Hearing from other replicas that an installation changed, by LISTEN and NOTIFY.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::connect::Connection;
use super::errors::{TIMEOUT, in_time};
use super::pool::Pool;
use crate::store::engine::Invalidation;
use crate::store::error::StoreError;
use crate::types::id::InstanceId;

/// A payload may hold 8000 bytes.
const IDS_PER_PAYLOAD: usize = 200;
/// A connection can die silently, so it is tested this often.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The payloads that announce a change. Each is the sender's origin and some instance ids, with
/// spaces between them.
pub(super) fn payloads(origin: &str, changed: &[InstanceId]) -> Vec<String> {
    let payload = |ids: &[InstanceId]| {
        ids.iter().fold(origin.to_owned(), |text, id| text + " " + id.encode(&mut [0; 36]))
    };
    changed.chunks(IDS_PER_PAYLOAD).map(payload).collect()
}

/// Starts a task that listens on `connection`, and connects again after any outage. It is already
/// listening when this returns.
pub(super) async fn start(pool: Arc<Pool>, connection: Connection) -> Result<JoinHandle<()>, StoreError> {
    let mut connection = subscribe(connection).await?;
    Ok(tokio::spawn(async move {
        loop {
            relay(connection, &pool).await;
            connection = loop {
                tokio::time::sleep(HEARTBEAT / 2).await;
                if let Ok(connection) = async { subscribe(pool.connector.connect().await?).await }.await {
                    break connection;
                }
            };
            // A command has no cache, and so no receiver.
            let _ = pool.invalidations.send(Invalidation::Missed);
        }
    }))
}

async fn subscribe(connection: Connection) -> Result<Connection, StoreError> {
    in_time(connection.client.batch_execute("LISTEN wixgate")).await.map(|()| connection)
}

/// Passes notifications on until the connection is lost, or another server has become the primary.
async fn relay(Connection { client, mut notifications, task: _task, server }: Connection, pool: &Pool) {
    let receive = async {
        while let Some(notification) = notifications.recv().await {
            let mut words = notification.payload().split(' ');
            if words.next() != Some(&pool.origin()) {
                let _ = pool
                    .invalidations
                    .send(Invalidation::Changed(words.filter_map(|id| id.parse().ok()).collect()));
            }
        }
    };
    let heartbeat = async {
        while pool.connector.is_primary(server) {
            match tokio::time::timeout(TIMEOUT, client.batch_execute("")).await {
                Ok(Ok(())) => tokio::time::sleep(HEARTBEAT).await,
                Ok(Err(_)) => return,
                Err(_) => return pool.reset(),
            }
        }
    };
    tokio::select! {
        () = receive => {}
        () = heartbeat => {}
    }
}
