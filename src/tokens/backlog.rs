//! Tokens that are in use while their writes are under way, so that a slow disk holds up no request.
//! A write that is lost costs one call to Wix after a restart.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::id::InstanceId;
use crate::store::{Durability, INSTALLS, Store, TOKENS, TokenState, Version};

/// About 4 KiB each. Beyond it, new tokens wait for the disk.
const LONGEST: u32 = 20_000;

pub(super) struct Backlog {
    store: Arc<Store>,
    places: Arc<Semaphore>,
}

impl Backlog {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store, places: Semaphore::new(LONGEST as usize).into() }
    }

    /// Has `state` written unless the installation's record is no longer at `version`. False if the
    /// caller must write it and wait: replicas learn of each other's changes by that condition.
    pub(super) fn take(&self, id: InstanceId, version: &Version, state: &TokenState) -> bool {
        let place = self.places.clone().try_acquire_owned().ok();
        let Some(place) = place.filter(|_| self.store.is_up() && !self.store.is_shared()) else {
            return false;
        };
        let (store, version, state) = (self.store.clone(), version.clone(), state.clone());
        tokio::spawn(async move {
            let mut change = store.change();
            change.expect(INSTALLS, id.as_bytes(), &version).put(TOKENS, id.as_bytes(), &state);
            // A store that fails has logged why.
            let _ = change.commit(Durability::Lazy).await;
            drop(place);
        });
        true
    }

    /// Waits for the writes that are under way now.
    pub(super) async fn written(&self) {
        drop(self.places.acquire_many(LONGEST).await);
    }
}
