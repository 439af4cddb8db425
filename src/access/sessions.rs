//! Sessions as credentials, and one worker's memory of those that it has verified.

use std::cell::RefCell;
use std::sync::Arc;

use quick_cache::unsync::Cache;

use super::caller::Caller;
use super::signer::{SIGNATURE_CHARS, Signer};
use crate::types::secret::same;
use crate::web::reply::Refusal;

/// How many verified sessions one worker keeps: about 7 MiB. A miss costs one HMAC.
const REMEMBERED: usize = 10_000;

/// Keyed by the text before the signature, so that a signature is only ever compared in constant time.
pub(super) struct Sessions(RefCell<Cache<Box<[u8]>, Verified>>);

struct Verified {
    signature: Box<[u8]>,
    caller: Arc<Caller>,
}

impl Sessions {
    pub(super) fn new() -> Self {
        Self(Cache::new(REMEMBERED).into())
    }

    /// The caller of a session that the gateway signed, whether or not it has expired.
    pub(super) fn verify(&self, signer: &Signer, session: &str) -> Result<Arc<Caller>, Refusal> {
        let (content, signature) = session.as_bytes().split_at(session.len().saturating_sub(SIGNATURE_CHARS));
        if let Some(known) = self.0.borrow().get(content).filter(|known| same(&known.signature, signature)) {
            return Ok(known.caller.clone());
        }
        let caller = Caller::new(signer.read_session(session)?);
        self.0
            .borrow_mut()
            .insert(content.into(), Verified { signature: signature.into(), caller: caller.clone() });
        Ok(caller)
    }
}
