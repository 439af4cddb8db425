//! The pool of connections. When one of them goes silent the others have most likely too, as after a
//! failover. So the first timeout drops them all, and no later call has to find each one out.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, broadcast};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Row, Statement};

use super::connect::{Connection, Connector};
use super::errors::{TIMEOUT, failed, timed_out};
use crate::store::engine::Invalidation;
use crate::store::error::StoreError;
use crate::types::secret::{hex, random};

/// Small enough that several replicas fit in PostgreSQL's default of 100 connections.
const MAX_SIZE: usize = 12;

pub(super) struct Pool {
    pub connector: Connector,
    pub invalidations: broadcast::Sender<Invalidation>,
    current: ArcSwap<Generation>,
}

/// The connections that have been opened since the last timeout.
struct Generation {
    /// Marks this process's notifications, which it has no need to hear. A commit that is written
    /// after it timed out carries the mark of an earlier generation, and so is heard.
    origin: String,
    permits: Semaphore,
    idle: Mutex<Vec<PooledConnection>>,
}

struct PooledConnection {
    connection: Connection,
    statements: HashMap<&'static str, Statement>,
}

impl Pool {
    pub(super) fn new(connector: Connector) -> Self {
        let current = ArcSwap::from_pointee(Generation::new(&connector));
        Self { connector, invalidations: broadcast::channel(1024).0, current }
    }

    pub(super) fn origin(&self) -> String {
        self.current.load().origin.clone()
    }

    pub(super) async fn query(
        &self,
        sql: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, StoreError> {
        let generation = self.current.load_full();
        let deadline = Instant::now() + TIMEOUT;
        let check_out = async {
            let permit = generation.permits.acquire().await.map_err(|_| timed_out())?;
            Ok::<_, StoreError>((permit, self.idle_or_new(&generation).await?))
        };
        let (_permit, mut pooled) = timeout_at(deadline, check_out).await.map_err(|_| timed_out())??;
        let had_enough_time = deadline - Instant::now() > TIMEOUT / 2;
        match timeout_at(deadline, pooled.query(sql, parameters)).await {
            Ok(Ok(rows)) => {
                generation.idle.lock().push(pooled);
                Ok(rows)
            }
            Ok(Err(error)) => {
                // The server may have stopped, or may no longer be the primary.
                generation.idle.lock().clear();
                Err(failed(error))
            }
            Err(_) => {
                if had_enough_time {
                    self.replace(&generation);
                }
                Err(timed_out())
            }
        }
    }

    /// Drops every connection. Calls that are waiting for one fail at once.
    pub(super) fn reset(&self) {
        self.replace(&self.current.load_full());
    }

    fn replace(&self, old: &Arc<Generation>) {
        // Of the calls that time out together, only the first makes a new generation.
        self.current.compare_and_swap(old, Arc::new(Generation::new(&self.connector)));
        old.permits.close();
        old.idle.lock().clear();
        // A commit may have been written though its reply never came.
        let _ = self.invalidations.send(Invalidation::Missed);
    }

    async fn idle_or_new(&self, generation: &Generation) -> Result<PooledConnection, StoreError> {
        let is_usable = |Connection { client, server, .. }: &Connection| {
            !client.is_closed() && self.connector.is_primary(*server)
        };
        let idle =
            std::iter::from_fn(|| generation.idle.lock().pop()).find(|idle| is_usable(&idle.connection));
        match idle {
            Some(idle) => Ok(idle),
            None => Ok(PooledConnection {
                connection: self.connector.connect().await?,
                statements: HashMap::new(),
            }),
        }
    }
}

impl Generation {
    fn new(connector: &Connector) -> Self {
        // One connection of the limit is the listener's.
        let size = connector.url.connection_limit.map_or(MAX_SIZE, |limit| (limit - 1).clamp(1, MAX_SIZE));
        Self { origin: hex(&random::<8>()), permits: Semaphore::new(size), idle: Mutex::default() }
    }
}

impl PooledConnection {
    async fn query(
        &mut self,
        sql: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, tokio_postgres::Error> {
        let client = &self.connection.client;
        let statement = match self.statements.get(sql) {
            Some(statement) => statement.clone(),
            None => self.statements.entry(sql).insert_entry(client.prepare(sql).await?).get().clone(),
        };
        client.query(&statement, parameters).await
    }
}
