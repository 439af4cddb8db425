//! What a running simulator holds. The files that use this one add methods to [`Sim`].

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;
use url::Url;

use super::activity::{Activity, Entry, QueueEntry};
use super::faults::Traffic;
use super::keys::LoadedKeys;
use super::refusal::{Refusal, web_url};
use super::settings::{AppUrls, Options, Quirks, RoutePaths};
use super::site::{Site, SitesFile};
use super::time::{epoch_ms, iso_date, millis};
use super::webhooks::Held;

/// A handle on a running simulator. Clones share it. It serves until its runtime ends.
#[derive(Clone)]
pub struct Sim(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub options: Options,
    url: String,
    port: u16,
    pub keys: LoadedKeys,
    clock_offset_ms: AtomicU64,
    serial: AtomicU64,
    pub state: Mutex<State>,
    pub changed: Notify,
}

#[derive(Default)]
pub(super) struct State {
    app: AppUrls,
    quirks: Quirks,
    pub sites: HashMap<String, Site>,
    /// A new site's number follows this, so that no two sites get one name.
    pub last_site_number: usize,
    pub codes: HashMap<String, Code>,
    pub traffic: Traffic,
    secrets: Vec<String>,
    pub activity: Activity,
    pub routes: RoutePaths,
    pub held_webhooks: Vec<Held>,
    /// A problem for the page to show.
    pub notice: Option<String>,
    /// Whether the app has ever reported the end of a setup. Wix shows no setup status until it has.
    pub reports_setup: bool,
}

pub(super) struct Code {
    pub instance_id: String,
    pub expires_at: SystemTime,
}

impl Sim {
    pub(super) fn new(options: Options, address: SocketAddr) -> io::Result<Self> {
        let saved = options.sites_file.as_deref().map(SitesFile::read).transpose()?.unwrap_or_default();
        let SitesFile { last_serial, reports_setup, sites } = saved;
        let last_site_number = sites.values().map(|site| site.number).max().unwrap_or(0);
        Ok(Self(Arc::new(Shared {
            keys: LoadedKeys::load(options.keys.as_ref())?,
            options,
            url: format!("http://{address}"),
            port: address.port(),
            clock_offset_ms: AtomicU64::new(0),
            serial: AtomicU64::new(last_serial + 1),
            state: Mutex::new(State { sites, last_site_number, reports_setup, ..State::default() }),
            changed: Notify::new(),
        })))
    }

    /// The base URL of both the pages and the API, without a trailing slash.
    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// The port in [`url`](Self::url).
    pub fn port(&self) -> u16 {
        self.0.port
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

    /// Sets the paths that the page suggests.
    pub fn set_routes(&self, routes: RoutePaths) {
        self.0.state.lock().routes = routes;
    }

    /// Shows a problem at the top of the page, or removes it.
    pub fn set_notice(&self, notice: Option<String>) {
        self.0.state.lock().notice = notice;
    }

    /// Lists on the page a request that the gateway has answered.
    pub fn list_request(&self, entry: Entry) {
        self.0.state.lock().activity.requests.add(iso_date(self.now_ms()), entry);
    }

    /// Notes that a webhook has reached the gateway's queue, so that its sender can follow it.
    pub fn note_arrival(&self, instance_id: String, event_type: &str, request_id: &str) {
        self.0.state.lock().activity.arrivals.insert((instance_id, event_type.into()), request_id.into());
    }

    /// Lists on the page what became of a queued webhook.
    pub fn list_queued(&self, entry: QueueEntry) {
        self.0.state.lock().activity.queue.add(iso_date(self.now_ms()), entry);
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
        if let Some(follow) = &self.0.options.on_advance {
            follow(by);
        }
    }

    /// Every code, market token, refresh token and access token handed out, if [`Options::record`] is on.
    pub fn issued_secrets(&self) -> Vec<String> {
        self.0.state.lock().secrets.clone()
    }

    pub(super) fn record_secret(&self, secret: String) -> String {
        if self.0.options.record {
            self.0.state.lock().secrets.push(secret.clone());
        }
        secret
    }

    pub(super) fn app(&self) -> AppUrls {
        self.0.state.lock().app.clone()
    }

    /// The URL of one of the app's paths, which may have a query. It is on the dashboard page's origin.
    pub(super) fn app_url_of(&self, path: &str) -> Result<Url, Refusal> {
        if !path.starts_with('/') {
            return Err("`path` must start with a slash, as in /dashboard".into());
        }
        let origin = web_url(&self.app().dashboard_url, "the registered dashboard URL")?.origin();
        web_url(&format!("{}{path}", origin.ascii_serialization()), "`path`")
    }

    pub(super) fn list_wix_call(&self, entry: Entry) {
        self.0.state.lock().activity.wix_calls.add(iso_date(self.now_ms()), entry);
    }

    /// Writes the sites to their file, if there is one. A failure shows on the page.
    pub(super) fn save_sites(&self, state: &mut State) {
        let Some(file) = &self.0.options.sites_file else { return };
        let last_serial = self.0.serial.load(Relaxed);
        let reports_setup = state.reports_setup;
        if let Err(error) = (SitesFile { last_serial, reports_setup, sites: state.sites.clone() }).write(file)
        {
            state.notice = Some(format!("The sites cannot be saved in {}: {error}", file.display()));
        }
    }

    pub(super) fn quirks(&self) -> Quirks {
        self.0.state.lock().quirks
    }

    pub(super) fn now_ms(&self) -> u64 {
        epoch_ms(self.now())
    }

    pub(super) fn next_serial(&self) -> u64 {
        self.0.serial.fetch_add(1, Relaxed)
    }

    pub(super) async fn wait_until(&self, done: impl Fn() -> bool) {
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
