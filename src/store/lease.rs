//! A lease is a claim on one piece of work, so that only one replica does it. A holder that dies stops
//! renewing its lease, which then expires.
//!
//! With sled there is only one process, so a lease is always granted.

use std::time::Duration;

use super::{Change, Durability, Expiring, LEASES, Store, StoreError};

const LEASE_DURATION: Duration = Duration::from_secs(6);
const RENEW_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Lease<'s> {
    store: &'s Store,
    /// `None` if no claim was stored, because there are no replicas or the store is down.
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
        let held = self.get(LEASES, name).await?;
        let now = self.clock.now();
        if held.readable().is_some_and(|held| held.until > now) {
            return Ok(None);
        }
        condition.expect(LEASES, name, &held.version).put(
            LEASES,
            name,
            &Expiring { until: now + LEASE_DURATION },
        );
        Ok(condition.commit(Durability::Lazy).await?.then_some(Lease { store: self, name: Some(*name) }))
    }

    /// A lease that claims nothing, for work that must go on while the store is down.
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
                let renewed = Expiring { until: self.store.clock.now() + LEASE_DURATION };
                // If this fails, the worst outcome is that the work is done twice.
                let _ = self.store.change().put(LEASES, name, &renewed).commit(Durability::Lazy).await;
            }
        };
        tokio::select! {
            value = work => value,
            never = renew => never,
        }
    }

    /// Commits the work's result and releases the lease. The lease is released even if an expectation
    /// of the result fails.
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
