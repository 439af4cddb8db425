//! The engine for several replicas: PostgreSQL, with every record in one table.

mod connect;
mod errors;
mod listen;
mod pool;
mod setup;
mod tls;
mod url;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::{broadcast, oneshot};
use tokio::task::JoinHandle;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, ToSql};

use self::connect::{Connection, Connector};
use self::errors::{failed, in_time};
use self::pool::Pool;
#[cfg(feature = "demo")]
pub(crate) use self::url::fuzz as fuzz_url;
use super::engine::{Batch, Damage, Durability, Engine, Invalidation, WriterState};
use super::error::StoreError;
use super::key::Key;
use super::manifest::Manifest;
use super::seal::{KeyId, Keyring};
use crate::types::secret::Secret;

/// Keys share this many advisory locks, so that a large batch fits in the server's lock table.
const STRIPES: u32 = 256;
const SCAN: &str = "SELECT key, value FROM wixgate_records WHERE key > $1 AND key < $2 ORDER BY key LIMIT $3";

pub(super) struct Postgres {
    pool: Arc<Pool>,
    listener: JoinHandle<()>,
}

impl Postgres {
    pub(super) async fn open(url: &Secret, app_id: &str, keys: &Keyring) -> Result<Self, StoreError> {
        let pool = Arc::new(Pool::new(Connector::new(url)?));
        let mut connection = setup::first_connection(&pool.connector).await?;
        setup::prepare(&pool.connector, &mut connection.client, app_id, keys).await?;
        Ok(Self { listener: listen::start(pool.clone(), connection).await?, pool })
    }

    /// The value that a statement gives in its one row and column.
    async fn value<T: for<'r> FromSql<'r>>(
        &self,
        sql: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<T, StoreError> {
        first_row(&self.pool.query(sql, parameters).await?)?.try_get(0).map_err(failed)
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
        let sql = "SELECT key, value FROM wixgate_records WHERE key = ANY ($1)";
        let rows = records(&self.pool.query(sql, &[&names]).await?)?;
        let found: HashMap<_, _> = rows.into_iter().map(|(key, value)| (key.0, value)).collect();
        Ok(keys.iter().map(|key| found.get(&key.0).cloned()).collect())
    }

    async fn scan(&self, after: Key, before: Key, limit: usize) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
        records(
            &self.pool.query(SCAN, &[&after.0, &before.0, &i64::try_from(limit).unwrap_or(i64::MAX)]).await?,
        )
    }

    async fn count(&self, table: u8) -> Result<u64, StoreError> {
        let sql = "SELECT count(*) FROM wixgate_records WHERE key > $1 AND key < $2";
        Ok(self.value::<i64>(sql, &[&vec![table], &vec![table + 1]]).await?.unsigned_abs())
    }

    async fn commit(&self, batch: Batch) -> Result<bool, StoreError> {
        let touched = batch.expected.iter().map(|(key, _)| key).chain(batch.writes.keys());
        let locks: Vec<i32> = touched.map(stripe).collect::<BTreeSet<_>>().into_iter().collect();
        let (expected, versions): (Vec<_>, Vec<_>) =
            batch.expected.iter().map(|(key, version)| (&key.0[..], version.0.as_deref())).unzip();
        let (written, values): (Vec<_>, Vec<_>) =
            batch.writes.iter().map(|(key, value)| (&key.0[..], value.as_deref())).unzip();
        let key = batch.sealed_with.to_hex();
        let synced = batch.durability == Durability::Synced;
        let payloads = listen::payloads(&self.pool.origin(), &batch.changed_installations());
        let sql = "SELECT wixgate_commit($1, $2, $3, $4, $5, $6, $7, $8)";
        self.value(sql, &[&locks, &expected, &versions, &written, &values, &key, &synced, &payloads]).await
    }

    fn enqueue(&self, _: Batch) -> Option<oneshot::Receiver<Result<bool, StoreError>>> {
        None
    }

    async fn manifest(&self) -> Result<Manifest, StoreError> {
        setup::manifest(first_row(&self.pool.query(setup::READ_MANIFEST, &[]).await?)?)
    }

    async fn keep_only_key(&self, key: KeyId) -> Result<(), StoreError> {
        self.pool.query("UPDATE wixgate_manifest SET keys = $1", &[&vec![key.to_hex()]]).await.map(drop)
    }

    // PostgreSQL looks after its own files, so the next three have nothing to do.
    async fn forget_losses(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn verify(&self) -> Result<Vec<Damage>, StoreError> {
        Ok(Vec::new())
    }

    fn repaired(&self) -> Vec<Damage> {
        Vec::new()
    }

    fn writer_state(&self) -> WriterState {
        WriterState::Working
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn invalidations(&self) -> broadcast::Receiver<Invalidation> {
        self.pool.invalidations.subscribe()
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.listener.abort();
        self.pool.reset();
        Ok(())
    }
}

/// Reads `store.url`, and the files that it names, as a start does. It connects to nothing.
pub(crate) fn check_url(url: &Secret) -> Result<(), String> {
    let checked = url::DatabaseUrl::parse(url.expose()).and_then(|url| tls::client_config(&url.tls));
    checked.map(drop).map_err(|problem| format!("store.url: {problem}"))
}

/// Whether the database has the gateway's tables. This does not make them.
pub(crate) async fn has_store(url: &Secret) -> Result<bool, StoreError> {
    let connection = setup::first_connection(&Connector::new(url)?).await?;
    in_time(setup::has_tables(&connection.client)).await
}

/// All the rows as of one moment, read in a transaction of their own.
pub(super) struct Snapshot {
    connection: Connection,
    after: Vec<u8>,
}

pub(super) async fn read_for_backup(url: &Secret) -> Result<(Manifest, Snapshot), StoreError> {
    let connection = setup::first_connection(&Connector::new(url)?).await?;
    in_time(connection.client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")).await?;
    let manifest = setup::manifest(&in_time(connection.client.query_one(setup::READ_MANIFEST, &[])).await?)?;
    Ok((manifest, Snapshot { connection, after: Vec::new() }))
}

impl Snapshot {
    /// Has the next page start at this table.
    pub(super) fn seek(&mut self, table: u8) {
        self.after = vec![table];
    }

    /// `None` after the last row.
    pub(super) async fn next_page(&mut self) -> Result<Option<Vec<(Key, Vec<u8>)>>, StoreError> {
        let end = vec![u8::MAX];
        let limit = 500i64;
        let page =
            records(&in_time(self.connection.client.query(SCAN, &[&self.after, &end, &limit])).await?)?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        self.after.clone_from(&last.0);
        Ok(Some(page))
    }
}

/// The advisory lock for a key. Every release must pick the same one, or replicas would not exclude each other.
fn stripe(key: &Key) -> i32 {
    (key.0.iter().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add((*byte).into())) % STRIPES)
        .cast_signed()
}

fn records(rows: &[Row]) -> Result<Vec<(Key, Vec<u8>)>, StoreError> {
    rows.iter()
        .map(|row| Ok((Key(row.try_get(0).map_err(failed)?), row.try_get(1).map_err(failed)?)))
        .collect()
}

fn first_row(rows: &[Row]) -> Result<&Row, StoreError> {
    rows.first().ok_or_else(|| StoreError::Unavailable("PostgreSQL returned no row".into()))
}
