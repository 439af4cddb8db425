//! Sessions as credentials, and one worker's memory of those that it has verified.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::unsync::Cache;

use super::caller::Caller;
use super::signer::{SIGNATURE_CHARS, Signer};
use crate::config::Config;
use crate::types::clock::HOUR;
use crate::types::secret::same;
use crate::web::reply::Refusal;

/// How many verified sessions one worker keeps: about 7 MiB. A miss costs one HMAC.
const REMEMBERED: usize = 10_000;

/// How long Wix's signed instances last.
const INSTANCE_LIFE: Duration = HOUR.saturating_mul(4);

pub(super) struct Sessions {
    /// Keyed by the text before the signature, so that a signature is only ever compared in constant time.
    verified: RefCell<Cache<Box<[u8]>, Verified>>,
    /// How long the credential behind a session is taken to last. A session stores only its expiry, so this
    /// gives the time of issue.
    credential_life: Duration,
}

struct Verified {
    signature: Box<[u8]>,
    caller: Arc<Caller>,
}

impl Sessions {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            verified: Cache::new(REMEMBERED).into(),
            credential_life: config.access.instance_max_age.unwrap_or(INSTANCE_LIFE),
        }
    }

    /// The caller of a session that the gateway signed, whether or not it has expired.
    pub(super) fn verify(&self, signer: &Signer, session: &str) -> Result<Arc<Caller>, Refusal> {
        let (content, signature) = session.as_bytes().split_at(session.len().saturating_sub(SIGNATURE_CHARS));
        if let Some(known) =
            self.verified.borrow().get(content).filter(|known| same(&known.signature, signature))
        {
            return Ok(known.caller.clone());
        }
        let mut claims = signer.read_session(session)?;
        if claims.sign_up.is_none() {
            claims.issued_at = claims.expires_at.map(|expiry| expiry - self.credential_life);
        }
        // A session without a plan may have begun from a frontend token, which names none for any site.
        claims.plan_signed_at = claims.issued_at.filter(|_| claims.plan.is_some());
        let caller = Caller::new(claims);
        self.verified
            .borrow_mut()
            .insert(content.into(), Verified { signature: signature.into(), caller: caller.clone() });
        Ok(caller)
    }
}
