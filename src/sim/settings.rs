//! What the simulator is told about the app, and about how to behave.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

use super::ids::random_id;

/// What is fixed when the simulator starts.
#[derive(Clone)]
pub struct Options {
    /// Default: `127.0.0.1:0`.
    pub bind: SocketAddr,
    /// Default: a random UUID.
    pub app_id: String,
    /// Default: a random UUID.
    pub app_secret: String,
    /// Makes the app unlisted: `/app-installer` then requires this `shareUrlId`.
    pub share_url_id: Option<String>,
    /// Of access tokens from `/oauth/access`, whose replies do not state it. Default: 5 minutes.
    pub legacy_token_life: Duration,
    /// Of client-credentials and frontend tokens. Default: 4 hours.
    pub oauth_token_life: Duration,
    /// Tokens are padded to about this many bytes. Default: 400.
    pub token_size: usize,
    /// Whether to keep issued secrets and per-installation call counts. They grow with every call, so
    /// benchmarks turn this off. Default: on.
    pub record: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            bind: (Ipv4Addr::LOCALHOST, 0).into(),
            app_id: random_id(),
            app_secret: random_id(),
            share_url_id: None,
            legacy_token_life: Duration::from_secs(300),
            oauth_token_life: Duration::from_secs(14_400),
            token_size: 400,
            record: true,
        }
    }
}

/// What a developer enters in Wix's app dashboard.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AppUrls {
    /// Where an install begins.
    pub app_url: String,
    /// The one `redirectUrl` that the legacy installer accepts.
    pub redirect_url: String,
    /// The page that the dashboard frames.
    pub dashboard_url: String,
    /// Where webhooks go. Only a loopback URL is ever called.
    pub webhook_url: Option<String>,
    /// Which of the two installers the app may use.
    pub flow: Flow,
}

/// How the app is installed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Flow {
    /// `/installer/install`, with a code and a refresh token.
    #[default]
    Legacy,
    /// `/app-installer`, with client credentials.
    OAuth,
}

/// Behaviour that Wix leaves open, or describes in two ways.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Quirks {
    /// Each refresh grant returns a new refresh token and ends the old one.
    pub rotate_refresh_tokens: bool,
    /// Token info gives `active`, `exp` and `iat` as strings.
    pub token_info_strings: bool,
    /// Token info answers a bad token with this status, instead of 200 and `active: false`.
    pub bad_token_status: Option<u16>,
    /// The status of every refused grant, instead of 400. Refusals look alike whatever their cause.
    pub refusal_status: Option<u16>,
}
