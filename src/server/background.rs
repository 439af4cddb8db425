//! What the control thread does besides accepting: durable jobs, and chores.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::tls::Certificates;
use crate::config::Config;
use crate::events::{self, setup};
use crate::install;
use crate::jobs::{Outcome, Runner};
use crate::proxy::Upstream;
use crate::services::Services;
use crate::store::{Job, JobId, Work};
use crate::types::clock::MINUTE;

const TICK: Duration = Duration::from_millis(500);
const EVICT_EVERY: Duration = Duration::from_secs(10);
/// A legacy token's life, so the store holds at most twice the tokens that are in use.
const SWEEP_EVERY: Duration = MINUTE.saturating_mul(5);

pub(super) async fn jobs(services: Arc<Services>, stop: watch::Receiver<bool>) {
    let (store, clock, metrics) = (services.store.clone(), services.clock.clone(), services.metrics.clone());
    let backend = Backend::default();
    let perform = async move |name: JobId, job: &Job| {
        let outcome = match &job.work {
            Work::Confirm(_) => Ok(install::confirm_later(&services, name, job).await),
            Work::Finish(id) => setup::finish(&services, *id, job).await.map_err(Into::into),
            Work::Recheck(id) => events::recheck(&services, *id, job).await,
            Work::Purge(id) => events::purge(&services, *id).await,
            Work::Deliver(event) => match backend.under(services.config()) {
                Ok(backend) => Ok(events::deliver(&services, &backend, event, job).await),
                Err(error) => Err(error.into()),
            },
        };
        outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()))
    };
    Runner { store, clock, metrics, perform }.run(stop).await;
}

/// The pool that queued webhooks are delivered through.
#[derive(Default)]
struct Backend(RefCell<Option<(Arc<Config>, Rc<Upstream>)>>);

impl Backend {
    fn under(&self, config: Arc<Config>) -> Result<Rc<Upstream>, rustls::Error> {
        if let Some((_, upstream)) = self.0.borrow().as_ref().filter(|(known, _)| Arc::ptr_eq(known, &config))
        {
            return Ok(upstream.clone());
        }
        let upstream = Upstream::new(&config.backend, &config.limits)?;
        self.0.replace(Some((config, upstream.clone())));
        Ok(upstream)
    }
}

/// A store that fails has logged why, and the chore is tried again in its turn.
pub(super) async fn chores(services: Arc<Services>, certificates: Option<Arc<Certificates>>) {
    let recover = every(&services, TICK, async || {
        if !services.store.is_up() {
            let _ = services.store.probe().await;
        }
    });
    let renew = every(&services, 2 * TICK, async || {
        if let Some((certificates, files)) = certificates.as_ref().zip(services.config().server.tls.as_ref())
        {
            certificates.renew(files);
        }
    });
    let evict = every(&services, EVICT_EVERY, async || {
        let left = services.rates.evict();
        tracing::trace!(left, "evicted idle rate limits");
    });
    let sweep = every(&services, SWEEP_EVERY, async || {
        if let Ok(swept) = services.store.sweep().await {
            tracing::debug!(swept, "swept the store");
        }
    });
    tokio::join!(recover, renew, evict, sweep);
}

async fn every(services: &Services, period: Duration, chore: impl AsyncFn()) {
    loop {
        let since = services.clock.now();
        tokio::time::sleep(TICK).await;
        // A clock that is set back must not hold the chore up.
        while (since..since + period).contains(&services.clock.now()) {
            tokio::time::sleep(TICK).await;
        }
        chore().await;
    }
}
