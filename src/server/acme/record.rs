//! What the store keeps for one host name at one certificate authority.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::challenge::Challenge;
use crate::store::{Durability, SETTINGS, Store, StoreError, Version};
use crate::types::clock::Time;

/// It holds private keys, so it has no `Debug`. Its fields are part of the stored format.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// The account with the authority, as `instant_acme` serializes it.
    pub account: Option<serde_json::Value>,
    pub certificate: Option<Issued>,
    /// While a replica has an order under way: when the others may assume that it has died.
    pub ordering_until: Option<Time>,
    pub challenge: Option<Challenge>,
    /// How many orders have been begun since the last one that succeeded.
    #[serde(default)]
    pub attempts: u32,
    /// No order is begun before this time, by any replica or after a restart.
    pub retry_at: Option<Time>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Issued {
    pub chain_pem: String,
    pub key_pem: String,
    pub expires_at: Time,
    pub renew_at: Time,
}

/// Reads and writes one [`Record`].
pub(super) struct Stored {
    store: Arc<Store>,
    name: String,
}

impl Stored {
    pub(super) fn new(store: Arc<Store>, directory: &str, host: &str) -> Self {
        Self { store, name: format!("acme {directory} {host}") }
    }

    /// A record that cannot be read counts as empty, because everything in it can be obtained again.
    pub(super) async fn read(&self) -> Result<(Record, Version), StoreError> {
        let read = self.store.get(SETTINGS, self.name.as_bytes()).await?;
        let record = read.readable().and_then(|value| Record::deserialize(value).ok());
        Ok((record.unwrap_or_default(), read.version))
    }

    /// Returns false, and writes nothing, if the stored record is no longer at `version`.
    pub(super) async fn replace(&self, record: &Record, version: &Version) -> Result<bool, StoreError> {
        let name = self.name.as_bytes();
        let mut change = self.store.change();
        change.expect(SETTINGS, name, version).put(SETTINGS, name, &serde_json::json!(record));
        change.commit(Durability::Synced).await
    }

    /// `edit` runs again if the record changes under it.
    pub(super) async fn edit(&self, edit: impl Fn(&mut Record)) -> Result<(), StoreError> {
        loop {
            let (mut record, version) = self.read().await?;
            edit(&mut record);
            if self.replace(&record, &version).await? {
                return Ok(());
            }
        }
    }
}
