//! Access tokens: issuing them, and judging whether Wix would honour one.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::signing::{LEGACY_PREFIX, OAUTH_PREFIX};
use super::state::Sim;
use super::time::millis;

/// Whom a token speaks for: token info's `subjectType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Subject {
    /// The app itself.
    App,
    /// The site's owner, in its dashboard.
    User,
    /// Another Wix user in the site's dashboard, whom token info calls a `USER` too.
    Admin,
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
            self.read_signed("access", token)?;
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
        self.record_secret(self.sign("access", prefix, &facts))
    }

    /// The facts of an access token that Wix would honour now.
    pub(super) fn live_token(&self, token: &str) -> Option<TokenFacts> {
        let facts = self.inspect_token(token).filter(|facts| self.now() < facts.expires_at)?;
        let unbound = !facts.ours || facts.instance_id.is_empty();
        let site = self.site(&facts.instance_id);
        (unbound || site.is_some_and(|site| site.installed && site.generation == facts.generation))
            .then_some(facts)
    }
}
