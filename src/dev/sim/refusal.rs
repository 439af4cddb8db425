//! The simulator's one error type.

use url::Url;

/// Why the simulator would not do something, in words for the developer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

impl From<&str> for Refusal {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

/// Only http and https, so that no link, frame or redirect can run a script.
pub(super) fn web_url(text: &str, what: &str) -> Result<Url, Refusal> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| Refusal(format!("{what} is missing, or is not an http or https URL")))
}
