//! What the simulator is told about the app, and about how to behave.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::random_id;
use super::keys::Keys;
use super::mocks::Mocks;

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
    /// Whether to list recent calls to the API on the page. Default: off.
    pub list_calls: bool,
    /// Default: new ones.
    pub keys: Option<Keys>,
    /// The file that holds the sites between runs. Default: they are not kept.
    pub sites_file: Option<PathBuf>,
    /// Default: none, so that every business API is a 404.
    pub mocks: Option<Mocks>,
    /// Called whenever the simulator's clock is moved, so that the gateway's can follow.
    pub on_advance: Option<Arc<dyn Fn(Duration) + Send + Sync>>,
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
            list_calls: false,
            keys: None,
            sites_file: None,
            mocks: None,
            on_advance: None,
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
    /// Where every webhook goes, in place of the route for its event. Only a loopback URL is ever called.
    pub webhook_url: Option<String>,
    /// Which of the two installers the app may use.
    pub flow: Flow,
}

/// The paths of the gateway's routes, which the simulator's page suggests.
#[derive(Clone, Debug, Default, Serialize)]
pub struct RoutePaths {
    pub pages: Vec<String>,
    pub webhooks: Vec<String>,
    /// The path for each type of event that a webhook route names.
    pub events: BTreeMap<String, String>,
    pub plugins: Vec<String>,
    /// The app's own page at which an install ends, if it has one.
    pub sign_up: Option<String>,
}

/// How the app is installed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
