//! What the control thread does besides accepting: durable jobs, and periodic tasks.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::runtime::read_files;
use super::tls::Certificates;
use crate::events::{
    self,
    setup::{self, SetupHistory},
};
use crate::gateway::{Gateway, ProcessState};
use crate::install;
use crate::jobs::{Outcome, Runner};
use crate::services::Services;
use crate::store::{Job, JobId, Work};
use crate::types::clock::MINUTE;

const TICK: Duration = Duration::from_millis(500);
const EVICT_EVERY: Duration = Duration::from_secs(10);
/// How often expired records are deleted. A legacy token lives this long, so the store holds at most
/// twice as many tokens as are in use.
const SWEEP_EVERY: Duration = MINUTE.saturating_mul(5);

pub(super) async fn jobs(process: Arc<ProcessState>, stop: watch::Receiver<bool>) {
    let services = process.services.clone();
    let store = services.store.clone();
    let clock = services.clock.clone();
    let metrics = services.metrics.clone();
    let gateway = CurrentGateway { process, built: RefCell::default() };
    let history = SetupHistory::default();
    let perform = async move |name: JobId, job: &Job| {
        let outcome = match &job.work {
            Work::Confirm(_) => Ok(install::confirm_later(&services, name, job).await),
            Work::Finish(id) => setup::finish(&services, *id, job).await.map_err(Into::into),
            Work::Recheck(id) => events::recheck(&services, &history, *id, job).await,
            Work::Purge(id) => events::purge(&services, *id).await,
            Work::Deliver(event) => match gateway.get() {
                Ok(gateway) => Ok(gateway.deliver(name, job, event).await),
                Err(error) => Err(error.into()),
            },
        };
        outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()))
    };
    Runner { store, clock, metrics, perform }.run(stop).await;
}

/// The gateway that delivers queued webhooks. Like a worker's, it is built again after each reload.
struct CurrentGateway {
    process: Arc<ProcessState>,
    built: RefCell<Option<Rc<Gateway>>>,
}

impl CurrentGateway {
    fn get(&self) -> Result<Rc<Gateway>, rustls::Error> {
        let config = self.process.services.config();
        let mut built = self.built.borrow_mut();
        match &*built {
            Some(gateway) if Arc::ptr_eq(&gateway.config, &config) => Ok(gateway.clone()),
            _ => Ok(built.insert(Gateway::new(self.process.clone(), config)?.into()).clone()),
        }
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
