//! Noticing that a task which the gateway needs has died, or that its thread is blocked.
//!
//! Each such task holds a [`Heartbeat`], and resets its counter every second. The thread that started the
//! server adds one to each counter every second. It does not read the clock, so a process that was suspended
//! does not look hung.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

pub(super) const PERIOD: Duration = Duration::from_secs(1);
const MOST_MISSED: u32 = 30;

/// The name of each task, and how many beats it has missed.
#[derive(Default)]
pub(super) struct Heartbeats(Mutex<Vec<(String, Weak<AtomicU32>)>>);

/// A task counts as dead once this is dropped.
pub(super) struct Heartbeat(Arc<AtomicU32>);

impl Heartbeats {
    /// `name` is the subject of a sentence in the log.
    pub(super) fn add(&self, name: impl Into<String>) -> Heartbeat {
        let missed = Arc::default();
        self.0.lock().push((name.into(), Arc::downgrade(&missed)));
        Heartbeat(missed)
    }

    /// Call this once every [`PERIOD`]. If a task has died or hangs, it says which.
    pub(super) fn tick(&self) -> Option<String> {
        self.0.lock().iter().find_map(|(name, missed)| match missed.upgrade() {
            None => Some(format!("{name} has died")),
            Some(missed) => (missed.fetch_add(1, Relaxed) >= MOST_MISSED)
                .then(|| format!("{name} has hung for {} s", (MOST_MISSED * PERIOD).as_secs())),
        })
    }
}

impl Heartbeat {
    fn beat(&self) {
        self.0.store(0, Relaxed);
    }

    /// Runs `task`, and beats for as long as its thread is responsive.
    pub(super) async fn during(self, task: impl Future<Output = ()>) {
        let keep_beating = async {
            loop {
                self.beat();
                tokio::time::sleep(PERIOD).await;
            }
        };
        tokio::select! {
            // A busy task would use up tokio's budget for each poll, and the beat's timer would never fire.
            biased;
            () = keep_beating => {}
            () = task => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_that_is_always_busy_still_beats() {
        let heartbeat = Heartbeats::default().add("the task");
        let missed = heartbeat.0.clone();
        let busy = async {
            for _beat in 0..2 {
                missed.store(1, Relaxed);
                let began = std::time::Instant::now();
                while missed.load(Relaxed) != 0 {
                    assert!(began.elapsed() < 120 * PERIOD, "it never beat");
                    tokio::task::coop::consume_budget().await;
                }
            }
        };
        heartbeat.during(busy).await;
    }

    #[test]
    fn a_task_hangs_once_it_has_missed_too_many_beats_in_a_row() {
        let heartbeats = Heartbeats::default();
        let heartbeat = heartbeats.add("the task");
        for _ in 0..2 {
            heartbeat.beat();
            assert_eq!((0..MOST_MISSED).find_map(|_| heartbeats.tick()), None);
        }
        assert_eq!(heartbeats.tick().unwrap(), "the task has hung for 30 s");
    }

    #[tokio::test]
    async fn a_task_that_panics_has_died() {
        let heartbeats = Heartbeats::default();
        let task = heartbeats.add("the task").during(async { panic!("the panic under test") });
        assert_eq!(heartbeats.tick(), None);
        tokio::spawn(task).await.unwrap_err();
        assert_eq!(heartbeats.tick().unwrap(), "the task has died");
    }
}
