//! What a store says about itself. It is read before anything else is touched.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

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
        if !same_app(&self.app_id, app_id) {
            return Err(StoreError::OtherApp(self.app_id.clone()));
        }
        self.check_keys(keys)
    }

    pub(super) fn check_keys(&self, keys: &Keyring) -> Result<(), StoreError> {
        let missing = self.keys.iter().find(|needed| !keys.ids().any(|id| id.to_hex() == **needed));
        missing.map_or(Ok(()), |id| Err(StoreError::WrongKey(id.clone())))
    }
}

/// Whether two app ids are the same. One GUID can be written with braces, in capitals or without dashes.
pub(crate) fn same_app(one: &str, other: &str) -> bool {
    let guid = |id: &str| Uuid::try_parse(id.trim().trim_start_matches('{').trim_end_matches('}')).ok();
    one.eq_ignore_ascii_case(other) || guid(one).is_some_and(|one| Some(one) == guid(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_guid_names_the_same_app() {
        let id = "0c2f5b1e-7d43-4a86-9b10-3e5f6a7c8d90";
        let bare = id.replace('-', "");
        for spelling in [id.to_uppercase(), format!("{{{id}}}"), format!("{{{bare}}}"), bare] {
            assert!(same_app(id, &spelling) && same_app(&spelling, id), "{spelling}");
        }
        assert!(!same_app(id, &id.replace("0c2f", "1c2f")) && !same_app("one", "other"));
    }
}
