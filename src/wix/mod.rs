//! Wix's wire formats, and the client for the gateway's own calls. docs/wix-assumptions.md lists
//! what this assumes of Wix. Uses `config`, `telemetry`, `web` and `types`.

mod client;
mod error;
pub(crate) mod instance;
pub(crate) mod jwt;
mod lenient;
pub(crate) mod lifecycle;
pub(crate) mod site;
pub(crate) mod urls;

pub(crate) use self::client::{AllowedCalls, CallQueue, Client, Grant, Granted, Subject, TokenInfo};
pub(crate) use self::error::{Fault, WixError};

/// Every refresh token that has been seen starts with this. So do some access tokens.
pub(crate) const REFRESH_TOKEN_PREFIX: &str = "OAUTH2.";
