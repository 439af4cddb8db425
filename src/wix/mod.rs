//! Wix's wire formats, and the client for the gateway's own calls. docs/wix-assumptions.md lists
//! what this assumes of Wix. Uses `config`, `telemetry`, `web` and `types`.

mod client;
mod error;
pub(crate) mod instance;
pub(crate) mod jwt;
mod lenient;
pub(crate) mod lifecycle;
pub(crate) mod urls;

pub(crate) use self::client::{CallQueue, Client, Grant, Granted, Subject, TokenInfo};
pub(crate) use self::error::{Fault, WixError};

/// Whether a value has the shape of an access token that Wix's SDK sends from a frontend.
pub(crate) fn is_frontend_token(value: &str) -> bool {
    value.starts_with("OauthNG.JWS.") || value.starts_with("OAUTH2.")
}
