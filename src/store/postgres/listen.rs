//! Hearing from other replicas that an installation changed, by LISTEN and NOTIFY.

use std::time::Duration;

use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinHandle;
use tokio_postgres::{Client, Notification};

use super::connect::Connector;
use super::in_time;
use crate::store::{News, StoreError};
use crate::types::id::InstanceId;

/// A payload may hold 8000 bytes.
const IDS_PER_PAYLOAD: usize = 200;
/// A connection can die without a word, so it is tried this often.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Each is the sender's origin and some instance ids, with spaces between.
pub(super) fn payloads(origin: &str, changed: &[InstanceId]) -> Vec<String> {
    let payload = |ids: &[InstanceId]| {
        ids.iter().fold(origin.to_owned(), |text, id| text + " " + id.encode(&mut [0; 36]))
    };
    changed.chunks(IDS_PER_PAYLOAD).map(payload).collect()
}

/// Is listening by the time it returns, and goes on doing so through any outage.
pub(super) async fn start(
    connector: Connector,
    origin: String,
    news: broadcast::Sender<News>,
) -> Result<JoinHandle<()>, StoreError> {
    let mut session = subscribe(&connector).await?;
    Ok(tokio::spawn(async move {
        loop {
            relay(session, &origin, &news).await;
            session = loop {
                tokio::time::sleep(HEARTBEAT / 2).await;
                if let Ok(session) = subscribe(&connector).await {
                    break session;
                }
            };
            // A command has no cache, and so no receiver.
            let _ = news.send(News::Missed);
        }
    }))
}

type Session = (Client, mpsc::UnboundedReceiver<Notification>);

async fn subscribe(connector: &Connector) -> Result<Session, StoreError> {
    let (client, notifications) = connector.connect().await?;
    in_time(client.batch_execute("LISTEN wixgate")).await?;
    Ok((client, notifications))
}

/// Returns when the connection is lost.
async fn relay((client, mut notifications): Session, origin: &str, news: &broadcast::Sender<News>) {
    let hear = async {
        while let Some(notification) = notifications.recv().await {
            let mut words = notification.payload().split(' ');
            if words.next() != Some(origin) {
                let _ = news.send(News::Changed(words.filter_map(|id| id.parse().ok()).collect()));
            }
        }
    };
    let heartbeat = async {
        while in_time(client.batch_execute("")).await.is_ok() {
            tokio::time::sleep(HEARTBEAT).await;
        }
    };
    tokio::select! {
        () = hear => {}
        () = heartbeat => {}
    }
}
