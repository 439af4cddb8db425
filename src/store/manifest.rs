//! What a store says about itself. It is read before anything else is touched.

use serde::{Deserialize, Serialize};

use super::StoreError;
use super::seal::Keyring;

pub(super) const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    pub app_id: String,
    /// The ids of the keys that records may be sealed with.
    pub keys: Vec<String>,
}

impl Manifest {
    pub(super) fn new(app_id: &str, keys: &Keyring) -> Self {
        Self { format: FORMAT, app_id: app_id.to_owned(), keys: vec![keys.sealing().to_hex()] }
    }

    /// Judged apart from the rest, whose shape a newer format may have changed.
    pub(super) fn check_format(found: u32) -> Result<(), StoreError> {
        if found > FORMAT { Err(StoreError::TooNew { found, known: FORMAT }) } else { Ok(()) }
    }

    pub(super) fn check(&self, app_id: &str, keys: &Keyring) -> Result<(), StoreError> {
        if !self.app_id.eq_ignore_ascii_case(app_id) {
            return Err(StoreError::OtherApp(self.app_id.clone()));
        }
        self.check_keys(keys)
    }

    pub(super) fn check_keys(&self, keys: &Keyring) -> Result<(), StoreError> {
        let missing = self.keys.iter().find(|needed| !keys.ids().any(|id| id.to_hex() == **needed));
        missing.map_or(Ok(()), |id| Err(StoreError::WrongKey(id.clone())))
    }
}
