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
    /// Wix refused the call. A bad code, a revoked token, an uninstall and a wrong app secret may all look
    /// alike, so this alone proves none of them.
    Refused,
    /// Wix asked us to make no calls for this long.
    Throttled(Duration),
    /// No usable answer. Trying again is safe.
    Unavailable,
}

/// What a 404 means when its body is not JSON.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NotFound {
    /// The client credentials grant is reported to answer so for an instance id that Wix does not know.
    NoSuchInstallation,
    Outage,
}

impl WixError {
    pub(crate) fn unavailable(detail: impl Into<String>) -> Self {
        Self { fault: Fault::Unavailable, status: None, detail: detail.into(), request_id: None }
    }

    /// `sent` holds the secrets of the request, in case Wix quotes them back.
    pub(super) fn from_reply(
        status: StatusCode,
        headers: &HeaderMap,
        body: &[u8],
        sent: &[&str],
        not_found: NotFound,
    ) -> Self {
        let throttled = || Fault::Throttled(Self::pause_asked_in(headers));
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let says_nothing = body.trim_ascii().is_empty() || (json.is_object() && is_blank(&json));
        let fault = match status.as_u16() {
            429 => throttled(),
            // Wix has been seen to throttle with 403 and the body `{"message":"","details":{}}`.
            403 if says_nothing => throttled(),
            408 | 425 => Fault::Unavailable,
            // A page of HTML comes from a proxy on the way, and says nothing of the installation.
            400..=499 if json.is_object() => Fault::Refused,
            404 if not_found == NotFound::NoSuchInstallation && !is_html(headers, body) => Fault::Refused,
            _ => Fault::Unavailable,
        };
        let code = application_code(&json, sent).map(|code| format!(" {code}")).unwrap_or_default();
        let reason = reason(&json, sent).map(|reason| format!(": {reason}")).unwrap_or_default();
        Self {
            fault,
            status: Some(status),
            detail: format!("Wix answered {}{code}{reason}", status.as_u16()),
            request_id: request_id(headers),
        }
    }

    /// How long a 429 with these headers asks us to wait. Wix's advice without `Retry-After` is a minute.
    pub(crate) fn pause_asked_in(headers: &HeaderMap) -> Duration {
        let read = |text: &str| match text.parse() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            Err(_) => {
                let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
                Some(date.duration_since(jiff::Timestamp::now()).try_into().unwrap_or_default())
            }
        };
        let asked = headers.get(header::RETRY_AFTER).and_then(|value| read(value.to_str().ok()?));
        asked.unwrap_or(MINUTE).clamp(Duration::from_secs(1), HOUR)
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

/// Whether the value is null, an empty string, or holds only such values.
fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.trim().is_empty(),
        Value::Array(items) => items.iter().all(is_blank),
        Value::Object(fields) => fields.values().all(is_blank),
        Value::Bool(_) | Value::Number(_) => false,
    }
}

fn is_html(headers: &HeaderMap, body: &[u8]) -> bool {
    let label = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    label.to_ascii_lowercase().contains("html") || body.trim_ascii().starts_with(b"<")
}

/// Wix's code for the error, such as `NOT_FOUND`, unless it could be a secret or a part of one.
fn application_code(body: &Value, sent: &[&str]) -> Option<String> {
    let code = match &body["details"]["applicationError"]["code"] {
        Value::String(code) => code.clone(),
        Value::Number(code) => code.to_string(),
        _ => return None,
    };
    let is_plain =
        (1..=64).contains(&code.len()) && code.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    // A few characters can occur in a long token by chance.
    let quotes = |secret: &&str| code.contains(secret) || (code.len() >= 8 && secret.contains(&code));
    (is_plain && !sent.iter().any(quotes)).then_some(code)
}

/// Wix's own words for an error, without any word that could be a secret or a part of one.
fn reason(body: &Value, sent: &[&str]) -> Option<String> {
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
        let error = WixError::from_reply(
            StatusCode::BAD_REQUEST,
            &HeaderMap::new(),
            body,
            &["hunter"],
            NotFound::Outage,
        );
        assert_eq!(error.to_string(), "Wix answered 400: invalid_grant secret and token are bad");
    }

    fn read(status: u16, body: &str, not_found: NotFound) -> WixError {
        let status = StatusCode::from_u16(status).unwrap();
        WixError::from_reply(status, &HeaderMap::new(), body.as_bytes(), &["a-secret-of-ours"], not_found)
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_counts_up_to_an_hour() {
        for (value, seconds) in [
            ("7", 7),
            ("soon", 60),
            ("Fri, 01 Jan 2100 00:00:00 GMT", 3600),
            ("Sat, 01 Jan 2000 00:00:00 GMT", 1),
        ] {
            let headers = HeaderMap::from_iter([(header::RETRY_AFTER, value.parse().unwrap())]);
            assert_eq!(WixError::pause_asked_in(&headers).as_secs(), seconds, "{value}");
        }
    }

    #[test]
    fn a_403_that_says_nothing_is_throttling() {
        for body in ["", "\n", "{}", r#"{"message":"","details":{}}"#, r#"{"message":null,"details":[]}"#] {
            assert_eq!(read(403, body, NotFound::Outage).fault, Fault::Throttled(MINUTE), "{body}");
        }
        for body in [r#"{"message":"no"}"#, r#"{"message":"","details":{"applicationError":{"code":"NO"}}}"#]
        {
            assert_eq!(read(403, body, NotFound::Outage).fault, Fault::Refused, "{body}");
        }
    }

    #[test]
    fn a_404_without_json_is_a_refusal_only_of_an_instance_id_and_never_as_html() {
        let faults =
            |body| [NotFound::NoSuchInstallation, NotFound::Outage].map(|as_| read(404, body, as_).fault);
        assert_eq!(faults(""), [Fault::Refused, Fault::Unavailable]);
        assert_eq!(faults("Not Found"), [Fault::Refused, Fault::Unavailable]);
        assert_eq!(faults(" <!doctype html>"), [Fault::Unavailable; 2]);
    }

    #[test]
    fn the_application_code_is_kept_unless_it_could_be_a_secret() {
        for (code, shown) in [
            (r#""WDE0073""#, " WDE0073"),
            ("-19999", " -19999"),
            (r#""secret-of""#, ""),
            (r#""BAD_a-secret-of-ours""#, ""),
            (r#""A\nB""#, ""),
        ] {
            let body = format!(r#"{{"message":"no","details":{{"applicationError":{{"code":{code}}}}}}}"#);
            assert_eq!(read(400, &body, NotFound::Outage).detail, format!("Wix answered 400{shown}: no"));
        }
    }
}
