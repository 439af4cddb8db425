//! Durable work that is retried until done. Uses the store and what is below it; what a job does
//! is passed in from above.
//!
//! A job runs at least once: a crash between the work and its record runs it again.

mod lanes;

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use self::lanes::Lanes;
use crate::store::{Due, Durability, FAILED, Job, JobId, Store, StoreError};
use crate::telemetry::Metrics;
use crate::types::clock::{Clock, MINUTE, backoff};

/// How often the store is searched for retries, and for other replicas' jobs.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = MINUTE.saturating_mul(15);

pub(crate) enum Outcome {
    Done,
    /// It went wrong. Try again with back-off.
    Failed(String),
    /// Nothing went wrong, but it is to run again after this long.
    Later(Duration),
    /// It went wrong for the last time. A webhook is kept for inspection.
    GaveUp(String),
}

impl Outcome {
    /// Done, or failed on one of `attempts` tries in all.
    pub(crate) fn of(result: Result<(), impl ToString>, job: &Job, attempts: u32) -> Self {
        match result {
            Ok(()) => Self::Done,
            Err(error) if job.attempts.saturating_add(1) >= attempts => Self::GaveUp(error.to_string()),
            Err(error) => Self::Failed(error.to_string()),
        }
    }
}

pub(crate) struct Runner<F> {
    pub store: Arc<Store>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub perform: F,
}

impl<F: AsyncFn(JobId, &Job) -> Outcome + 'static> Runner<F> {
    /// Runs jobs on this thread until `stop` turns true, then finishes those under way.
    pub(crate) async fn run(self, mut stop: watch::Receiver<bool>) {
        let runner = Rc::new(self);
        let (mut lanes, mut running) = (Lanes::default(), JoinSet::new());
        let mut scheduled = runner.store.scheduled();
        let mut looking = std::pin::pin!(runner.look(Duration::ZERO));
        loop {
            while let Some(due) = lanes.next() {
                let runner = runner.clone();
                running.spawn_local(async move {
                    // The job stays due if the store fails, and the store has logged why.
                    let _ = runner.attempt(&due).await;
                    due
                });
            }
            tokio::select! {
                (found, took) = &mut looking => {
                    found.into_iter().for_each(|due| lanes.add(due));
                    // A long backlog is slow to list, and has no need to be listed often.
                    looking.set(runner.look(LOOK_EVERY.max(10 * took).min(20 * LOOK_EVERY)));
                }
                Ok(due) = scheduled.recv() => if due.at <= runner.clock.now() { lanes.add(due) },
                Some(Ok(due)) = running.join_next() => lanes.finished(&due),
                _ = stop.wait_for(|stop| *stop) => break,
            }
        }
        while running.join_next().await.is_some() {}
    }

    async fn look(&self, after: Duration) -> (Vec<Due>, Duration) {
        tokio::time::sleep(after).await;
        let started = Instant::now();
        // While the store cannot record that a job is done, running it would only repeat it.
        let found = if self.store.is_up() { self.store.due().await.unwrap_or_default() } else { Vec::new() };
        (found, started.elapsed())
    }

    async fn attempt(&self, due: &Due) -> Result<(), StoreError> {
        let (table, name) = (due.table(), due.id.as_bytes());
        let read = self.store.get(table, name).await?;
        let mut job = match read.record {
            Ok(Some(job)) if job.due <= due.at => job,
            Ok(_) => return self.store.drop_stale(due, &read.version).await,
            // The key that opens it may yet be added.
            Err(_) => return self.store.postpone(due, self.clock.now() + LONGEST_BACKOFF).await,
        };
        let unchanged = || {
            let mut change = self.store.change();
            change.expect(table, name, &read.version);
            change
        };
        let Some(lease) = self.store.lease(name, unchanged()).await? else { return Ok(()) };
        let outcome = lease.hold((self.perform)(due.id, &job)).await;

        let (kind, instance_id) = (job.work.name(), job.work.instance().map(tracing::field::display));
        let mut change = unchanged();
        change.unschedule(due);
        job.attempts = job.attempts.saturating_add(1);
        let label = match outcome {
            Outcome::Done => "done",
            Outcome::Later(wait) => {
                change.schedule(due.id, &Job { due: self.clock.now() + wait, ..job });
                "later"
            }
            Outcome::Failed(error) => {
                tracing::warn!(
                    kind,
                    instance_id,
                    attempt = job.attempts,
                    "a job failed and will be retried: {error}"
                );
                let retry_at = self.clock.now() + backoff(job.attempts, LONGEST_BACKOFF);
                change.schedule(due.id, &Job { due: retry_at, last_error: Some(error), ..job });
                "failed"
            }
            Outcome::GaveUp(error) => {
                tracing::error!(kind, instance_id, id = %due.id, "a job failed for the last time: {error}");
                if due.is_event {
                    change.put(FAILED, name, &Job { last_error: Some(error), ..job });
                }
                "gave_up"
            }
        };
        // If the job was replaced meanwhile, this changes nothing and the new one stands.
        lease.finish(change, Durability::Lazy).await?;
        self.metrics.jobs.get_or_create(&[("kind", kind), ("outcome", label)]).inc();
        Ok(())
    }
}
