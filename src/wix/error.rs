//! How a call to Wix fails.

use std::fmt;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use serde_json::Value;

use crate::types::clock::{HOUR, MINUTE};

#[derive(Clone, Debug)]
pub(crate) struct WixError {
    pub fault: Fault,
    /// `None` if Wix did not answer.
    pub status: Option<StatusCode>,
    /// What went wrong. It holds no secret.
    pub detail: String,
    /// Wix's id for the call, which its support asks for.
    pub request_id: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// Wix said no. A bad code, a revoked token, an uninstall and a wrong app secret may all look
    /// alike, so this alone proves none of them.
    Refused,
    /// Wix asked us to make no calls for this long.
    Throttled(Duration),
    /// No usable answer. Trying again is safe.
    Unavailable,
}

impl WixError {
    pub(crate) fn unavailable(detail: impl Into<String>) -> Self {
        Self { fault: Fault::Unavailable, status: None, detail: detail.into(), request_id: None }
    }

    /// `sent` holds the secrets of the request, in case Wix quotes them back.
    pub(super) fn from_reply(status: StatusCode, headers: &HeaderMap, body: &[u8], sent: &[&str]) -> Self {
        let throttled = || {
            let asked = headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            Fault::Throttled(asked.map_or(MINUTE, Duration::from_secs).clamp(Duration::from_secs(1), HOUR))
        };
        let fault = match status.as_u16() {
            429 => throttled(),
            // Wix has been seen to throttle with an empty 403.
            403 if body.trim_ascii().is_empty() => throttled(),
            408 | 425 => Fault::Unavailable,
            // A page of HTML comes from a proxy on the way, and says nothing of the installation.
            400..=499 if serde_json::from_slice(body).is_ok_and(|body: Value| body.is_object()) => {
                Fault::Refused
            }
            _ => Fault::Unavailable,
        };
        let reason = reason(body, sent).map(|reason| format!(": {reason}")).unwrap_or_default();
        Self {
            fault,
            status: Some(status),
            detail: format!("Wix answered {}{reason}", status.as_u16()),
            request_id: request_id(headers),
        }
    }

    pub(super) fn from_transport(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::unavailable("Wix did not answer in time");
        }
        Self::unavailable(format!(
            "Wix could not be reached: {}",
            crate::telemetry::cause::root(&error.without_url())
        ))
    }
}

impl fmt::Display for WixError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)?;
        self.request_id.iter().try_for_each(|id| write!(f, " (Wix request {id})"))
    }
}

impl std::error::Error for WixError {}

pub(super) fn request_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get("x-wix-request-id")?.to_str().ok()?;
    Some(id.chars().filter(char::is_ascii_graphic).take(80).collect())
}

/// Wix's own words for an error, less any word that could be a secret or a part of one.
fn reason(body: &[u8], sent: &[&str]) -> Option<String> {
    let body: Value = serde_json::from_slice(body).ok()?;
    let fields = ["error", "errorCode", "error_description", "message"];
    let mut text = fields.iter().filter_map(|field| body[field].as_str()).collect::<Vec<_>>().join(" ");
    for secret in sent {
        text = text.replace(secret, " ");
    }
    let is_word = |word: &&str| {
        word.len() <= 32 && word.chars().all(|c| c.is_ascii_alphabetic() || "_.,:'".contains(c))
    };
    let words: Vec<_> = text.split_whitespace().filter(is_word).take(20).collect();
    (!words.is_empty()).then(|| words.join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_that_quotes_our_secrets_is_cleaned() {
        let body = br#"{"error":"invalid_grant","message":"secret hunter\nand token OAUTH2.eyJ4 are bad"}"#;
        let error = WixError::from_reply(StatusCode::BAD_REQUEST, &HeaderMap::new(), body, &["hunter"]);
        assert_eq!(error.to_string(), "Wix answered 400: invalid_grant secret and token are bad");
    }
}
