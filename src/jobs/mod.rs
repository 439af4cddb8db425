//! Durable work that is retried until done. Uses the store and what is below it; what a job does
//! is passed in from above.
//!
//! A job runs at least once: a crash between the work and its record runs it again.

mod scheduler;

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use self::scheduler::Scheduler;
use crate::store::{Due, Durability, FAILED, Job, JobId, Store, StoreError};
use crate::telemetry::Metrics;
use crate::types::clock::{Clock, MINUTE, backoff};

/// How often the store is searched for retries, and for other replicas' jobs.
const SEARCH_EVERY: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = MINUTE.saturating_mul(15);
/// The labels of `wixgate_jobs_total`.
const KINDS: [&str; 5] = ["confirm", "finish", "recheck", "purge", "deliver"];
const OUTCOMES: [&str; 4] = ["done", "later", "failed", "gave_up"];

pub(crate) enum Outcome {
    Done,
    /// The job failed, and is tried again with back-off.
    Failed(String),
    /// The job did not fail, but is to run again after this long.
    Later(Duration),
    /// The job failed on its last attempt. A webhook is kept for inspection.
    GaveUp(String),
}

impl Outcome {
    /// The outcome for `result`, of a job that may be tried `attempts` times in all.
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
        for labels in
            KINDS.into_iter().flat_map(|kind| OUTCOMES.map(|outcome| [("kind", kind), ("outcome", outcome)]))
        {
            // An alert on a counter needs it to exist before its first increase.
            self.metrics.jobs.get_or_create_owned(&labels);
        }
        let runner = Rc::new(self);
        let mut scheduler = Scheduler::default();
        let mut running = JoinSet::new();
        let mut tasks = HashMap::new();
        let mut scheduled = runner.store.scheduled();
        let mut search = std::pin::pin!(runner.find_due(Duration::ZERO));
        loop {
            while let Some(due) = scheduler.next() {
                let runner = runner.clone();
                // The job stays due if the store fails, and the store has logged why.
                let task = running.spawn_local(async move { drop(runner.attempt(&due).await) });
                tasks.insert(task.id(), due);
            }
            tokio::select! {
                (found, took) = &mut search => {
                    found.into_iter().for_each(|due| scheduler.add(due));
                    // A long backlog is slow to list, and has no need to be listed often.
                    search.set(runner.find_due(SEARCH_EVERY.max(10 * took).min(20 * SEARCH_EVERY)));
                }
                Ok(due) = scheduled.recv() => if due.at <= runner.clock.now() { scheduler.add(due) },
                Some(ended) = running.join_next_with_id() => {
                    let task = ended.map_or_else(|panicked| panicked.id(), |(task, ())| task);
                    tasks.remove(&task).inspect(|due| scheduler.finished(due));
                }
                _ = stop.wait_for(|stop| *stop) => break,
            }
        }
        while running.join_next().await.is_some() {}
    }

    async fn find_due(&self, after: Duration) -> (Vec<Due>, Duration) {
        tokio::time::sleep(after).await;
        let started = Instant::now();
        // While the store cannot record that a job is done, running it would only repeat it.
        let found =
            if self.store.jobs_can_run() { self.store.due().await.unwrap_or_default() } else { Vec::new() };
        (found, started.elapsed())
    }

    /// Runs a job in a task of its own, so that a panic counts as a failed attempt like any other.
    async fn perform_safely(self: &Rc<Self>, id: JobId, job: &Job) -> Outcome {
        let runner = self.clone();
        let job = job.clone();
        let task = tokio::task::spawn_local(async move { (runner.perform)(id, &job).await });
        task.await.unwrap_or_else(|_| Outcome::Failed("the job panicked, which is a bug in wixgate".into()))
    }

    async fn attempt(self: &Rc<Self>, due: &Due) -> Result<(), StoreError> {
        let name = due.id.as_bytes();
        let stored = self.store.job(due).await?;
        let mut job = match &stored.read.record {
            Ok(Some(job)) if job.due <= due.at => job.clone(),
            Ok(_) => return self.store.drop_stale(due, &stored).await,
            // The job cannot be decrypted, but the key for it may yet be added to the config.
            Err(_) => return self.store.postpone(due, self.clock.now() + LONGEST_BACKOFF).await,
        };
        let unchanged = || self.store.if_unchanged(due, &stored);
        let Some(lease) = self.store.lease(name, unchanged()).await? else { return Ok(()) };
        let outcome = lease.hold(self.perform_safely(due.id, &job)).await;

        let kind = job.work.name();
        let instance_id = job.work.instance().map(tracing::field::display);
        let mut change = unchanged();
        job.attempts = job.attempts.saturating_add(1);
        // The store ignores a retry that is due before its job, as it would be if the clock was set back.
        let now = self.clock.now().max(job.due);
        let label = match outcome {
            Outcome::Done => {
                change.unschedule(due);
                "done"
            }
            Outcome::Later(wait) => {
                change.reschedule(due, &Job { due: now + wait, ..job });
                "later"
            }
            Outcome::Failed(error) => {
                tracing::warn!(
                    kind,
                    instance_id,
                    attempt = job.attempts,
                    "a job failed and will be retried: {error}"
                );
                let retry_at = now + backoff(job.attempts, LONGEST_BACKOFF);
                change.reschedule(due, &Job { due: retry_at, last_error: Some(error), ..job });
                "failed"
            }
            Outcome::GaveUp(error) => {
                tracing::error!(kind, instance_id, id = %due.id, "a job failed for the last time: {error}");
                change.unschedule(due);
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

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;
    use crate::config::{Place, sample};
    use crate::store::Work;

    #[tokio::test]
    async fn a_job_that_panics_gives_its_slot_back_and_is_tried_again() {
        let directory = tempfile::tempdir().unwrap();
        let mut config = sample("");
        config.store.place = Place::Sled { path: directory.path().join("store"), cache_size: 1 << 20 };
        let clock = Clock::default();
        let metrics = Arc::new(Metrics::new());
        let store = Arc::new(Store::open(&config, clock.clone(), metrics.clone()).await.unwrap());
        // More than one installation has slots for.
        for _ in 0..6 {
            let job = Job::new(Work::Finish(uuid::Uuid::nil().into()), clock.now());
            store.change().schedule(JobId::at(clock.now()), &job).commit(Durability::Lazy).await.unwrap();
        }
        let (report, mut retries) = mpsc::unbounded_channel();
        let (stop, stopped) = watch::channel(false);
        let perform = async move |_: JobId, job: &Job| {
            assert!(job.attempts > 0, "the panic under test");
            report.send(job.last_error.clone()).unwrap();
            Outcome::Done
        };
        let all_are_retried = async {
            for _ in 0..6 {
                assert!(retries.recv().await.flatten().unwrap().contains("panicked"));
            }
            stop.send_replace(true);
        };
        let runner = Runner { store: store.clone(), clock, metrics, perform }.run(stopped);
        let both = tokio::task::LocalSet::new();
        tokio::time::timeout(2 * MINUTE, both.run_until(async { tokio::join!(runner, all_are_retried) }))
            .await
            .unwrap();
        store.close().await.unwrap();
    }
}
