//! The engine for several replicas: PostgreSQL, with every record in one table.

mod connect;
mod listen;

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use async_trait::async_trait;
use deadpool_postgres::{Manager, Object, Pool};
use tokio::sync::broadcast;
use tokio::task::JoinHandle;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, IsolationLevel, Row};

use self::connect::Connector;
use super::engine::{Batch, Engine};
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{KeyId, Keyring};
use super::{Durability, INSTALLS, News, StoreError};
use crate::types::id::InstanceId;
use crate::types::secret::{Secret, hex, random};

/// Small enough that several replicas fit in PostgreSQL's default of 100 connections.
const POOL_SIZE: usize = 12;
/// For getting a connection, and again for the statement. Past it the database counts as down.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Keys share this many advisory locks, so that a large batch fits in the server's lock table.
const STRIPES: u32 = 256;
/// The class of our advisory locks, as in schema.sql: "wixg" in ASCII.
const LOCK_CLASS: i32 = 0x7769_7867;

pub(super) struct Postgres {
    pool: Pool,
    /// Marks this process's notifications, which it has no need to hear.
    origin: String,
    news: broadcast::Sender<News>,
    listener: JoinHandle<()>,
}

impl Postgres {
    pub(super) async fn open(url: &Secret, app_id: &str, keys: &Keyring) -> Result<Self, StoreError> {
        let connector = Connector::new(url)?;
        let (mut client, _) = connector.connect().await?;
        prepare(&mut client, app_id, keys).await?;

        let manager = Manager::new(connector.config.clone(), connector.tls.clone());
        let pool = Pool::builder(manager).max_size(POOL_SIZE).build().map_err(StoreError::unavailable)?;
        let (origin, news) = (hex(&random::<8>()), broadcast::channel(1024).0);
        let listener = listen::start(connector, origin.clone(), news.clone()).await?;
        Ok(Self { pool, origin, news, listener })
    }

    async fn query(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, StoreError> {
        let client = in_time(self.pool.get()).await?;
        let rows =
            in_time(async { client.query(&client.prepare_cached(sql).await?, parameters).await }).await;
        if rows.is_err() {
            // It may be hanging, or be to a server that is no longer the primary.
            drop(Object::take(client));
        }
        rows
    }

    async fn one<T: for<'r> tokio_postgres::types::FromSql<'r>>(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<T, StoreError> {
        only(&self.query(sql, parameters).await?)?.try_get(0).map_err(failed)
    }

    async fn rows(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        let pair = |row: &Row| Ok::<_, tokio_postgres::Error>((Key(row.try_get(0)?), row.try_get(1)?));
        self.query(sql, parameters).await?.iter().map(pair).collect::<Result<_, _>>().map_err(failed)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        let names: Vec<&[u8]> = keys.iter().map(|key| &key.0[..]).collect();
        let rows =
            self.rows("SELECT key, value FROM wixgate_records WHERE key = ANY ($1)", &[&names]).await?;
        let found: HashMap<_, _> = rows.into_iter().map(|(key, value)| (key.0, value)).collect();
        Ok(keys.iter().map(|key| found.get(&key.0).cloned()).collect())
    }

    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        let sql = "SELECT key, value FROM wixgate_records WHERE key > $1 AND key < $2 ORDER BY key LIMIT $3";
        self.rows(sql, &[&after.0, &before.0, &i64::try_from(limit).unwrap_or(i64::MAX)]).await
    }

    async fn count(&self, table: u8) -> Result<u64, StoreError> {
        let sql = "SELECT count(*) FROM wixgate_records WHERE key > $1 AND key < $2";
        Ok(self.one::<i64>(sql, &[&vec![table], &vec![table + 1]]).await?.unsigned_abs())
    }

    async fn commit(&self, batch: Batch) -> Result<bool, StoreError> {
        let touched = batch.expected.iter().map(|(key, _)| key).chain(batch.writes.keys());
        let locks: Vec<i32> = touched.map(stripe).collect::<BTreeSet<_>>().into_iter().collect();
        let (expected, versions): (Vec<_>, Vec<_>) =
            batch.expected.iter().map(|(key, version)| (&key.0[..], version.0.as_deref())).unzip();
        let (written, values): (Vec<_>, Vec<_>) =
            batch.writes.iter().map(|(key, value)| (&key.0[..], value.as_deref())).unzip();
        let installs = batch.writes.keys().filter(|key| key.table() == INSTALLS.tag);
        let changed: Vec<_> = installs.filter_map(|key| InstanceId::from_slice(key.name())).collect();
        let (key, synced) = (batch.sealed_with.to_hex(), batch.durability == Durability::Synced);
        let news = listen::payloads(&self.origin, &changed);
        let sql = "SELECT wixgate_commit($1, $2, $3, $4, $5, $6, $7, $8)";
        self.one(sql, &[&locks, &expected, &versions, &written, &values, &key, &synced, &news]).await
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        manifest(only(&self.query("SELECT * FROM wixgate_manifest", &[]).await?)?)
    }

    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError> {
        self.query("UPDATE wixgate_manifest SET keys = $1", &[&vec![key.to_hex()]]).await.map(drop)
    }

    fn news(&self) -> Option<broadcast::Receiver<News>> {
        Some(self.news.subscribe())
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.listener.abort();
        self.pool.close();
        Ok(())
    }
}

/// Makes the tables if there are none, and checks that they are ours. Replicas take turns.
async fn prepare(client: &mut Client, app_id: &str, keys: &Keyring) -> Result<(), StoreError> {
    let turn = client
        .build_transaction()
        .isolation_level(IsolationLevel::ReadCommitted)
        .start()
        .await
        .map_err(failed)?;
    turn.execute("SELECT pg_advisory_xact_lock($1, -1)", &[&LOCK_CLASS]).await.map_err(failed)?;
    let sql = "SELECT FROM pg_tables WHERE tablename = 'wixgate_manifest' AND schemaname = ANY (current_schemas(false))";
    if turn.query(sql, &[]).await.map_err(failed)?.is_empty() {
        let new = Manifest::new(app_id, keys);
        turn.batch_execute(include_str!("schema.sql")).await.map_err(failed)?;
        let sql = "INSERT INTO wixgate_manifest (format, app_id, keys) VALUES ($1, $2, $3)";
        turn.execute(sql, &[&new.format.cast_signed(), &new.app_id, &new.keys]).await.map_err(failed)?;
    }
    manifest(&turn.query_one("SELECT * FROM wixgate_manifest", &[]).await.map_err(failed)?)?
        .check(app_id, keys)?;
    turn.commit().await.map_err(failed)
}

fn manifest(row: &Row) -> Result<Manifest, StoreError> {
    let format = row.try_get::<_, i32>("format").map_err(failed)?.unsigned_abs();
    Manifest::check_format(format)?;
    Ok(Manifest {
        format,
        app_id: row.try_get("app_id").map_err(failed)?,
        keys: row.try_get("keys").map_err(failed)?,
    })
}

/// Every release must pick the same stripe for a key, or replicas would not exclude each other.
fn stripe(key: &Key) -> i32 {
    (key.0.iter().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add((*byte).into())) % STRIPES)
        .cast_signed()
}

fn only(rows: &[Row]) -> Result<&Row, StoreError> {
    rows.first().ok_or_else(|| StoreError::Unavailable("PostgreSQL returned no row".into()))
}

async fn in_time<T, E: std::error::Error + 'static>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    let late = |_| StoreError::Unavailable("PostgreSQL did not answer in time".into());
    tokio::time::timeout(TIMEOUT, work).await.map_err(late)?.map_err(failed)
}

fn failed(error: impl std::error::Error + 'static) -> StoreError {
    StoreError::Unavailable(format!(
        "PostgreSQL: {}",
        crate::telemetry::cause::root(&error).replace('\n', "; ")
    ))
}
