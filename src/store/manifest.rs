//! The manifest: what a store says about itself. It is read before anything else is touched.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::error::StoreError;
use super::seal::Keyring;
use super::summary::Summary;
use crate::types::clock::Time;
use crate::types::secret::random;

/// More writes than a store will ever take: 10,000 a second for 50 years.
pub(super) const MAX_WRITES: u64 = 1 << 44;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// The format version. Each engine counts its own.
    pub format: u32,
    pub app_id: String,
    /// The ids of the keys that records may be sealed with.
    pub keys: Vec<String>,
    /// The number from which an embedded store counts its writes. It is random, so the numbers in a
    /// file show which store the file belongs to. Formats 1 and 2 have none, and count from 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_sequence: Option<u64>,
    /// Damage that could not be repaired, and that no operator has accepted yet.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Loss>,
}

/// What was missing after both copies of the embedded store had been damaged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Loss {
    found_at: Time,
    /// The number of the last write that the store was known to have taken.
    pub(super) sequence: u64,
    installations_found: u64,
    /// `None` if nothing was left that says how many there were.
    installations_expected: Option<u64>,
}

impl Loss {
    pub(super) fn new(found_at: Time, sequence: u64, found: u64, expected: Option<u64>) -> Self {
        Self { found_at, sequence, installations_found: found, installations_expected: expected }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {} the store was found damaged beyond repair: ", self.found_at)?;
        let found = self.installations_found;
        match self.installations_expected {
            Some(expected) => {
                write!(f, "{} of {expected} installations are missing", expected.saturating_sub(found))?
            }
            None => write!(f, "{found} installations are left of an unknown number")?,
        }
        f.write_str(
            ", and other changes may be undone, removals among them. \
             Import a backup, and then run `wixgate store accept-loss`",
        )
    }
}

impl Manifest {
    pub(super) fn new(format: u32, app_id: &str, keys: &Keyring) -> Self {
        Self {
            format,
            app_id: app_id.to_owned(),
            keys: vec![keys.sealing().to_hex()],
            first_sequence: None,
            losses: Vec::new(),
        }
    }

    /// Whether this is a state of this store, and not of another.
    pub(super) fn owns(&self, summary: Summary) -> bool {
        self.first_sequence.is_none_or(|first| summary.sequence.wrapping_sub(first) < MAX_WRITES)
    }

    /// Checks that the store belongs to this app, and that these keys open all of it.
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

/// A new [`Manifest::first_sequence`]. The ranges of two stores overlap in 1 of about 250,000 cases.
pub(super) fn random_first_sequence() -> u64 {
    MAX_WRITES + (u64::from_be_bytes(random()) >> 1)
}

/// Whether two app ids are the same. One GUID can be written with braces, in capitals or without dashes.
/// Version 0.2.0 also stored the quotes that `docker --env-file` leaves around a value.
pub(crate) fn same_app(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|id| id.trim_matches(['"', '\'']));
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
        for spelling in
            [id.to_uppercase(), format!("\"{id}\""), format!("{{{id}}}"), format!("{{{bare}}}"), bare]
        {
            assert!(same_app(id, &spelling) && same_app(&spelling, id), "{spelling}");
        }
        assert!(!same_app(id, &id.replace("0c2f", "1c2f")) && !same_app("one", "other"));
    }
}
