//! Typed settings, read from one TOML file and from the environment. Uses only `web` and `types`.
//!
//! The types are here. `read` holds each key with its default, and `values` the syntax of each kind of
//! value. `section` finds a key's value in the environment (`source`) or in the file, and `document`
//! collects every problem. `review` has the warnings, and the list of keys that need a restart.
//!
//! A new key also needs a row in docs/configuration.md and a line in config.toml.example. The tests in
//! `read/tests/reference.rs` fail until all three agree.

pub(crate) mod certificate;
mod document;
mod expand;
mod forward_proxy;
mod mistakes;
mod plans;
mod prefix;
mod read;
mod review;
mod route;
mod section;
mod source;
pub(crate) mod text;
pub(crate) mod trust;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;
use http::uri::Authority;
use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use jsonwebtoken::DecodingKey;

pub(crate) use self::document::ConfigError;
pub(crate) use self::forward_proxy::ForwardProxy;
pub(crate) use self::plans::{ANY_PAID_PLAN, PlanIds, PlanSet, Sites};
#[cfg(test)]
pub(crate) use self::read::tests::sample;
pub(crate) use self::route::{Access, Delivery, Role, Route};
pub(crate) use self::source::{BackendSource, Notes, Source};
use crate::config::trust::Roots;
use crate::types::secret::{KeySet, Secret};
use crate::web::path::is_under;
use crate::web::reply::Branding;

/// The config in force, which a reload replaces.
pub(crate) type Live = tokio::sync::watch::Receiver<Arc<Config>>;

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub app: App,
    pub server: Server,
    pub backend: Backend,
    pub install: Install,
    pub tokens: Tokens,
    pub access: AccessSettings,
    /// `session.enabled`.
    pub sessions: bool,
    /// Whether `session.cookies` is `"per-site"`.
    pub cookies_per_site: bool,
    pub routes: Vec<Route>,
    pub sites: Sites,
    pub webhooks: Webhooks,
    pub store: Store,
    pub internal: Option<Internal>,
    pub log: Log,
    pub limits: Limits,
    pub wix: Wix,
    /// Where the values came from, and so where a reload takes them from.
    pub source: Arc<Source>,
    pub notes: Notes,
}

impl Config {
    /// Reads the file alone. No variable replaces a key.
    #[cfg(feature = "demo")]
    pub(crate) fn load(file: &Path) -> Result<Self, ConfigError> {
        Self::load_from(file, Source::default())
    }

    pub(crate) fn load_from(file: &Path, source: Source) -> Result<Self, ConfigError> {
        let text = if source.without_file { String::new() } else { document::text_of(file)? };
        read::document(&document::Document::new(file, &text, &source, &|name| std::env::var(name).ok()))
    }

    /// A copy for one worker. The headers that go on every request are made anew, because cloning one changes
    /// a reference count, and workers would contend for that.
    pub(crate) fn for_worker(&self) -> Arc<Self> {
        let mut copy = self.clone();
        for (_, value) in &mut copy.backend.headers {
            if let Ok(mut own) = HeaderValue::from_bytes(value.as_bytes()) {
                own.set_sensitive(value.is_sensitive());
                *value = own;
            }
        }
        for name in copy.backend.headers.iter_mut().map(|(name, _)| name).chain([&mut copy.tokens.header]) {
            if let Ok(own) = HeaderName::from_bytes(name.as_ref()) {
                *name = own;
            }
        }
        Arc::new(copy)
    }

    /// Checks a config before `wixgate init` writes it to `file`. Each `${NAME}` in it stands for the text `NAME`.
    pub(crate) fn draft(file: &Path, text: &str) -> Result<Self, ConfigError> {
        let source = Source { unset_reads_as_name: true, ..Source::default() };
        read::document(&document::Document::new(file, text, &source, &|_| None))
    }

    /// The address at which browsers reach one of our paths.
    pub(crate) fn public(&self, path: &str) -> String {
        format!("{}{path}", self.server.public_url.base)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct App {
    pub id: String,
    pub secret: Secret,
    pub previous_secrets: Vec<Secret>,
    pub public_key: Option<DecodingKey>,
    pub branding: Branding,
}

impl App {
    /// Every secret that a signature may be made with, the current one first.
    pub(crate) fn secrets(&self) -> impl Iterator<Item = &Secret> {
        std::iter::once(&self.secret).chain(&self.previous_secrets)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Server {
    pub public_url: BaseUrl,
    pub listen: SocketAddr,
    pub workers: usize,
    pub trusted_proxies: Networks,
    /// Whether the trusted proxies begin each connection with a header of the PROXY protocol.
    pub proxy_protocol: bool,
    /// The one header in which the trusted proxies give the client's address.
    pub client_address_header: Option<HeaderName>,
    /// How long to go on serving after SIGTERM, while health checks already fail.
    pub shutdown_delay: Duration,
    pub tls: Option<Tls>,
    pub acme: Option<Acme>,
}

/// The `[server.acme]` table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Acme {
    /// The name in the certificate, which is the host of `public_url`.
    pub host: String,
    pub email: Option<String>,
    /// The certificate authority's URL.
    pub directory: String,
    pub roots: Roots,
    pub proxy: Option<ForwardProxy>,
    /// Where plain HTTP is redirected to HTTPS, and http-01 challenges are answered.
    pub http_listen: Option<SocketAddr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug)]
pub(crate) struct Backend {
    pub target: Target,
    pub roots: Roots,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    /// Send the backend's own name in `Host`, not the client's.
    pub own_host: bool,
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

/// A server to forward to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Target {
    Tcp { authority: Authority, tls: bool },
    Unix(PathBuf),
}

#[derive(Clone, Debug)]
pub(crate) struct Install {
    pub flow: Flow,
    pub path: String,
    pub callback_path: String,
    pub done_path: String,
    pub then: Then,
    /// `None` if the config does not say, which acts as [`Finish::Auto`].
    pub finish: Option<Finish>,
    pub share_url_id: Option<String>,
}

impl Install {
    pub(crate) fn auto_finish(&self) -> bool {
        self.finish != Some(Finish::Manual)
    }

    pub(crate) fn sign_up_page(&self) -> Option<&str> {
        if let Then::Page(page) = &self.then { Some(page) } else { None }
    }
}

/// Who tells Wix that an installation's setup has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finish {
    Auto,
    Manual,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Flow {
    /// A redirect with a code, and refresh tokens ("custom authentication")
    Legacy,
    /// Client credentials, which every newer app uses
    Oauth,
}

impl Flow {
    /// As `install.flow` spells it.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Legacy { "legacy" } else { "oauth" }
    }
}

/// Where the browser goes once the app is installed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Then {
    CloseWindow,
    Dashboard,
    Page(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tokens {
    pub header: HeaderName,
    pub prefix: String,
    pub lifetime: Duration,
    pub min_life: Duration,
    pub cache_entries: usize,
}

/// The `[access]` table.
#[derive(Clone, Debug)]
pub(crate) struct AccessSettings {
    pub default: Access,
    pub tag_keys: KeySet,
    pub tag_networks: Networks,
    pub instance_max_age: Option<Duration>,
    /// Further headers that may hold a signed instance or a Wix token.
    pub headers: Vec<HeaderName>,
    /// Further query parameters that may hold one.
    pub parameters: Vec<String>,
    pub token_prefixes: Vec<String>,
}

impl AccessSettings {
    /// Whether a value starts as the access tokens do that Wix's SDK sends from a frontend.
    pub(crate) fn is_wix_token(&self, value: &str) -> bool {
        self.token_prefixes.iter().any(|prefix| value.starts_with(prefix))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Webhooks {
    pub queue_size: u64,
    pub max_attempts: u32,
    /// `None` keeps failed events until an operator replays or discards them.
    pub keep_failed: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(crate) struct Store {
    pub place: Place,
    /// Empty if sled is to use a generated key file.
    pub keys: Vec<StoreKey>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    Sled { path: PathBuf, cache_size: usize },
    Postgres { url: Secret },
}

#[derive(Clone, PartialEq)]
pub(crate) struct StoreKey(pub [u8; 32]);

impl std::str::FromStr for StoreKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        values::store_key(text)
    }
}

impl std::fmt::Debug for StoreKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("StoreKey(..)")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Internal {
    pub listen: SocketAddr,
    pub keys: KeySet,
    /// Keys that open forward-auth and nothing else.
    pub auth_keys: KeySet,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Log {
    pub level: tracing::level_filters::LevelFilter,
    pub json: bool,
    pub access: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub per_client: Option<Quota>,
    pub per_instance: Option<Quota>,
    pub wix_per_client: Option<Quota>,
    pub wix_overall: Option<Quota>,
    pub wix_per_instance: Option<Quota>,
    pub header_size: usize,
    pub url_size: usize,
    pub body_size: usize,
    pub header_timeout: Duration,
    pub handshake_timeout: Duration,
    pub stall_timeout: Duration,
    pub idle_timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub drain_timeout: Duration,
    pub connections: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wix {
    pub api_url: BaseUrl,
    pub site_url: BaseUrl,
    /// The forward proxy for calls to `api_url`, from `wix.proxy` or from `HTTPS_PROXY`.
    pub proxy: Option<ForwardProxy>,
    pub timeout: Duration,
}

/// An http or https URL that paths are added to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BaseUrl {
    /// The whole URL, with no slash at its end.
    pub base: String,
    /// Its scheme, host and port, as a browser writes them.
    pub origin: String,
    pub authority: Authority,
    pub tls: bool,
    pub loopback: bool,
}

impl BaseUrl {
    /// The URL's path, with no slash at its end. It is "" if there is none.
    pub(crate) fn path(&self) -> &str {
        self.base.get(self.origin.len()..).unwrap_or_default()
    }

    /// The whole URL of a path and query that may already begin with this URL's path.
    pub(crate) fn resolve(&self, target: &str) -> String {
        let has_prefix = is_under(target.split(['?', '#']).next().unwrap_or(target), self.path());
        [if has_prefix { &self.origin } else { &self.base }, target].concat()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Networks(Vec<IpNet>);

impl Networks {
    pub(crate) fn contains(&self, address: std::net::IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp { authority, tls: true } => write!(f, "https://{authority}"),
            Self::Tcp { authority, tls: false } => write!(f, "http://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
