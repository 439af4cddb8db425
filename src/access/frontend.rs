//! Wix access tokens as credentials, as `fetchWithAuth` sends them. Only Wix can check one, so its
//! answers are shared by all workers and kept for a while.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use thread_local::ThreadLocal;

use super::caller::{Caller, Claims};
use crate::config::{Config, Role};
use crate::limits::copies::Copies;
use crate::limits::rate::{Rates, WixCallKind, network};
use crate::limits::single_flight::SingleFlight;
use crate::telemetry::{Metrics, PerThreadCounter};
use crate::tokens::Tokens;
use crate::types::clock::{Clock, HOUR, MINUTE, Time};
use crate::types::secret::{AccessToken, fingerprint};
use crate::web::reply::{Code, Refusal};
use crate::wix::{self, CallQueue, Fault, Subject, TokenInfo};

/// How long a token that Wix has since revoked goes on being accepted, while Wix can be asked.
const RECHECK_GOOD_AFTER: Duration = MINUTE.saturating_mul(5);
const RECHECK_BAD_AFTER: Duration = Duration::from_secs(30);
/// For a token whose expiry Wix does not give.
const ASSUMED_LIFE: Duration = HOUR;
const MOST_GOOD_ANSWERS: usize = 100_000;
/// A good answer is never changed before it runs out, so its copies need no other version than this.
const ONLY_VERSION: u32 = 0;

pub(crate) struct FrontendTokens {
    app_id: String,
    wix: Arc<wix::Client>,
    /// `None` for a command that has no store.
    tokens: Option<Arc<Tokens>>,
    rates: Arc<Rates>,
    clock: Clock,
    /// Good and bad answers are kept apart, so that a flood of bad tokens cannot push out the good.
    good: Cache<Fingerprint, Answer>,
    bad: Cache<Fingerprint, Answer>,
    /// Each worker's copies from `good`.
    copies: ThreadLocal<Copies<Answer>>,
    checks: SingleFlight<Fingerprint, Result<Answer, Refusal>>,
    /// Until when each network may cause no check, after Wix answered 429 to a token from it.
    paused_networks: Cache<IpAddr, Time>,
    /// Until when no token is checked at all. Only a 429 for a token that was known to be good sets this, so
    /// a stranger cannot cause it.
    paused_until: Mutex<Time>,
    hits: PerThreadCounter,
    misses: PerThreadCounter,
}

/// A token's hash. The tokens themselves are not kept.
type Fingerprint = [u8; 16];

/// What Wix said of a token.
#[derive(Clone)]
struct Answer {
    caller: Result<Arc<Caller>, &'static str>,
    ask_again_at: Time,
}

impl FrontendTokens {
    pub(crate) fn new(
        config: &Config,
        wix: Arc<wix::Client>,
        tokens: Option<Arc<Tokens>>,
        rates: Arc<Rates>,
        clock: Clock,
        metrics: &Metrics,
    ) -> Arc<Self> {
        let lookups = |result| metrics.token_info_lookups.get_or_create_owned(&[("result", result)]);
        Arc::new(Self {
            good: Cache::new(MOST_GOOD_ANSWERS),
            bad: Cache::new(10_000),
            copies: ThreadLocal::new(),
            checks: SingleFlight::new(),
            paused_networks: Cache::new(10_000),
            paused_until: Mutex::default(),
            hits: lookups("hit"),
            misses: lookups("miss"),
            app_id: config.app.id.clone(),
            wix,
            tokens,
            rates,
            clock,
        })
    }

    pub(super) async fn identify(
        self: &Arc<Self>,
        token: &str,
        client: IpAddr,
        now: Time,
    ) -> Result<Arc<Caller>, Refusal> {
        let name = fingerprint(&[token.as_bytes()]);
        if let Some(answer) = self.answer_in_memory(&name, now) {
            self.hits.inc();
            return answer.at(now);
        }
        self.misses.inc();
        // While Wix cannot be asked again, its last good answer holds until the token expires.
        let answer = Box::pin(self.check(name, token, client)).await;
        answer.or_else(|refusal| self.good.get(&name).ok_or(refusal))?.at(self.clock.now())
    }

    /// As [`Self::current_answer`], by way of this thread's copy.
    fn answer_in_memory(&self, name: &Fingerprint, now: Time) -> Option<Answer> {
        let copies = self.copies.get_or(|| Copies::new(MOST_GOOD_ANSWERS));
        copies.get(name, ONLY_VERSION, now).or_else(|| {
            let answer = self.current_answer(name, now)?;
            if let Ok(caller) = &answer.caller {
                let copy = Answer { caller: Ok(Caller::new(caller.claims().clone())), ..answer };
                copies.insert(name, ONLY_VERSION, now, copy.ask_again_at, copy);
            }
            Some(answer)
        })
    }

    fn current_answer(&self, name: &Fingerprint, now: Time) -> Option<Answer> {
        let current = |answer: &Answer| now < answer.ask_again_at;
        self.good.get(name).filter(current).or_else(|| self.bad.get(name).filter(current))
    }

    /// Joins the check of this token that is under way, or starts one if the limits allow.
    async fn check(
        self: &Arc<Self>,
        name: Fingerprint,
        token: &str,
        client: IpAddr,
    ) -> Result<Answer, Refusal> {
        let token = AccessToken::try_from(token.to_owned())
            .map_err(|_| Refusal::new(Code::InvalidCredential, "The Wix access token is malformed."))?;
        let check = match self.checks.get(&name) {
            Some(check) => check,
            None => {
                self.may_ask_wix(client)?;
                self.checks.join(name, || self.clone().ask_wix(name, token, client))
            }
        };
        check.wait().await.unwrap_or_else(|| Err(unchecked("the gateway is shutting down")))
    }

    fn may_ask_wix(&self, client: IpAddr) -> Result<(), Refusal> {
        let own_pause = self.paused_networks.get(&network(client)).unwrap_or_default();
        let wait = self.clock.now().until(own_pause.max(*self.paused_until.lock()));
        if !wait.is_zero() {
            return Err(unchecked("Wix has asked for a pause").retry_after(wait));
        }
        let over = |wait| Refusal::rate_limited("Too many new tokens to check with Wix.", wait);
        self.rates.wix(WixCallKind::TokenInfo, Some(client)).map_err(over)
    }

    async fn ask_wix(
        self: Arc<Self>,
        name: Fingerprint,
        token: AccessToken,
        client: IpAddr,
    ) -> Result<Answer, Refusal> {
        let now = self.clock.now();
        // Another check may have finished since the caller looked.
        if let Some(answer) = self.current_answer(&name, now) {
            return Ok(answer);
        }
        let caller = match self.wix.token_info(CallQueue::Unverified, &token).await {
            Ok(info) if self.is_refresh_token(&token, &info).await? => Err(REFRESH_TOKEN),
            Ok(info) => caller(info, &self.app_id, now),
            Err(error) => match error.fault {
                Fault::Refused => Err(INACTIVE),
                // An empty 403 counts as throttling too, but it could be Wix's answer to junk.
                Fault::Throttled(wait) if error.status == Some(StatusCode::TOO_MANY_REQUESTS) => {
                    self.pause(&name, client, self.clock.now() + wait);
                    return Err(unchecked(error).retry_after(wait));
                }
                Fault::Throttled(_) | Fault::Unavailable => return Err(unchecked(error)),
            },
        };
        let (cache, life) = if caller.is_ok() {
            (&self.good, RECHECK_GOOD_AFTER)
        } else {
            self.good.remove(&name);
            (&self.bad, RECHECK_BAD_AFTER)
        };
        let answer = Answer { caller, ask_again_at: now + life };
        cache.insert(name, answer.clone());
        Ok(answer)
    }

    /// A refresh token looks like an access token, and Wix may describe one as the app's own. It lasts as
    /// long as the installation, so one that has leaked must not sign anyone in.
    async fn is_refresh_token(&self, token: &AccessToken, info: &TokenInfo) -> Result<bool, Refusal> {
        let Some((tokens, id)) = self.tokens.as_ref().zip(info.instance_id) else { return Ok(false) };
        match tokens.is_refresh_token(id, token.expose()).await {
            // While the store is down, only the tokens that could be refresh tokens have to wait for it.
            Err(_) if !token.expose().starts_with(wix::REFRESH_TOKEN_PREFIX) => Ok(false),
            found => Ok(found?),
        }
    }

    fn pause(&self, name: &Fingerprint, client: IpAddr, until: Time) {
        if self.good.get(name).is_some_and(|answer| answer.at(self.clock.now()).is_ok()) {
            *self.paused_until.lock() = until;
        } else {
            self.paused_networks.insert(network(client), until);
        }
    }
}

impl Answer {
    fn at(self, now: Time) -> Result<Arc<Caller>, Refusal> {
        let caller = self.caller.map_err(|why| Refusal::new(Code::InvalidCredential, why))?;
        if caller.expires_at() <= Some(now) {
            return Err(Refusal::new(Code::ExpiredCredential, "The Wix access token has expired."));
        }
        Ok(caller)
    }
}

const REFRESH_TOKEN: &str = "This is a refresh token. Only an access token identifies a caller.";
const INACTIVE: &str = "Wix says that the access token is not active.";

fn caller(info: TokenInfo, app_id: &str, now: Time) -> Result<Arc<Caller>, &'static str> {
    if !info.active {
        return Err(INACTIVE);
    }
    if !info.is_for(app_id) {
        return Err("The Wix access token is for another app.");
    }
    let (role, user_id) = match info.subject {
        Subject::App => (Role::Admin, None),
        Subject::User => (Role::Admin, info.subject_id),
        Subject::Member => (Role::Member, info.subject_id),
        Subject::Visitor => (Role::Visitor, None),
        Subject::Unknown => return Err("Wix does not say whose access token this is."),
    };
    let id = info.instance_id.ok_or("The Wix access token names no installation.")?;
    let expires_at = Some(info.expires_at.unwrap_or(now + ASSUMED_LIFE));
    let issued_at = info.issued_at.filter(|_| info.subject == Subject::User);
    Ok(Caller::new(Claims { user_id, expires_at, issued_at, ..Claims::new(Some(id), role) }))
}

fn unchecked(why: impl std::fmt::Display) -> Refusal {
    Refusal::new(Code::WixUnavailable, format!("The access token could not be checked: {why}."))
}
