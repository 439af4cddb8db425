//! Checking a whole store, and what it has lost.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::engine::Damage;
use super::key::Key;
use super::{INSTALLS, Loss, PAGE, Store, StoreError, is_durable, sealed_tables, table_name};

/// What a check of the whole store found.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Verified {
    /// The numbers of records that could be opened.
    pub installations: u64,
    pub other_records: u64,
    /// The table and name of each record that could not be opened.
    pub unreadable: Vec<String>,
    /// What is wrong with the files now.
    pub damage: Vec<Damage>,
    /// What was wrong with the files when the store was opened.
    pub repaired: Vec<Damage>,
    pub losses: Vec<Loss>,
}

impl Store {
    /// Checks the engine's files, and opens every record that cannot be had again.
    pub(crate) async fn verify(&self) -> Result<Verified, StoreError> {
        let mut verified = Verified {
            damage: self.engine.verify().await?,
            repaired: self.engine.repaired(),
            losses: self.losses().await?,
            ..Verified::default()
        };
        for table in sealed_tables().filter(|table| is_durable(*table)) {
            match self.verify_table(table, &mut verified).await {
                // The damage is the cause of the error, and says more.
                Err(_) if !verified.damage.is_empty() => break,
                result => result?,
            }
        }
        Ok(verified)
    }

    /// The damage that could not be repaired, and that no operator has accepted yet.
    pub(crate) async fn losses(&self) -> Result<Vec<Loss>, StoreError> {
        Ok(self.engine.manifest().await?.losses)
    }

    /// Stops reporting the losses, and returns how many there were.
    pub(crate) async fn accept_losses(&self) -> Result<usize, StoreError> {
        let count = self.losses().await?.len();
        self.engine.forget_losses().await.map(|()| count)
    }

    async fn verify_table(&self, table: u8, verified: &mut Verified) -> Result<(), StoreError> {
        let mut after = Key::new(table, &[]);
        loop {
            let rows = self.scan(after, None, PAGE).await?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            after = last.clone();
            for (key, sealed) in rows {
                match self.read::<IgnoredAny>(&key, Some(sealed)).record {
                    Err(_) => {
                        verified.unreadable.push(format!("{} {}", table_name(table), key.printable_name()))
                    }
                    Ok(_) if table == INSTALLS.tag => verified.installations += 1,
                    Ok(_) => verified.other_records += 1,
                }
            }
        }
    }
}
