//! What a running simulator holds. The files that use this one add methods to [`Sim`].

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use aws_lc_rs::hmac;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::faults::Traffic;
use super::settings::{AppUrls, Options, Quirks};
use super::time::{epoch_ms, millis};

/// A handle on a running simulator. Clones share it. It serves until its runtime ends.
#[derive(Clone)]
pub struct Sim(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub options: Options,
    url: String,
    /// Signs tokens and derives ids, so that neither needs to be stored.
    pub key: hmac::Key,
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
    pub codes: HashMap<String, Code>,
    pub traffic: Traffic,
    secrets: Vec<String>,
}

#[derive(Clone, Default)]
pub(super) struct Site {
    /// Orders and names the sites on the pages.
    pub number: usize,
    pub installed: bool,
    pub finished: bool,
    /// The serial number of the one refresh token that works.
    pub refresh: Option<u64>,
    /// Access tokens of an earlier generation are revoked.
    pub generation: u64,
    pub plan: Option<String>,
    pub cloned_from: Option<String>,
    pub last_webhook: Option<String>,
}

impl Site {
    pub fn name(&self) -> String {
        format!("Demo site {}", self.number)
    }
}

pub(super) struct Code {
    pub instance_id: String,
    pub expires_at: SystemTime,
}

impl Sim {
    pub(super) fn new(options: Options, address: SocketAddr) -> io::Result<Self> {
        let key = hmac::Key::generate(hmac::HMAC_SHA256, &aws_lc_rs::rand::SystemRandom::new())
            .map_err(|_| io::Error::other("the system has no source of random numbers"))?;
        Ok(Self(Arc::new(Shared {
            options,
            url: format!("http://{address}"),
            key,
            clock_offset_ms: AtomicU64::new(0),
            serial: AtomicU64::new(1),
            state: Mutex::default(),
            changed: Notify::new(),
        })))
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

    pub(super) fn record_secret(&self, secret: String) -> String {
        if self.0.options.record {
            self.0.state.lock().secrets.push(secret.clone());
        }
        secret
    }

    pub(super) fn app(&self) -> AppUrls {
        self.0.state.lock().app.clone()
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
