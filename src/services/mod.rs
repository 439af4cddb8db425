//! What every part above the token cache shares, for the life of the process.

use std::sync::Arc;

use crate::config::{self, Config};
use crate::limits::rate::Rates;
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
        let rates = Arc::new(Rates::new(&settings.limits, clock.clone()));
        let wix = Arc::new(wix::Client::new(config.clone(), clock.clone(), metrics.clone())?);
        let store = Arc::new(Store::open(&settings, clock.clone(), metrics.clone()).await?);
        let tokens =
            Tokens::new(config.clone(), store.clone(), wix.clone(), rates.clone(), clock.clone(), &metrics);
        Ok(Arc::new(Self { config, clock, metrics, rates, store, wix, tokens }))
    }

    /// The config in force now.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }
}
