//! What memory holds for one installation, and which token it may give out.

use std::time::Duration;

use http::HeaderValue;

use crate::config;
use crate::store::{Cause, Failure, Install, Issued, Version};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::AccessToken;
use crate::web::reply::{Code, Refusal};

/// The least life that a token is given out with in an outage: enough for one call to Wix.
const LAST_RESORT: Duration = Duration::from_secs(5);

/// Never changed: a flight replaces the whole entry.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub token: Option<Token>,
    pub failure: Option<Failure>,
    pub known: Option<Known>,
}

/// The installation's record as last read, so that refreshing can go on while the store is down.
#[derive(Clone)]
pub(super) struct Known {
    pub install: Option<Install>,
    pub version: Version,
}

impl Entry {
    pub(super) fn fresh(&self, now: Time) -> Option<&Token> {
        self.token.as_ref().filter(|token| now <= token.fresh_until)
    }

    /// An ageing token stands in while Wix gives no answer, but not once it has said no.
    pub(super) fn last_resort(&self, now: Time) -> Option<&Token> {
        let refused = self.failure.as_ref().is_some_and(|failure| failure.cause == Cause::Refused);
        self.token.as_ref().filter(|token| !refused && now + LAST_RESORT <= token.expires_at)
    }

    pub(super) fn serve(&self, now: Time) -> Result<Token, TokenError> {
        match (self.fresh(now), &self.failure) {
            (Some(token), _) => Ok(token.clone()),
            (None, Some(failure)) => {
                self.last_resort(now).cloned().ok_or_else(|| TokenError::new(failure, now))
            }
            (None, None) => Err(TokenError::unavailable("the token ran out while it was being fetched")),
        }
    }
}

/// An access token, ready to be injected.
#[derive(Clone)]
pub(crate) struct Token {
    /// The configured prefix, then the token.
    header: HeaderValue,
    prefix_len: usize,
    expiry_header: HeaderValue,
    pub expires_at: Time,
    obtained_at: Time,
    fresh_until: Time,
    pub(super) renew_at: Time,
}

impl Token {
    pub(super) fn new(id: InstanceId, issued: &Issued, settings: &config::Tokens) -> Option<Self> {
        let mut header = HeaderValue::try_from([&settings.prefix, issued.token.expose()].concat()).ok()?;
        header.set_sensitive(true);
        let fresh_until = issued.expires_at - settings.min_life;
        // The last quarter to third of its fresh life. The id picks the point, so that tokens
        // obtained together drift apart, and yet all replicas agree.
        let share = 0.25 + f64::from(id.as_bytes()[15]) / 255.0 / 12.0;
        Some(Self {
            header,
            prefix_len: settings.prefix.len(),
            expiry_header: issued.expires_at.as_secs().into(),
            expires_at: issued.expires_at,
            obtained_at: issued.obtained_at,
            fresh_until,
            renew_at: fresh_until - issued.obtained_at.until(fresh_until).mul_f64(share),
        })
    }

    /// What its header holds.
    pub(crate) fn header(&self) -> &HeaderValue {
        &self.header
    }

    /// What `X-Wixgate-Token-Expires` holds.
    pub(crate) fn expiry_header(&self) -> &HeaderValue {
        &self.expiry_header
    }

    /// The bare token, as Wix takes it.
    pub(crate) fn access_token(&self) -> Result<AccessToken, TokenError> {
        let bare = self.header.to_str().ok().and_then(|text| text.get(self.prefix_len..)).unwrap_or_default();
        bare.to_owned().try_into().map_err(|_| TokenError::unavailable("the cached token is malformed"))
    }

    pub(super) fn issued(&self) -> Option<Issued> {
        Some(Issued {
            token: self.access_token().ok()?,
            obtained_at: self.obtained_at,
            expires_at: self.expires_at,
        })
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

    pub(super) fn shutting_down() -> Self {
        Self::unavailable("the gateway is shutting down")
    }

    fn unavailable(message: &str) -> Self {
        Self { cause: Cause::WixUnavailable, message: message.into(), wait: Duration::ZERO }
    }

    /// Whether Wix said no, as opposed to nothing.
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
