//! Single flight: callers who want the same thing at the same time share one piece of work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

type InFlight<K, V> = Arc<Mutex<HashMap<K, watch::Receiver<Option<V>>>>>;

/// The work that is under way, by key. Each piece runs as a task of its own, so it outlives any caller who gives up.
pub(crate) struct Flights<K, V> {
    runtime: Handle,
    in_flight: InFlight<K, V>,
}

/// The result of work that may still be running. Dropping this does not stop the work.
pub(crate) struct Ticket<V>(watch::Receiver<Option<V>>);

impl<K, V> Flights<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The work will run on the runtime that makes this call.
    pub(crate) fn new() -> Self {
        Self { runtime: Handle::current(), in_flight: Arc::default() }
    }

    /// Joins the work under way for `key`, or starts `work` if there is none.
    pub(crate) fn join<F>(&self, key: K, work: impl FnOnce() -> F) -> Ticket<V>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let mut in_flight = self.in_flight.lock();
        if let Some(result) = in_flight.get(&key) {
            return Ticket(result.clone());
        }
        let (sender, result) = watch::channel(None);
        in_flight.insert(key.clone(), result.clone());
        drop(in_flight);

        let listing = Listing { key, in_flight: self.in_flight.clone() };
        let work = work();
        self.runtime.spawn(async move {
            let value = work.await;
            drop(listing);
            sender.send_replace(Some(value));
        });
        Ticket(result)
    }

    pub(crate) fn get(&self, key: &K) -> Option<Ticket<V>> {
        self.in_flight.lock().get(key).cloned().map(Ticket)
    }

    /// Waits for all the work that is under way now.
    pub(crate) async fn landed(&self) {
        let tickets: Vec<_> = self.in_flight.lock().values().cloned().map(Ticket).collect();
        for ticket in tickets {
            ticket.wait().await;
        }
    }
}

impl<V: Clone> Ticket<V> {
    /// `None` if the work was cut short, which happens only at shutdown.
    pub(crate) async fn wait(mut self) -> Option<V> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// Removes a key from the map when its work ends, even by a panic.
struct Listing<K: Eq + Hash, V> {
    key: K,
    in_flight: InFlight<K, V>,
}

impl<K: Eq + Hash, V> Drop for Listing<K, V> {
    fn drop(&mut self) {
        self.in_flight.lock().remove(&self.key);
    }
}
