//! Sealing everything again with the first key. Each batch stands alone and both keys stay in the
//! manifest until the end, so an interruption loses nothing.

use super::key::Key;
use super::seal::KeyId;
use super::{PAGE, Store, StoreError, sealed_tables};
use crate::config::StoreKey;

/// A pass skips a batch if one of its records changed meanwhile. If this many passes are not enough,
/// some replica still seals with an old key.
const MAX_PASSES: usize = 20;

#[derive(Debug, Default)]
pub(crate) struct Rekeyed {
    pub resealed: u64,
    pub unreadable: u64,
}

impl Store {
    /// Names a key, so that a command can ask whether the server seals with the same one.
    pub(crate) fn key_id(key: &StoreKey) -> String {
        KeyId::of(key).to_hex()
    }

    pub(crate) fn sealing_key_id(&self) -> String {
        self.keys.load().sealing().to_hex()
    }

    /// Seals every record with the first key. Afterwards the other keys can be dropped from the config.
    pub(crate) async fn rekey(&self) -> Result<Rekeyed, StoreError> {
        let first = self.keys.load().sealing();
        let mut total = Rekeyed::default();
        for _ in 0..MAX_PASSES {
            total.unreadable = 0;
            let mut found = false;
            for table in sealed_tables() {
                found |= self.rekey_table(table, first, &mut total).await?;
            }
            if !found {
                self.engine.keep_only_key(first).await?;
                return Ok(total);
            }
        }
        Err(StoreError::Unavailable(
            "records keep arriving under an old key; put the new key first on every replica, then rekey again".into(),
        ))
    }

    /// Returns whether it found anything to seal again.
    async fn rekey_table(&self, table: u8, first: KeyId, total: &mut Rekeyed) -> Result<bool, StoreError> {
        let (mut after, mut found): (Key, _) = (Key::new(table, &[]), false);
        loop {
            let rows = self.scan(after, None, PAGE).await?;
            let Some((last, _)) = rows.last() else { return Ok(found) };
            after = last.clone();
            let mut change = self.change();
            let mut resealed = 0;
            for (key, sealed) in rows.into_iter().filter(|(_, sealed)| !first.sealed(sealed)) {
                if change.reseal(key, sealed) { resealed += 1 } else { total.unreadable += 1 }
            }
            found |= resealed > 0;
            if resealed > 0 && change.commit_bulk().await? {
                total.resealed += resealed;
            }
        }
    }
}
