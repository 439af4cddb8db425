//! What every part above the token cache shares, for the life of the process.

use std::sync::Arc;

use crate::config::{self, Config};
use crate::limits::rate::Rates;
use crate::sites::Sites;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;
use crate::tokens::Tokens;
use crate::types::clock::Clock;
use crate::wix;

pub(crate) struct Services {
    config: config::Live,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub rates: Arc<Rates>,
    pub store: Arc<Store>,
    pub wix: Arc<wix::Client>,
    pub tokens: Arc<Tokens>,
    pub sites: Arc<Sites>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot set up the client for Wix: {0}")]
    Wix(#[from] wix::WixError),
}

impl Services {
    /// Refreshes will run on the runtime that makes this call.
    pub(crate) async fn open(config: config::Live, clock: Clock) -> Result<Arc<Self>, OpenError> {
        let settings = config.borrow().clone();
        let metrics = Arc::new(Metrics::new());
        let wix = wix::Client::new(config.clone(), clock.clone(), metrics.clone())?;
        let store = Store::open(&settings, clock.clone(), metrics.clone()).await?;
        Ok(Self::new(config, clock, metrics, wix.into(), store.into()))
    }

    /// Services that can change nothing outside the process: the store is empty and in memory.
    pub(crate) fn for_dry_run(
        config: Arc<Config>,
        allowed: wix::AllowedCalls,
    ) -> Result<Arc<Self>, OpenError> {
        let (_, config) = tokio::sync::watch::channel(config);
        let clock = Clock::default();
        let metrics = Arc::new(Metrics::new());
        let wix = wix::Client::new(config.clone(), clock.clone(), metrics.clone())?.limited_to(allowed);
        let store = Store::in_memory(clock.clone(), metrics.clone())?;
        Ok(Self::new(config, clock, metrics, wix.into(), store.into()))
    }

    fn new(
        config: config::Live,
        clock: Clock,
        metrics: Arc<Metrics>,
        wix: Arc<wix::Client>,
        store: Arc<Store>,
    ) -> Arc<Self> {
        let rates = Arc::new(Rates::new(&config.borrow().limits, clock.clone()));
        let tokens =
            Tokens::new(config.clone(), store.clone(), wix.clone(), rates.clone(), clock.clone(), &metrics);
        let sites = Sites::new(config.clone(), store.clone(), tokens.clone(), wix.clone(), clock.clone());
        Arc::new(Self { config, clock, metrics, rates, store, wix, tokens, sites })
    }

    /// The config in force now.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }
}
