//! Tokens that carry their own facts under an HMAC, so that checking one needs no table and no lock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Sim, millis, uuid_from};

pub(super) const LEGACY_PREFIX: &str = "OAUTH2.";
pub(super) const OAUTH_PREFIX: &str = "OauthNG.JWS.";

/// Whom a token speaks for: token info's `subjectType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Subject {
    /// The app itself.
    App,
    /// A Wix user in the site's dashboard.
    User,
    /// A logged-in member of the site.
    Member,
    /// An anonymous visitor.
    Visitor,
    /// Wix does not say.
    Unknown,
}

/// What an access token says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TokenFacts {
    /// Empty for the token that a grant with an empty `instance_id` yields.
    pub instance_id: String,
    /// Whom it speaks for.
    pub subject: Subject,
    /// False for another app's token.
    pub ours: bool,
    /// On the simulator's clock.
    pub issued_at: SystemTime,
    /// On the simulator's clock.
    pub expires_at: SystemTime,
    generation: u64,
}

impl Sim {
    /// Reads an access token that this simulator issued, even an expired or revoked one. It costs one
    /// HMAC and takes no lock.
    pub fn inspect_token(&self, token: &str) -> Option<TokenFacts> {
        let (instance_id, subject, ours, issued, expires, generation, _serial): (_, _, _, _, _, _, u64) =
            self.unseal("access", token)?;
        let time = |ms| UNIX_EPOCH + Duration::from_millis(ms);
        Some(TokenFacts {
            instance_id,
            subject,
            ours,
            issued_at: time(issued),
            expires_at: time(expires),
            generation,
        })
    }

    /// A token as `fetchWithAuth` sends it. It is active while the app is installed on the site.
    pub fn frontend_token(&self, id: &str, subject: Subject) -> String {
        self.access_token(OAUTH_PREFIX, id, subject, true)
    }

    /// An active token that names this instance id but belongs to another app.
    pub fn foreign_token(&self, id: &str, subject: Subject) -> String {
        self.access_token(OAUTH_PREFIX, id, subject, false)
    }

    pub(super) fn access_token(&self, prefix: &str, id: &str, subject: Subject, ours: bool) -> String {
        let options = &self.0.options;
        let life = if prefix == LEGACY_PREFIX { options.legacy_token_life } else { options.oauth_token_life };
        let now = self.now_ms();
        let generation = self.site(id).map_or(0, |site| site.generation);
        let facts =
            (id, subject, ours, now, now.saturating_add(millis(life)), generation, self.next_serial());
        self.issue(self.seal("access", prefix, &facts))
    }

    /// The facts of an access token that Wix would honour now.
    pub(super) fn live_token(&self, token: &str) -> Option<TokenFacts> {
        let facts = self.inspect_token(token).filter(|facts| self.now() < facts.expires_at)?;
        let unbound = !facts.ours || facts.instance_id.is_empty();
        let site = self.site(&facts.instance_id);
        (unbound || site.is_some_and(|site| site.installed && site.generation == facts.generation))
            .then_some(facts)
    }

    pub(super) fn refresh_token(&self, id: &str, serial: u64) -> String {
        self.issue(self.seal("refresh", LEGACY_PREFIX, &(id, serial)))
    }

    /// The instance id and serial number in a refresh token, whether or not it still works.
    pub(super) fn read_refresh_token(&self, token: &str) -> Option<(String, u64)> {
        self.unseal("refresh", token)
    }

    /// `<prefix><facts>.<padding>.<mac>`. The `kind` keeps one sort of token from passing as another.
    pub(super) fn seal(&self, kind: &str, prefix: &str, facts: &impl Serialize) -> String {
        const MAC_AND_DOTS: usize = 45;
        let facts = BASE64.encode(serde_json::to_vec(facts).unwrap_or_default());
        let padding = self.0.options.token_size.saturating_sub(prefix.len() + facts.len() + MAC_AND_DOTS);
        let signed = format!("{prefix}{facts}.{}", "x".repeat(padding.max(1)));
        format!("{signed}.{}", BASE64.encode(self.mac(kind, signed.as_bytes())))
    }

    pub(super) fn unseal<T: DeserializeOwned>(&self, kind: &str, token: &str) -> Option<T> {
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
        let mut mac = hmac::Context::with_key(&self.0.key);
        for part in [kind.as_bytes(), b"\0", data] {
            mac.update(part);
        }
        mac.sign()
    }
}
