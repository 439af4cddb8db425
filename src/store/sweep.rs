//! Deleting the records that have expired.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::key::Key;
use super::{
    Durability, EXPIRIES, Expiring, LEASES, PAGE, RECEIPTS, Read, SEEN, Store, StoreError, TOKENS, Table,
    TokenState,
};
use crate::types::clock::{DAY, Time};

const BATCH: usize = PAGE / 5;
/// The pause between two batches, in which requests that need the store go first.
const PAUSE: Duration = Duration::from_millis(1);
/// While there is a lease of this name, [`EXPIRIES`] is taken to list all of [`SEEN`].
const SEEN_IS_INDEXED: &[u8] = b"seen is indexed";
/// Version 0.1.0 writes no index. It may still be running on another replica, or be rolled back to.
const REINDEX_EVERY: Duration = DAY.saturating_mul(30);

impl Store {
    /// Deletes what has expired, and returns how many records that was.
    pub(crate) async fn sweep(&self) -> Result<u64, StoreError> {
        let mut swept = self.sweep_table(TOKENS, TokenState::kept_until).await?;
        swept += self.sweep_table(RECEIPTS, |receipt| receipt.until).await?;
        swept += self.sweep_table(LEASES, |lease| lease.until).await?;
        self.index_seen().await?;
        Ok(swept + self.sweep_seen().await?)
    }

    /// Reads a whole table. That suits a table in which most records expire within a few sweeps.
    async fn sweep_table<R: DeserializeOwned>(
        &self,
        table: Table<R>,
        until: fn(&R) -> Time,
    ) -> Result<u64, StoreError> {
        let mut after = Vec::new();
        let mut swept = 0;
        loop {
            let page = self.page(table, &after, BATCH).await?;
            let Some((last, _)) = page.last() else { return Ok(swept) };
            after.clone_from(last);
            let mut change = self.change();
            let mut expired = 0;
            let now = self.clock.now();
            for (name, read) in
                page.iter().filter(|(_, read)| read.readable().is_none_or(|record| until(record) <= now))
            {
                change.expect(table, name, &read.version).delete(table, name);
                expired += 1;
            }
            // If one of them was rewritten meanwhile, the others wait for the next sweep.
            if expired > 0 && change.commit(Durability::Lazy).await? {
                swept += expired;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// [`SEEN`] holds days of webhooks, so this reads only the records that the index lists as expired.
    async fn sweep_seen(&self) -> Result<u64, StoreError> {
        let mut after = EXPIRIES.key(&[]);
        let mut swept = 0;
        let now = self.clock.now();
        let end = EXPIRIES.key(&now.as_millis().saturating_add(1).to_be_bytes());
        loop {
            let entries = self.scan(after, Some(end.clone()), BATCH).await?;
            let Some((last, _)) = entries.last() else { return Ok(swept) };
            after = last.clone();
            let mut change = self.change();
            let mut keys = Vec::new();
            let mut expired = 0;
            for (entry, _) in &entries {
                change.delete(EXPIRIES, entry.name());
                keys.extend(entry.name().get(size_of::<u64>()..).map(|key| Key(key.to_vec())));
            }
            for (key, sealed) in keys.iter().zip(self.fetch(keys.clone()).await?) {
                let (is_stored, read): (_, Read<Expiring>) = (sealed.is_some(), self.read(key, sealed));
                // A record that was rewritten to expire later has another entry in the index.
                if is_stored && read.readable().is_none_or(|seen| seen.until <= now) {
                    change.expect(SEEN, key.name(), &read.version).delete(SEEN, key.name());
                    expired += 1;
                }
            }
            if change.commit(Durability::Lazy).await? {
                swept += expired;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Adds the records of [`SEEN`] to the index, unless some replica has done that lately.
    async fn index_seen(&self) -> Result<(), StoreError> {
        if self.get(LEASES, SEEN_IS_INDEXED).await?.readable().is_some() {
            return Ok(());
        }
        let mut after = Vec::new();
        loop {
            let page = self.page(SEEN, &after, BATCH).await?;
            let mut change = self.change();
            let Some((last, _)) = page.last() else { break };
            after.clone_from(last);
            let unreadable = Expiring { until: Time::default() };
            for (name, read) in &page {
                change.index_expiry(SEEN, name, read.readable().unwrap_or(&unreadable));
            }
            change.commit(Durability::Lazy).await?;
            tokio::time::sleep(PAUSE).await;
        }
        let lease = Expiring { until: self.clock.now() + REINDEX_EVERY };
        self.change().put(LEASES, SEEN_IS_INDEXED, &lease).commit(Durability::Lazy).await.map(drop)
    }
}
