//! What the control thread does besides accepting: durable jobs, and periodic tasks.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::runtime::read_files;
use super::tls::Certificates;
use crate::access::Routes;
use crate::config::Config;
use crate::events::{
    self,
    setup::{self, SetupHistory},
};
use crate::install;
use crate::jobs::{Outcome, Runner};
use crate::proxy::Upstream;
use crate::services::Services;
use crate::store::{Job, JobId, Work};
use crate::types::clock::MINUTE;

const TICK: Duration = Duration::from_millis(500);
const EVICT_EVERY: Duration = Duration::from_secs(10);
/// How often expired records are deleted. A legacy token lives this long, so the store holds at most
/// twice as many tokens as are in use.
const SWEEP_EVERY: Duration = MINUTE.saturating_mul(5);

pub(super) async fn jobs(services: Arc<Services>, stop: watch::Receiver<bool>) {
    let store = services.store.clone();
    let clock = services.clock.clone();
    let metrics = services.metrics.clone();
    let destination = Destination::default();
    let history = SetupHistory::default();
    let perform = async move |name: JobId, job: &Job| {
        let outcome = match &job.work {
            Work::Confirm(_) => Ok(install::confirm_later(&services, name, job).await),
            Work::Finish(id) => setup::finish(&services, *id, job).await.map_err(Into::into),
            Work::Recheck(id) => events::recheck(&services, &history, *id, job).await,
            Work::Purge(id) => events::purge(&services, *id).await,
            Work::Deliver(event) => match destination.for_config(services.config()) {
                Ok(to) => Ok(events::deliver(&services, &to.backend, &to.routes, (name, job), event).await),
                Err(error) => Err(error.into()),
            },
        };
        outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()))
    };
    Runner { store, clock, metrics, perform }.run(stop).await;
}

/// Where queued webhooks are delivered. It is built again after each reload.
#[derive(Default)]
struct Destination(RefCell<Option<Rc<Configured>>>);

struct Configured {
    config: Arc<Config>,
    backend: Rc<Upstream>,
    routes: Routes,
}

impl Destination {
    fn for_config(&self, config: Arc<Config>) -> Result<Rc<Configured>, rustls::Error> {
        if let Some(current) =
            self.0.borrow().as_ref().filter(|current| Arc::ptr_eq(&current.config, &config))
        {
            return Ok(current.clone());
        }
        let backend = Upstream::new(&config.backend, &config.limits)?;
        let current = Rc::new(Configured { backend, routes: Routes::new(&config), config });
        self.0.replace(Some(current.clone()));
        Ok(current)
    }
}

/// Runs the periodic tasks. They ignore the store's errors, because the store logs those and each task
/// runs again after its period.
pub(super) async fn periodic_tasks(services: Arc<Services>, certificates: Option<Arc<Certificates>>) {
    let recover = every(&services, TICK, async || {
        if !services.store.is_up() {
            let _ = services.store.probe().await;
        }
    });
    let renew = every(&services, 2 * TICK, async || {
        if let Some((certificates, files)) = certificates.clone().zip(services.config().server.tls.clone()) {
            let _ = read_files(move || certificates.renew(&files)).await;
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
        let _ = events::expire_failed(&services).await;
    });
    tokio::join!(recover, renew, evict, sweep);
}

async fn every(services: &Services, period: Duration, task: impl AsyncFn()) {
    loop {
        let since = services.clock.now();
        tokio::time::sleep(TICK).await;
        // A clock that is set back must not delay the task.
        while (since..since + period).contains(&services.clock.now()) {
            tokio::time::sleep(TICK).await;
        }
        task().await;
    }
}
