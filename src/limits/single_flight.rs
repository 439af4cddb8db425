//! Single flight: callers who want the same thing at the same time share one piece of work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

type InFlight<K, V> = Arc<Mutex<HashMap<K, watch::Receiver<Option<V>>>>>;

/// The work that is under way, by key. Each piece runs as a task of its own, so it outlives any caller who gives up.
pub(crate) struct SingleFlight<K, V> {
    runtime: Handle,
    in_flight: InFlight<K, V>,
}

/// The result of work that may still be running. Dropping this does not stop the work.
pub(crate) struct PendingResult<V>(watch::Receiver<Option<V>>);

impl<K, V> SingleFlight<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The work will run on the runtime that makes this call.
    pub(crate) fn new() -> Self {
        Self { runtime: Handle::current(), in_flight: Arc::default() }
    }

    /// Joins the work under way for `key`, or starts `work` if there is none.
    pub(crate) fn join<F>(&self, key: K, work: impl FnOnce() -> F) -> PendingResult<V>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let mut in_flight = self.in_flight.lock();
        if let Some(result) = in_flight.get(&key) {
            return PendingResult(result.clone());
        }
        let (sender, result) = watch::channel(None);
        in_flight.insert(key.clone(), result.clone());
        drop(in_flight);

        let remove_on_drop = RemoveOnDrop { key, in_flight: self.in_flight.clone() };
        let work = work();
        self.runtime.spawn(async move {
            let value = work.await;
            drop(remove_on_drop);
            sender.send_replace(Some(value));
        });
        PendingResult(result)
    }

    pub(crate) fn get(&self, key: &K) -> Option<PendingResult<V>> {
        self.in_flight.lock().get(key).cloned().map(PendingResult)
    }

    /// Waits for all the work that is under way now.
    pub(crate) async fn wait_for_all(&self) {
        let results: Vec<_> = self.in_flight.lock().values().cloned().map(PendingResult).collect();
        for result in results {
            result.wait().await;
        }
    }
}

impl<V: Clone> PendingResult<V> {
    /// `None` if the work was cut short, which happens only at shutdown.
    pub(crate) async fn wait(mut self) -> Option<V> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// Removes a key from the map when its work ends, even by a panic.
struct RemoveOnDrop<K: Eq + Hash, V> {
    key: K,
    in_flight: InFlight<K, V>,
}

impl<K: Eq + Hash, V> Drop for RemoveOnDrop<K, V> {
    fn drop(&mut self) {
        self.in_flight.lock().remove(&self.key);
    }
}
