//! Signed instances as credentials: how long each is good, and one worker's memory of them.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::unsync::Cache;

use super::caller::{Caller, Claims};
use crate::config::{Config, Role};
use crate::types::clock::{DAY, SKEW, Time};
use crate::types::secret::same;
use crate::web::query;
use crate::web::reply::{Code, Refusal};
use crate::wix::instance::{Instance, Verifier};

/// How many verified values one worker keeps: about 8 MiB. A miss costs one HMAC and one parse.
const REMEMBERED: usize = 10_000;

pub(super) struct Instances {
    verifier: Verifier,
    max_age: Option<Duration>,
    /// Keyed by the part after the signature, so that the signature is only ever compared in constant time.
    verified: RefCell<Cache<Box<str>, Verified>>,
}

struct Verified {
    signature: Box<str>,
    caller: Arc<Caller>,
    signed_at: Time,
}

impl Instances {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            verifier: Verifier::new(&config.app),
            max_age: config.access.instance_max_age,
            verified: Cache::new(REMEMBERED).into(),
        }
    }

    /// `None` if the value does not have the shape of a signed instance.
    pub(super) fn identify(&self, value: &str, now: Time) -> Option<Result<Arc<Caller>, Refusal>> {
        Some(self.identify_dated(value, now)?.map(|(caller, _)| caller))
    }

    /// As [`Self::identify`], with the time at which Wix signed it.
    pub(super) fn identify_dated(
        &self,
        value: &str,
        now: Time,
    ) -> Option<Result<(Arc<Caller>, Time), Refusal>> {
        let (signature, data) = query::split_once(value, b'.')?;
        let is_same = |known: &&Verified| same(known.signature.as_bytes(), signature.as_bytes());
        if let Some(known) = self.verified.borrow().get(data).filter(is_same) {
            return Some(known.at(now));
        }
        let instance = match self.verifier.verify(value)? {
            Ok(instance) => instance,
            Err(invalid) => return Some(Err(Refusal::new(Code::InvalidCredential, invalid.to_string()))),
        };
        let caller = Caller::new(Claims {
            expires_at: self.expiry(&instance),
            issued_at: instance.signed_at,
            user_id: instance.user_id,
            plan: instance.plan,
            plan_signed_at: Some(instance.signed_at.unwrap_or_default()),
            ..Claims::new(Some(instance.id), instance.role)
        });
        let known = Verified {
            signature: signature.into(),
            caller,
            signed_at: instance.signed_at.unwrap_or_default(),
        };
        let outcome = known.at(now);
        self.verified.borrow_mut().insert(data.into(), known);
        Some(outcome)
    }

    /// When the gateway stops accepting a signed instance. `None` if it has no date.
    fn expiry(&self, instance: &Instance) -> Option<Time> {
        match (instance.signed_at, instance.expires_at, self.max_age) {
            (Some(signed), _, Some(max_age)) => Some(signed + max_age),
            // Wix requires dashboards to refuse a signDate over a day old.
            (Some(signed), Some(expires), None) if instance.role >= Role::Admin => {
                Some(expires.min(signed + DAY))
            }
            (_, Some(expires), _) => Some(expires),
            (signed, None, _) => Some(signed? + DAY),
        }
    }
}

impl Verified {
    fn at(&self, now: Time) -> Result<(Arc<Caller>, Time), Refusal> {
        if now < self.signed_at - SKEW {
            let message = "The signed instance is dated in the future; check this server's clock.";
            Err(Refusal::new(Code::InvalidCredential, message))
        } else if self.caller.expires_at().is_none_or(|expiry| expiry <= now) {
            Err(Refusal::new(Code::ExpiredCredential, "The signed instance has expired, or has no date."))
        } else {
            Ok((self.caller.clone(), self.signed_at))
        }
    }
}
