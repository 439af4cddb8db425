//! Wix access tokens as credentials, as `fetchWithAuth` sends them. Only Wix can check one, so its
//! answers are shared by all workers and kept for a while.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use quick_cache::sync::Cache;

use super::Caller;
use crate::config::Role;
use crate::limits::flight::Flights;
use crate::limits::rate::Errand;
use crate::services::Services;
use crate::types::clock::{MINUTE, Time};
use crate::types::secret::{AccessToken, fingerprint};
use crate::web::names;
use crate::web::reply::{Code, Refusal};
use crate::wix::{Fault, Lane, Subject, TokenInfo};

/// How long a token that Wix has since revoked can go on being accepted.
const GOOD_FOR: Duration = MINUTE.saturating_mul(5);
const BAD_FOR: Duration = Duration::from_secs(30);

pub(crate) struct FrontendTokens {
    services: Arc<Services>,
    /// Apart, so that a flood of bad tokens cannot push out the good ones.
    good: Cache<Name, Answer>,
    bad: Cache<Name, Answer>,
    flights: Flights<Name, Result<Answer, Refusal>>,
    throttled_until: Mutex<Time>,
    hits: Counter,
    misses: Counter,
}

/// A token's fingerprint. The tokens themselves are not kept.
type Name = [u8; 16];

#[derive(Clone)]
struct Answer {
    caller: Result<Arc<Caller>, &'static str>,
    expires_at: Option<Time>,
    ask_again_at: Time,
}

impl FrontendTokens {
    pub(crate) fn new(services: Arc<Services>) -> Arc<Self> {
        let lookups = |result| services.metrics.token_info_lookups.get_or_create_owned(&[("result", result)]);
        Arc::new(Self {
            good: Cache::new(100_000),
            bad: Cache::new(10_000),
            flights: Flights::new(),
            throttled_until: Mutex::default(),
            hits: lookups("hit"),
            misses: lookups("miss"),
            services,
        })
    }

    pub(super) async fn identify(
        self: &Arc<Self>,
        token: &str,
        client: IpAddr,
        now: Time,
    ) -> Result<Arc<Caller>, Refusal> {
        let name = fingerprint(&[token.as_bytes()]);
        match self.remembered(&name, now) {
            Some(answer) => {
                self.hits.inc();
                answer.at(now)
            }
            None => Box::pin(self.ask(name, token, client)).await?.at(self.services.clock.now()),
        }
    }

    fn remembered(&self, name: &Name, now: Time) -> Option<Answer> {
        let current = |answer: &Answer| now < answer.ask_again_at;
        self.good.get(name).filter(current).or_else(|| self.bad.get(name).filter(current))
    }

    async fn ask(self: &Arc<Self>, name: Name, token: &str, client: IpAddr) -> Result<Answer, Refusal> {
        self.misses.inc();
        let token = AccessToken::try_from(token.to_owned())
            .map_err(|_| Refusal::new(Code::InvalidCredential, "The Wix access token is malformed."))?;
        let flight = match self.flights.get(&name) {
            Some(flight) => flight,
            None => {
                let wait = self.services.clock.now().until(*self.throttled_until.lock());
                if !wait.is_zero() {
                    return Err(unchecked("Wix has asked for a pause").retry_after(wait));
                }
                let allowed = self.services.rates.wix(Errand::TokenInfo, Some(client));
                allowed
                    .map_err(|wait| Refusal::rate_limited("Too many new tokens to check with Wix.", wait))?;
                self.flights.join(name, || self.clone().fly(name, token))
            }
        };
        flight.wait().await.unwrap_or_else(|| Err(unchecked("the gateway is shutting down")))
    }

    async fn fly(self: Arc<Self>, name: Name, token: AccessToken) -> Result<Answer, Refusal> {
        let now = self.services.clock.now();
        // Another flight may have landed since the caller looked.
        if let Some(answer) = self.remembered(&name, now) {
            return Ok(answer);
        }
        let (caller, expires_at) = match self.services.wix.token_info(Lane::Stranger, &token).await {
            Ok(info) => (caller(&info, &self.services.config().app.id), info.expires_at),
            Err(error) => match error.fault {
                Fault::Refused => (Err(INACTIVE), None),
                // Only a plain 429 pauses everyone: an empty 403 could be the answer to a stranger's junk.
                Fault::Throttled(wait) if error.status == Some(StatusCode::TOO_MANY_REQUESTS) => {
                    *self.throttled_until.lock() = self.services.clock.now() + wait;
                    return Err(unchecked(error).retry_after(wait));
                }
                Fault::Throttled(_) | Fault::Unavailable => return Err(unchecked(error)),
            },
        };
        let (cache, life) = if caller.is_ok() { (&self.good, GOOD_FOR) } else { (&self.bad, BAD_FOR) };
        let answer = Answer { caller, expires_at, ask_again_at: now + life };
        cache.insert(name, answer.clone());
        Ok(answer)
    }
}

impl Answer {
    fn at(self, now: Time) -> Result<Arc<Caller>, Refusal> {
        let caller = self.caller.map_err(|why| Refusal::new(Code::InvalidCredential, why))?;
        if self.expires_at.is_some_and(|expiry| expiry <= now) {
            return Err(Refusal::new(Code::ExpiredCredential, "The Wix access token has expired."));
        }
        Ok(caller)
    }
}

const INACTIVE: &str = "Wix says that the access token is not active.";

fn caller(info: &TokenInfo, app_id: &str) -> Result<Arc<Caller>, &'static str> {
    if !info.active {
        return Err(INACTIVE);
    }
    if !info.is_for(app_id) {
        return Err("The Wix access token is for another app.");
    }
    let (role, user_id) = match info.subject {
        Subject::App => (Role::Admin, None),
        Subject::User => (Role::Admin, info.subject_id.as_deref()),
        Subject::Member => (Role::Member, info.subject_id.as_deref()),
        Subject::Visitor => (Role::Visitor, None),
        Subject::Unknown => return Err("Wix does not say whose access token this is."),
    };
    let id = info.instance_id.ok_or("The Wix access token names no installation.")?;
    Ok(Caller::new(Some(id), role, &[(&names::USER_ID, user_id)]))
}

fn unchecked(why: impl std::fmt::Display) -> Refusal {
    Refusal::new(Code::WixUnavailable, format!("The access token could not be checked: {why}."))
}
