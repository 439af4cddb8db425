//! The store's own threads, for calls that block. tokio's blocking threads are not used, because
//! look-ups of Wix's address run there, and either kind of call could hold up the other.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::error::StoreError;

type Task = Box<dyn FnOnce() + Send>;

/// A fixed number of threads for short tasks. They end when the pool is dropped.
pub(super) struct ThreadPool {
    tasks: mpsc::Sender<Task>,
    timers: Vec<Arc<TaskTimer>>,
}

impl ThreadPool {
    pub(super) fn new(name: &str, size: usize) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel::<Task>();
        let queue = Arc::new(Mutex::new(queue));
        let mut timers = Vec::new();
        for _ in 0..size {
            let queue = queue.clone();
            let timer = Arc::new(TaskTimer::default());
            timers.push(timer.clone());
            let next_task = move || queue.lock().recv().ok();
            std::thread::Builder::new().name(name.into()).spawn(move || {
                while let Some(task) = next_task() {
                    timer.time(task);
                }
            })?;
        }
        Ok(Self { tasks, timers })
    }

    /// The task's result, or `None` if it is not there within `limit`. While every thread has been
    /// stuck for that long already, the answer is `None` at once.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        limit: Duration,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        if self.timers.iter().all(|timer| timer.exceeds(limit)) {
            return None;
        }
        let (reply, result) = oneshot::channel();
        let unless_abandoned = move || {
            if !reply.is_closed() {
                let _ = reply.send(task());
            }
        };
        self.tasks.send(Box::new(unless_abandoned)).ok()?;
        tokio::time::timeout(limit, result).await.ok()?.ok()
    }
}

/// Lets other threads see how long one thread has been at its current task.
#[derive(Default)]
pub(super) struct TaskTimer(Mutex<Option<Instant>>);

impl TaskTimer {
    pub(super) fn time<T>(&self, task: impl FnOnce() -> T) -> T {
        *self.0.lock() = Some(Instant::now());
        let result = task();
        *self.0.lock() = None;
        result
    }

    pub(super) fn exceeds(&self, limit: Duration) -> bool {
        self.0.lock().is_some_and(|started| started.elapsed() >= limit)
    }
}

/// Runs a long task on a new thread, with no time limit.
pub(super) async fn on_new_thread<T: Send + 'static>(
    task: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let (reply, result) = oneshot::channel();
    let thread = std::thread::Builder::new().name("store-task".into());
    thread.spawn(move || drop(reply.send(task()))).map_err(StoreError::unavailable)?;
    result.await.map_err(StoreError::unavailable)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_that_is_stuck_times_out_and_later_ones_never_run_until_it_ends() {
        let pool = ThreadPool::new("test", 1).unwrap();
        let (release, stuck) = mpsc::channel::<()>();
        let (ran, runs) = mpsc::channel();
        let short = Duration::from_millis(20);
        assert_eq!(pool.run(short, move || stuck.recv()).await, None);
        assert_eq!(pool.run(short, move || ran.send(())).await, None);
        drop(release);
        assert_eq!(pool.run(Duration::from_secs(600), || 7).await, Some(7));
        assert!(runs.try_recv().is_err());
    }
}
