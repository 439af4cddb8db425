//! What happens once at start: checking that the connection will do, and making the tables.

use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, GenericClient, Row};

use super::connect::{Connection, Connector};
use super::errors::{TIMEOUT, bad_url, failed, in_time, timed_out};
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::seal::Keyring;
use crate::types::secret::{hex, random};

/// The format version of a store in PostgreSQL.
const FORMAT: u32 = 1;
/// The class of our advisory locks, as in schema.sql: "wixg" in ASCII.
const LOCK_CLASS: i32 = 0x7769_7867;
/// A notification normally arrives within a millisecond.
const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const READ_MANIFEST: &str = "SELECT * FROM wixgate_manifest";

/// The first connection. It is refused behind a pooler in transaction mode, where a session's
/// settings would pass to other clients, and a replica would never hear of the others' changes.
pub(super) async fn first_connection(connector: &Connector) -> Result<Connection, StoreError> {
    let mut connection = connector.connect_unconfigured().await?;
    // PgBouncer passes each statement to some server session, and does not say in which mode it runs.
    // But only a client that keeps its session hears a notification while it is idle.
    let channel = format!("wixgate_{}", hex(&random::<8>()));
    in_time(connection.client.batch_execute(&format!("LISTEN {channel}"))).await?;
    let other = connector.connect_unconfigured().await?;
    in_time(other.client.batch_execute(&format!("NOTIFY {channel}"))).await?;
    let heard = tokio::time::timeout(NOTIFICATION_TIMEOUT, connection.notifications.recv()).await;
    in_time(connection.client.batch_execute(&format!("UNLISTEN {channel}"))).await?;
    if heard.is_err() {
        return Err(bad_url(
            "it leads to a pooler in transaction or statement mode, which does not pass on LISTEN. wixgate needs \
             that to hear of changes. Use the database's direct URL, or a pool in session mode",
        ));
    }
    connector.configure(&connection.client).await.map(|()| connection)
}

/// Makes the tables if there are none, and checks that they are this app's.
pub(super) async fn prepare(
    connector: &Connector,
    client: &mut Client,
    app_id: &str,
    keys: &Keyring,
) -> Result<(), StoreError> {
    let prepared = create_if_absent(connector, client, Manifest::new(FORMAT, app_id, keys));
    match tokio::time::timeout(2 * TIMEOUT, prepared).await.map_err(|_| timed_out())? {
        Ok(row) => manifest(&row)?.check(app_id, keys),
        Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Err(StoreError::Unavailable(
            "another session of PostgreSQL holds a lock that wixgate needs to start; look for it in pg_locks"
                .into(),
        )),
        Err(error) => Err(failed(error)),
    }
}

pub(super) async fn has_tables(client: &impl GenericClient) -> Result<bool, tokio_postgres::Error> {
    let sql = "SELECT FROM pg_tables WHERE tablename = 'wixgate_manifest' AND schemaname = ANY (current_schemas(false))";
    Ok(!client.query(sql, &[]).await?.is_empty())
}

pub(super) fn manifest(row: &Row) -> Result<Manifest, StoreError> {
    // A newer format may have changed every other column.
    let format = row.try_get::<_, i32>("format").map_err(failed)?.unsigned_abs();
    if format > FORMAT {
        return Err(StoreError::TooNew { found: format, known: FORMAT });
    }
    let app_id = row.try_get("app_id").map_err(failed)?;
    let keys = row.try_get("keys").map_err(failed)?;
    Ok(Manifest { format, app_id, keys, first_sequence: None, losses: Vec::new() })
}

/// Returns the manifest's row. Replicas that start together take turns, under an advisory lock.
async fn create_if_absent(
    connector: &Connector,
    client: &mut Client,
    new: Manifest,
) -> Result<Row, tokio_postgres::Error> {
    let transaction = client.transaction().await?;
    // A replica that freezes here must not keep the others from starting.
    let limit = format!("SET LOCAL idle_in_transaction_session_timeout = {}", 2 * TIMEOUT.as_millis());
    transaction.batch_execute(&limit).await?;
    transaction.execute("SELECT pg_advisory_xact_lock($1, -1)", &[&LOCK_CLASS]).await?;
    if !has_tables(&transaction).await? {
        // Creating a schema takes a right that using an existing one does not.
        if let Some(schema) = connector.quoted_schema()
            && transaction
                .query("SELECT FROM pg_namespace WHERE nspname = $1", &[&connector.url.schema])
                .await?
                .is_empty()
        {
            transaction.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
        }
        transaction.batch_execute(include_str!("schema.sql")).await?;
        let sql = "INSERT INTO wixgate_manifest (format, app_id, keys) VALUES ($1, $2, $3)";
        transaction.execute(sql, &[&new.format.cast_signed(), &new.app_id, &new.keys]).await?;
        let place = transaction
            .query_one("SELECT format('%I.%I', current_database(), current_schema())", &[])
            .await?;
        tracing::warn!(
            "made a new, empty store in {} in PostgreSQL; if you had one, check store.url",
            place.try_get::<_, &str>(0)?
        );
    }
    let row = transaction.query_one(READ_MANIFEST, &[]).await?;
    transaction.commit().await.map(|()| row)
}
