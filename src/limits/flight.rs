//! Single flight: callers who want the same thing at the same time share one piece of work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;

type InFlight<K, V> = Arc<Mutex<HashMap<K, watch::Receiver<Option<V>>>>>;

/// The work runs as a task of its own, so it outlives any caller who gives up.
pub(crate) struct Flights<K, V> {
    runtime: Handle,
    in_flight: InFlight<K, V>,
}

/// A claim on a flight's result. Dropping it does not stop the work.
pub(crate) struct Ticket<V>(watch::Receiver<Option<V>>);

impl<K, V> Flights<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Flights run on the runtime that makes this call.
    pub(crate) fn new() -> Self {
        Self { runtime: Handle::current(), in_flight: Arc::default() }
    }

    /// Joins the flight for `key`, or starts `work` if there is none.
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

    /// Waits for the flights that are under way now.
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

/// Takes a flight off the list however it ends.
struct Listing<K: Eq + Hash, V> {
    key: K,
    in_flight: InFlight<K, V>,
}

impl<K: Eq + Hash, V> Drop for Listing<K, V> {
    fn drop(&mut self) {
        self.in_flight.lock().remove(&self.key);
    }
}
