//! A simulated Wix for the tests, the benchmarks and the demo.
//!
//! One listener plays both `www.wix.com` (the pages) and `www.wixapis.com` (the API). It is strict
//! wherever Wix documents a behaviour, and [`Quirks`] chooses between the forms where Wix does not.
//! It uses nothing from the rest of the crate, so that a mistake in the client cannot hide behind the
//! same mistake here. A site is named by its instance id throughout.

mod api;
mod consent;
mod control;
mod credentials;
mod faults;
mod pages;
mod server;
mod sites;
#[cfg(test)]
mod tests;
mod tokens;

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::Notify;

pub use credentials::Role;
pub use faults::{Endpoint, Fault, Gate, Trigger};
pub use tokens::{Subject, TokenFacts};

/// A handle on a running simulator. Clones share it. It serves until its runtime ends.
#[derive(Clone)]
pub struct Sim(Arc<Shared>);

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

/// Why the simulator would not do something, in words for the developer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

struct Shared {
    options: Options,
    url: String,
    /// Seals tokens and derives ids, so that neither needs to be stored.
    key: hmac::Key,
    clock_offset_ms: AtomicU64,
    serial: AtomicU64,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    app: AppUrls,
    quirks: Quirks,
    sites: HashMap<String, sites::Site>,
    codes: HashMap<String, consent::Code>,
    traffic: faults::Traffic,
    secrets: Vec<String>,
}

impl Sim {
    /// Binds the listener and serves on the current tokio runtime.
    pub async fn start(options: Options) -> io::Result<Self> {
        let listener = TcpListener::bind(options.bind).await?;
        let key = hmac::Key::generate(hmac::HMAC_SHA256, &aws_lc_rs::rand::SystemRandom::new())
            .map_err(|_| io::Error::other("the system has no source of random numbers"))?;
        let sim = Self(Arc::new(Shared {
            options,
            url: format!("http://{}", listener.local_addr()?),
            key,
            clock_offset_ms: AtomicU64::new(0),
            serial: AtomicU64::new(1),
            state: Mutex::default(),
            changed: Notify::new(),
        }));
        tokio::spawn(server::serve(sim.clone(), listener));
        Ok(sim)
    }

    /// The base URL of both the pages and the API, without a trailing slash.
    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// The id of the one app that the simulator knows.
    pub fn app_id(&self) -> &str {
        &self.0.options.app_id
    }

    /// That app's secret.
    pub fn app_secret(&self) -> &str {
        &self.0.options.app_secret
    }

    /// Sets or replaces the app's URLs.
    pub fn register(&self, app: AppUrls) {
        self.0.state.lock().app = app;
    }

    /// Replaces all the quirks.
    pub fn set_quirks(&self, quirks: Quirks) {
        self.0.state.lock().quirks = quirks;
    }

    /// The simulator's time: the system's, plus every [`advance`](Self::advance).
    pub fn now(&self) -> SystemTime {
        SystemTime::now() + Duration::from_millis(self.0.clock_offset_ms.load(Relaxed))
    }

    /// Moves the clock that dates and expires codes, tokens, signed instances and JWTs.
    pub fn advance(&self, by: Duration) {
        self.0.clock_offset_ms.fetch_add(millis(by), Relaxed);
    }

    /// Every code, market token, refresh token and access token handed out, if [`Options::record`] is on.
    pub fn issued_secrets(&self) -> Vec<String> {
        self.0.state.lock().secrets.clone()
    }

    fn issue(&self, secret: String) -> String {
        if self.0.options.record {
            self.0.state.lock().secrets.push(secret.clone());
        }
        secret
    }

    fn app(&self) -> AppUrls {
        self.0.state.lock().app.clone()
    }

    fn quirks(&self) -> Quirks {
        self.0.state.lock().quirks
    }

    fn now_ms(&self) -> u64 {
        epoch_ms(self.now())
    }

    fn next_serial(&self) -> u64 {
        self.0.serial.fetch_add(1, Relaxed)
    }

    async fn wait_until(&self, done: impl Fn() -> bool) {
        loop {
            // Made before the check, so that a change between the check and the wait is not missed.
            let changed = self.0.changed.notified();
            if done() {
                return;
            }
            changed.await;
        }
    }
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

impl From<&str> for Refusal {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

fn random_id() -> String {
    uuid_from(fastrand::u128(..).to_be_bytes())
}

fn uuid_from(bytes: [u8; 16]) -> String {
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

fn epoch_ms(time: SystemTime) -> u64 {
    millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}
