//! Signed instances as credentials: how long each is good, and one worker's memory of them.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::unsync::Cache;

use super::Caller;
use crate::config::{Config, Role};
use crate::types::clock::{DAY, SKEW, Time};
use crate::types::secret::same;
use crate::web::reply::{Code, Refusal};
use crate::web::{names, query};
use crate::wix::instance::{Instance, Verifier};

/// About 8 MiB when full. A miss costs one HMAC and one parse.
const REMEMBERED: usize = 10_000;

pub(super) struct Instances {
    verifier: Verifier,
    max_age: Option<Duration>,
    /// By the data, so that the signature is only ever compared in constant time.
    verified: RefCell<Cache<Box<str>, Verified>>,
}

struct Verified {
    signature: Box<str>,
    caller: Arc<Caller>,
    good: std::ops::Range<Time>,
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
        let (signature, data) = query::split_once(value, b'.')?;
        let verified = self.verified.borrow();
        match verified.get(data).filter(|known| same(known.signature.as_bytes(), signature.as_bytes())) {
            Some(known) => Some(known.at(now)),
            None => {
                drop(verified);
                self.verify(value, now)
            }
        }
    }

    #[inline(never)]
    fn verify(&self, value: &str, now: Time) -> Option<Result<Arc<Caller>, Refusal>> {
        let (signature, data) = value.split_once('.')?;
        Some(match self.verifier.verify(value)? {
            Err(invalid) => Err(Refusal::new(Code::InvalidCredential, invalid.to_string())),
            Ok(instance) => {
                let details = [
                    (&names::USER_ID, instance.user_id.as_deref()),
                    (&names::PLAN, instance.plan.as_deref()),
                ];
                let caller = Caller::new(Some(instance.id), instance.role, &details);
                let good =
                    instance.signed_at.unwrap_or_default() - SKEW..self.expiry(&instance).unwrap_or_default();
                let known = Verified { signature: signature.into(), caller, good };
                let caller = known.at(now);
                self.verified.borrow_mut().insert(data.into(), known);
                caller
            }
        })
    }

    /// `None` if it has no date to go by.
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
    fn at(&self, now: Time) -> Result<Arc<Caller>, Refusal> {
        if self.good.contains(&now) {
            Ok(self.caller.clone())
        } else if now < self.good.start {
            Err(Refusal::new(
                Code::InvalidCredential,
                "The signed instance is dated in the future; check this server's clock.",
            ))
        } else {
            Err(Refusal::new(Code::ExpiredCredential, "The signed instance has expired, or has no date."))
        }
    }
}
