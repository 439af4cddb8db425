//! An access token as the cache holds it, and the error for a request that can get none.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use crate::config;
use crate::store::{Cause, Failure, Issued};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::AccessToken;
use crate::web::reply::{Code, Refusal};

/// An access token, with the header values that carry it to the backend. Cloning one is cheap.
#[derive(Clone)]
pub(crate) struct Token(Arc<Parts>);

struct Parts {
    issued: Issued,
    /// `tokens.prefix`, then the token.
    header: HeaderValue,
    expiry_header: HeaderValue,
    fresh_until: Time,
    renew_at: Time,
}

impl Token {
    pub(super) fn new(id: InstanceId, issued: Issued, settings: &config::Tokens) -> Option<Self> {
        let mut header = HeaderValue::try_from([&settings.prefix, issued.token.expose()].concat()).ok()?;
        header.set_sensitive(true);
        // An uninstall revokes a token, and the gateway may not be told. So even a token that lasts for
        // hours is fresh only for `tokens.lifetime`. The rest of its life is a reserve for outages.
        let fresh_until = match issued.needs_recheck {
            true => Time::default(),
            false => (issued.expires_at - settings.min_life).min(issued.obtained_at + settings.lifetime),
        };
        // Renewal begins when a quarter to a third of the fresh time is left. The instance id picks the
        // point, so that tokens obtained together are not renewed together, and all replicas agree on it.
        let share = 0.25 + f64::from(id.as_bytes()[15]) / 255.0 / 12.0;
        let renew_at = fresh_until - issued.obtained_at.until(fresh_until).mul_f64(share);
        let expiry_header = issued.expires_at.as_secs().into();
        Some(Self(Arc::new(Parts { issued, header, expiry_header, fresh_until, renew_at })))
    }

    /// The same token, with reference counts of its own, for one thread to keep.
    pub(super) fn unshared(&self) -> Option<Self> {
        let mut header = HeaderValue::from_bytes(self.0.header.as_bytes()).ok()?;
        header.set_sensitive(true);
        let expiry_header = self.expires_at().as_secs().into();
        Some(Self(Arc::new(Parts { issued: self.0.issued.clone(), header, expiry_header, ..*self.0 })))
    }

    /// The bare token, as Wix takes it.
    pub(crate) fn access_token(&self) -> &AccessToken {
        &self.0.issued.token
    }

    /// The value of `tokens.header`.
    pub(crate) fn expose_header(&self) -> &HeaderValue {
        &self.0.header
    }

    /// The value of `X-Wixgate-Token-Expires`.
    pub(crate) fn expiry_header(&self) -> &HeaderValue {
        &self.0.expiry_header
    }

    pub(crate) fn expires_at(&self) -> Time {
        self.0.issued.expires_at
    }

    /// Whether `text` holds the token anywhere.
    pub(crate) fn is_in(&self, text: &[u8]) -> bool {
        let token = self.access_token().expose().as_bytes();
        text.len() >= token.len() && memchr::memmem::find(text, token).is_some()
    }

    /// Whether the token may be given out without asking Wix: it has at least `tokens.min_life` left,
    /// and is no older than `tokens.lifetime`.
    pub(super) fn is_fresh(&self, now: Time) -> bool {
        now <= self.0.fresh_until
    }

    pub(super) fn is_due_for_renewal(&self, now: Time) -> bool {
        now >= self.0.renew_at
    }

    /// The token is fresh until then, at least.
    pub(super) fn renew_at(&self) -> Time {
        self.0.renew_at
    }

    pub(super) fn issued(&self) -> &Issued {
        &self.0.issued
    }
}

/// Why there is no token. It holds nothing secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct TokenError {
    cause: Cause,
    message: String,
    wait: Duration,
}

impl TokenError {
    pub(super) fn new(failure: &Failure, now: Time) -> Self {
        let request =
            failure.wix_request_id.as_ref().map(|id| format!(" (Wix request {id})")).unwrap_or_default();
        Self {
            cause: failure.cause,
            message: format!("{}{request}", failure.message),
            wait: now.until(failure.retry_at),
        }
    }

    pub(crate) fn is_throttled(&self) -> bool {
        self.cause == Cause::Throttled
    }

    pub(super) fn shutting_down() -> Self {
        Self::unavailable("the gateway is shutting down")
    }

    pub(super) fn gave_way(wait: Duration) -> Self {
        let message = "Wix is throttling token requests, so those of jobs give way to those of people";
        Self { cause: Cause::Throttled, message: message.into(), wait }
    }

    pub(super) fn unavailable(message: &str) -> Self {
        Self { cause: Cause::WixUnavailable, message: message.into(), wait: Duration::ZERO }
    }

    /// Whether Wix refused to give a token, as opposed to giving no answer.
    pub(crate) fn is_refusal(&self) -> bool {
        self.cause == Cause::Refused
    }

    /// Whether waiting will not help.
    pub(crate) fn is_lasting(&self) -> bool {
        matches!(self.cause, Cause::Refused | Cause::Unreadable)
    }
}

impl From<TokenError> for Refusal {
    fn from(error: TokenError) -> Self {
        let code = match error.cause {
            Cause::Refused => Code::TokenRefused,
            Cause::Throttled | Cause::WixUnavailable => Code::WixUnavailable,
            Cause::StoreUnavailable => Code::StoreUnavailable,
            Cause::Unreadable => Code::RecordUnreadable,
            Cause::RateLimited => Code::RateLimited,
        };
        Self::new(code, format!("There is no token for this installation: {error}.")).retry_after(error.wait)
    }
}
