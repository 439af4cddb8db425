//! Sealing a record: encrypting it so that any change is noticed. A sealed value is
//! `key id (8) | nonce (12) | ciphertext | tag (16)`. It opens only under the table and name that it
//! was sealed for, so it cannot be moved to another installation.
//!
//! The cipher is AES-256-GCM-SIV: a large app seals billions of tokens under one key, more than
//! plain GCM's random nonces are good for.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::error::StoreError;
use super::key::Key;
use crate::config::StoreKey;
use crate::types::secret::{fingerprint, hex, random};

const ID_LEN: usize = 8;
pub(super) const HEADER_LEN: usize = ID_LEN + NONCE_LEN;

/// Identifies a key without revealing it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct KeyId([u8; ID_LEN]);

impl KeyId {
    pub(super) fn of(key: &StoreKey) -> Self {
        let mut id = [0; ID_LEN];
        id.copy_from_slice(&fingerprint(&[b"wixgate store key id", &key.0])[..ID_LEN]);
        Self(id)
    }

    /// Whether `value` was sealed with this key.
    pub(super) fn sealed(self, value: &[u8]) -> bool {
        value.starts_with(&self.0)
    }

    pub(super) fn to_hex(self) -> String {
        hex(&self.0)
    }
}

/// The first key seals new records. Any key in the list can open a record.
pub(super) struct Keyring {
    first: (KeyId, LessSafeKey),
    others: Vec<(KeyId, LessSafeKey)>,
}

impl Keyring {
    pub(super) fn new(keys: &[StoreKey]) -> Result<Self, StoreError> {
        let mut keys = keys.iter().filter_map(|key| {
            Some((KeyId::of(key), LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, &key.0).ok()?)))
        });
        let first = keys.next().ok_or_else(|| StoreError::Invalid("store.keys is empty".into()))?;
        Ok(Self { first, others: keys.collect() })
    }

    pub(super) fn sealing(&self) -> KeyId {
        self.first.0
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = KeyId> {
        self.all().map(|(id, _)| *id)
    }

    pub(super) fn seal(&self, stored_at: &Key, mut plain: Vec<u8>) -> Option<Vec<u8>> {
        let (id, key) = &self.first;
        let nonce = random();
        key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(&stored_at.0),
            &mut plain,
        )
        .ok()?;
        Some([&id.0[..], &nonce, &plain].concat())
    }

    pub(super) fn open(&self, stored_at: &Key, mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let (_, key) = self.all().find(|(id, _)| id.sealed(&sealed))?;
        let nonce = Nonce::try_assume_unique_for_key(sealed.get(ID_LEN..HEADER_LEN)?).ok()?;
        let length = key.open_within(nonce, Aad::from(&stored_at.0), &mut sealed, HEADER_LEN..).ok()?.len();
        sealed.truncate(length);
        Some(sealed)
    }

    fn all(&self) -> impl Iterator<Item = &(KeyId, LessSafeKey)> {
        std::iter::once(&self.first).chain(&self.others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_whole_in_its_own_place_and_with_its_key() {
        let ring =
            |keys: &[u8]| Keyring::new(&keys.iter().map(|n| StoreKey([*n; 32])).collect::<Vec<_>>()).unwrap();
        let place = Key::new(1, b"a");
        let sealed = ring(&[1]).seal(&place, b"token".to_vec()).unwrap();

        assert_eq!(ring(&[2, 1]).open(&place, sealed.clone()).unwrap(), b"token");
        assert_eq!(ring(&[2]).open(&place, sealed.clone()), None);
        assert_eq!(ring(&[1]).open(&Key::new(1, b"b"), sealed.clone()), None);
        assert_eq!(ring(&[1]).open(&Key::new(2, b"a"), sealed.clone()), None);
        for at in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[at] ^= 1;
            assert_eq!(ring(&[1]).open(&place, flipped), None);
            assert_eq!(ring(&[1]).open(&place, sealed[..at].to_vec()), None);
        }
    }
}
