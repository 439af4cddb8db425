//! Values that carry their own facts under an HMAC, so that checking one needs no table and no lock.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ids::uuid_from;
use super::state::Sim;

pub(super) const LEGACY_PREFIX: &str = "OAUTH2.";
pub(super) const OAUTH_PREFIX: &str = "OauthNG.JWS.";

impl Sim {
    pub(super) fn refresh_token(&self, id: &str, serial: u64) -> String {
        self.record_secret(self.sign("refresh", LEGACY_PREFIX, &(id, serial)))
    }

    /// The instance id and serial number in a refresh token, whether or not it still works.
    pub(super) fn read_refresh_token(&self, token: &str) -> Option<(String, u64)> {
        self.read_signed("refresh", token)
    }

    /// `<prefix><facts>.<padding>.<mac>`. The `kind` keeps one sort of token from passing as another.
    pub(super) fn sign(&self, kind: &str, prefix: &str, facts: &impl Serialize) -> String {
        const MAC_AND_DOTS: usize = 45;
        let facts = BASE64.encode(serde_json::to_vec(facts).unwrap_or_default());
        let padding = self.0.options.token_size.saturating_sub(prefix.len() + facts.len() + MAC_AND_DOTS);
        let signed = format!("{prefix}{facts}.{}", "x".repeat(padding.max(1)));
        format!("{signed}.{}", BASE64.encode(self.mac(kind, signed.as_bytes())))
    }

    pub(super) fn read_signed<T: DeserializeOwned>(&self, kind: &str, token: &str) -> Option<T> {
        let (signed, mac) = token.rsplit_once('.')?;
        if BASE64.decode(mac).ok()? != self.mac(kind, signed.as_bytes()).as_ref() {
            return None;
        }
        serde_json::from_slice(&BASE64.decode(signed.rsplit('.').nth(1)?).ok()?).ok()
    }

    /// A stable id for something that belongs to a site, such as its owner.
    pub(super) fn derived_id(&self, what: &str, id: &str) -> String {
        uuid_from(self.derived_bytes(what, id.as_bytes()))
    }

    pub(super) fn derived_bytes(&self, what: &str, from: &[u8]) -> [u8; 16] {
        let mac = self.mac(what, from);
        std::array::from_fn(|i| mac.as_ref()[i])
    }

    fn mac(&self, kind: &str, data: &[u8]) -> hmac::Tag {
        let mut mac = hmac::Context::with_key(&self.0.keys.token_key);
        for part in [kind.as_bytes(), b"\0", data] {
            mac.update(part);
        }
        mac.sign()
    }
}
