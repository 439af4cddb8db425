//! A simulated Wix, a recording backend and a gateway between them.

mod backend;
mod cluster;
mod identity;
mod namespace;
mod process;
mod program;
mod raw_backend;
mod release;
mod reply;
mod settings;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;
use wixgate::sim::{self, AppUrls, Endpoint, Role, Sim};
use wixgate::testing::{self, Clock, Server};

pub use self::backend::{Backend, Seen};
pub use self::cluster::{Cluster, free_port};
pub use self::identity::Identity;
pub use self::namespace::{as_wix, has_only_loopback, ran_with_only_loopback};
pub use self::process::{Output, Process};
pub use self::program::{Program, ROOT};
pub use self::raw_backend::RawBackend;
use self::release::FakeClock;
pub use self::reply::{Fetch, Reply, parameter};
pub use self::settings::Settings;

/// Nothing is ever sent there: [`Rig::get`] maps it to the gateway's own port.
pub const PUBLIC_URL: &str = "https://app.example.test";
pub const INTERNAL_KEY: &str = "internal-key-for-the-tests";
pub const STORE_KEY: &str = "dGhlIHN0b3JlIGtleSBvZiB3aXhnYXRlJ3MgdGVzdHM=";
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);
/// Only so that a broken test fails and does not hang.
const GIVE_UP: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Sled,
    Postgres,
}

/// Makes two tests of each `async fn name(store: Store)`.
macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {
        mod sled {$(
            #[tokio::test]
            async fn $name() {
                super::$name($crate::harness::Store::Sled).await;
            }
        )*}
        mod postgres {$(
            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn $name() {
                super::$name($crate::harness::Store::Postgres).await;
            }
        )*}
    };
}

pub struct Rig {
    pub sim: Sim,
    pub backend: Backend,
    /// [`Rig::configure`] changes these, for the next start or reload.
    pub settings: Settings,
    pub http: reqwest::Client,
    clock: Clock,
    /// Set when a release's binary stands in for the gateway in this process.
    release_clock: Option<FakeClock>,
    gateway: Option<Running>,
    cluster: Option<Cluster>,
    pub directory: tempfile::TempDir,
}

enum Running {
    Here(Server),
    Binary(Process),
}

impl Rig {
    /// A gateway on sled, in this process. `toml` is merged over the settings that every test needs.
    pub async fn start(toml: &str) -> Self {
        Self::start_on(Store::Sled, toml).await
    }

    pub async fn start_on(store: Store, toml: &str) -> Self {
        let mut rig = Self::stopped(store, toml).await;
        rig.run().await;
        rig
    }

    /// For a test that moves the clock of the rate limits, which cannot be done to a release's binary.
    pub async fn start_in_process(toml: &str) -> Self {
        let mut rig = Self { release_clock: None, ..Self::stopped(Store::Sled, toml).await };
        rig.run().await;
        rig
    }

    /// The real binary, for tests of signals, crashes and the log. Its clock cannot be moved.
    pub async fn start_binary(store: Store, toml: &str) -> Self {
        let mut rig = Self::stopped(store, toml).await;
        rig.run_binary().await;
        rig
    }

    /// Everything but a running gateway.
    pub async fn stopped(store: Store, toml: &str) -> Self {
        Self::around(Sim::start(sim::Options::default()).await.unwrap(), store, toml).await
    }

    pub async fn around(sim: Sim, store: Store, toml: &str) -> Self {
        let backend = Backend::start().await;
        let directory = tempfile::tempdir().unwrap();
        let cluster = (store == Store::Postgres).then(Cluster::start);
        let mut settings = Settings::default();
        settings.merge(&format!(
            "[app]\nid = '{}'\nsecret = '{}'\npublic_key = {}\n\
             [server]\npublic_url = '{PUBLIC_URL}'\nlisten = '127.0.0.1:0'\nworkers = 2\n\
             [backend]\nurl = '{}'\n\
             [store]\nkeys = ['{STORE_KEY}']\n{}\n\
             [internal]\nlisten = '127.0.0.1:0'\nkeys = ['{INTERNAL_KEY}']\n\
             [wix]\napi_url = '{wix}'\nsite_url = '{wix}'\n",
            sim.app_id(),
            sim.app_secret(),
            Value::from(sim.public_key_pem()),
            backend.url,
            cluster.as_ref().map(|cluster| format!("url = '{}'", cluster.url())).unwrap_or_default(),
            wix = sim.url(),
        ));
        let http = reply::client();
        let mut rig = Self {
            sim,
            backend,
            settings,
            http,
            clock: Clock::default(),
            release_clock: FakeClock::for_release(),
            gateway: None,
            cluster,
            directory,
        };
        rig.configure(toml);
        rig
    }

    /// Merges `toml` into the config file, and registers the app's URLs to match.
    pub fn configure(&mut self, toml: &str) {
        self.settings.merge(toml);
        std::fs::write(self.config_file(), self.settings.to_string()).unwrap();
        let base = self.settings.text("server", "public_url").unwrap();
        let path =
            |key, default: &str| format!("{base}{}", self.settings.text("install", key).unwrap_or(default));
        self.sim.register(AppUrls {
            app_url: path("path", "/_wix/install"),
            redirect_url: path("callback_path", "/_wix/callback"),
            dashboard_url: format!("{base}/dashboard"),
            webhook_url: None,
            flow: if self.settings.text("install", "flow") == Some("oauth") {
                sim::Flow::OAuth
            } else {
                sim::Flow::Legacy
            },
        });
    }

    pub fn config_file(&self) -> PathBuf {
        self.directory.path().join("config.toml")
    }

    pub async fn run(&mut self) {
        self.gateway = Some(match &self.release_clock {
            Some(clock) => Running::Binary(clock.serve(&self.config_file()).await),
            None => Running::Here(self.another().await.unwrap()),
        });
    }

    /// One more gateway in this process, from the same file and on the same clock.
    pub async fn another(&self) -> Result<Server, String> {
        testing::start(&self.config_file(), self.clock.clone()).await
    }

    pub async fn run_binary(&mut self) {
        self.adopt(Process::serve(&self.config_file()).await);
    }

    /// A clean stop, as by SIGTERM.
    pub async fn stop(&mut self) {
        // The test's own idle connections would only make the drain wait.
        self.http = reply::client();
        match self.gateway.take().expect("no gateway is running") {
            Running::Here(server) => soon(server.stop()).await.unwrap(),
            Running::Binary(mut process) => {
                assert_eq!(process.terminate().await, Some(0), "{}", process.log())
            }
        }
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.run().await;
    }

    /// Merges `toml` into the config, and has the gateway reload it.
    pub async fn reload(&mut self, toml: &str) -> Result<Vec<&'static str>, String> {
        self.configure(toml);
        match self.gateway.as_ref().expect("no gateway is running") {
            Running::Here(server) => server.reload().await,
            Running::Binary(process) => release::reload(process).await,
        }
    }

    /// Takes a binary that was started in a way of the test's own.
    pub fn adopt(&mut self, process: Process) {
        self.gateway = Some(Running::Binary(process));
    }

    pub fn cluster(&self) -> &Cluster {
        self.cluster.as_ref().expect("the store is sled")
    }

    pub fn process(&mut self) -> &mut Process {
        let Some(Running::Binary(process)) = &mut self.gateway else { panic!("the binary is not running") };
        process
    }

    /// Runs one of the binary's commands with this config.
    pub async fn command(&self, arguments: &[&str]) -> Output {
        process::run(self.directory.path(), arguments, &[], b"").await
    }

    pub async fn command_with_variables(&self, arguments: &[&str], variables: &[(&str, &str)]) -> Output {
        process::run(self.directory.path(), arguments, variables, b"").await
    }

    pub async fn command_with_input(&self, arguments: &[&str], input: &[u8]) -> Output {
        process::run(self.directory.path(), arguments, &[], input).await
    }

    pub fn address(&self) -> SocketAddr {
        match self.gateway.as_ref().expect("no gateway is running") {
            Running::Here(server) => server.address(),
            Running::Binary(process) => process.public,
        }
    }

    pub fn internal_address(&self) -> SocketAddr {
        match self.gateway.as_ref().expect("no gateway is running") {
            Running::Here(server) => server.internal_address().unwrap(),
            Running::Binary(process) => process.internal.unwrap(),
        }
    }

    /// Moves the gateway's clock and Wix's together.
    pub fn advance(&self, by: Duration) {
        self.sim.advance(by);
        self.clock.advance(by);
        self.release_clock.iter().for_each(|clock| clock.advance(by));
    }

    /// `target` is a path, or a URL under [`PUBLIC_URL`].
    pub fn request(&self, method: &str, target: &str) -> reqwest::RequestBuilder {
        let path = target.strip_prefix(PUBLIC_URL).unwrap_or(target);
        assert!(path.starts_with('/'), "{target} is not the gateway's");
        self.http.request(method.parse().unwrap(), format!("http://{}{path}", self.address()))
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.request("GET", target).fetch().await
    }

    /// To the internal listener, with its key.
    pub fn internal(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let url = format!("http://{}{path}", self.internal_address());
        self.http.request(method.parse().unwrap(), url).header("x-wixgate-key", INTERNAL_KEY)
    }

    /// `path` with a signed instance.
    pub fn signed(&self, path: &str, site: &str, role: Role) -> String {
        format!("{path}?instance={}", self.sim.signed_instance(site, role))
    }

    /// Opens the app as the site's owner.
    pub async fn open(&self, site: &str) -> Reply {
        self.open_at(self.address(), site).await
    }

    pub async fn open_at(&self, replica: SocketAddr, site: &str) -> Reply {
        self.http.get(format!("http://{replica}{}", self.signed("/", site, Role::Owner))).fetch().await
    }

    /// The token that the backend gets when the owner opens the app.
    pub async fn token(&self, site: &str) -> String {
        self.assert_token(&self.open(site).await.seen(), site)
    }

    /// Imports this many of the simulator's ready-made installations, and returns their ids.
    pub async fn import(&self, count: u32) -> Vec<String> {
        let sites: Vec<_> = (0..count).map(|n| self.sim.bulk_site(n)).collect();
        let rows: String = sites.iter().map(|(id, token)| format!("{id},{token}\n")).collect();
        let csv = format!("instance_id,refresh_token\n{rows}");
        self.command_with_input(&["import", "-"], csv.as_bytes()).await.expect(0);
        sites.into_iter().map(|(id, _)| id).collect()
    }

    /// Asserts that the stored refresh token is the one that Wix takes. An hour passes.
    pub async fn assert_refreshes(&self, site: &str) {
        let calls = || {
            [Endpoint::RefreshGrant, Endpoint::ClientCredentials].map(|kind| self.sim.calls_for(kind, site))
        };
        let [refreshes, fallbacks] = calls();
        self.advance(HOUR);
        self.token(site).await;
        assert_eq!(calls(), [refreshes + 1, fallbacks]);
    }

    /// Goes through the install as far as the callback's URL, and does not load that.
    pub async fn consent(&self, site: &str) -> String {
        let installer = self.get(self.settings.text("install", "path").unwrap_or("/_wix/install")).await;
        self.sim.consent(installer.location(), site).unwrap()
    }

    /// Installs the app on a new site through the gateway, and returns the instance id.
    pub async fn install(&self) -> String {
        let site = self.sim.new_site();
        self.get(&self.consent(&site).await).await.expect(302);
        site
    }

    /// Waits until the gateway has reported the end of setup, and has stored that it did.
    pub async fn finished(&self, site: &str) {
        soon(self.sim.wait_finished(site)).await;
        eventually(async || self.record(site).await["finished_at"].is_string()).await;
    }

    pub async fn webhook(&self, path: &str, site: &str, event: &str, data: &Value) -> Reply {
        self.request("POST", path).body(self.sim.webhook_jwt(site, event, data)).fetch().await
    }

    /// What `installs show` knows.
    pub async fn record(&self, site: &str) -> Value {
        self.internal("GET", &format!("/v1/installs/{site}")).fetch().await.json()
    }

    /// The sample whose line starts with `name`, labels included. Fails if there is none.
    pub async fn metric(&self, name: &str) -> f64 {
        let text = self.internal("GET", "/metrics").fetch().await.text();
        let sample = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
        sample.unwrap_or_else(|| panic!("there is no metric {name}"))
    }

    /// Asserts that the backend got a token of this site's which Wix takes now, and returns it.
    #[track_caller]
    pub fn assert_token(&self, seen: &Seen, site: &str) -> String {
        let token = seen.header("authorization").expect("the backend got no token");
        let facts = self.sim.inspect_token(token).expect("the backend got something else than a token");
        assert_eq!((facts.instance_id.as_str(), seen.header("x-wix-instance-id")), (site, Some(site)));
        assert!(facts.ours && facts.subject == sim::Subject::App && facts.expires_at > self.sim.now());
        token.to_owned()
    }
}

/// For a wait that has no limit of its own.
pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(GIVE_UP, work).await.expect("it never happened")
}

/// Asks until the answer is yes, for what the gateway does in the background and signals in no way.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let mut poll = tokio::time::interval(Duration::from_millis(10));
    poll.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    soon(async {
        while !holds().await {
            poll.tick().await;
        }
    })
    .await;
}

/// Every file in a directory and below it, in order.
pub fn files_under(directory: &std::path::Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}
