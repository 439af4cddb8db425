//! Leases, by which replicas take turns at one piece of work. A holder that dies stops renewing,
//! and its lease runs out. With sled there is one process, and a lease is always granted.

use std::time::Duration;

use super::{Change, Durability, Expiring, LEASES, Store, StoreError};

const TERM: Duration = Duration::from_secs(6);
const RENEW_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Lease<'s> {
    store: &'s Store,
    /// `None` if there is nobody to take turns with.
    name: Option<[u8; 16]>,
}

impl Store {
    /// `None` if another replica holds the lease, or an expectation of `condition` no longer holds.
    pub(crate) async fn lease(
        &self,
        name: &[u8; 16],
        mut condition: Change<'_>,
    ) -> Result<Option<Lease<'_>>, StoreError> {
        if !self.is_shared() {
            return Ok(Some(self.no_lease()));
        }
        let (held, now) = (self.get(LEASES, name).await?, self.clock.now());
        if held.readable().is_some_and(|held| held.until > now) {
            return Ok(None);
        }
        condition.expect(LEASES, name, &held.version).put(LEASES, name, &Expiring { until: now + TERM });
        Ok(condition.commit(Durability::Lazy).await?.then_some(Lease { store: self, name: Some(*name) }))
    }

    /// For work that must go on while the store is down.
    pub(crate) fn no_lease(&self) -> Lease<'_> {
        Lease { store: self, name: None }
    }
}

impl Lease<'_> {
    /// Renews the lease for as long as `work` runs.
    pub(crate) async fn hold<T>(&self, work: impl Future<Output = T>) -> T {
        let Some(name) = &self.name else { return work.await };
        let renew = async {
            loop {
                tokio::time::sleep(RENEW_EVERY).await;
                let renewed = Expiring { until: self.store.clock.now() + TERM };
                // If this fails, the worst outcome is that the work is done twice.
                let _ = self.store.change().put(LEASES, name, &renewed).commit(Durability::Lazy).await;
            }
        };
        tokio::select! {
            value = work => value,
            never = renew => never,
        }
    }

    /// Commits the work's result and gives the lease up, in one step if the result stands.
    pub(crate) async fn finish(
        self,
        mut result: Change<'_>,
        durability: Durability,
    ) -> Result<bool, StoreError> {
        let Some(name) = &self.name else { return result.commit(durability).await };
        let committed = result.delete(LEASES, name).commit(durability).await?;
        if !committed {
            self.store.change().delete(LEASES, name).commit(Durability::Lazy).await?;
        }
        Ok(committed)
    }
}
