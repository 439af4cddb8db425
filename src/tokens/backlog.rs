//! Tokens that are in use while their writes are under way, so that a request need not wait for a slow disk.
//! A write that is lost costs one call to Wix after a restart.

use std::sync::Arc;

use super::{PATIENCE, Tokens};
use crate::id::InstanceId;
use crate::store::{Durability, INSTALLS, TOKENS, TokenState, Version};

/// About 4 KiB each. Beyond it, new tokens wait for the disk.
const LONGEST: u64 = 20_000;

/// Counts of writes, which end in the order in which they began.
#[derive(Default)]
pub(super) struct Backlog {
    begun: u64,
    ended: u64,
}

impl Tokens {
    /// Has `state` written if the installation's record is still at `version`, and forgotten if not.
    /// False if the caller must write it and wait: replicas learn of each other's changes by that.
    pub(super) fn write_behind(
        self: &Arc<Self>,
        id: InstanceId,
        version: &Version,
        state: &TokenState,
    ) -> bool {
        let begin = |backlog: &mut Backlog| {
            let room = backlog.begun - backlog.ended < LONGEST;
            backlog.begun += u64::from(room);
            room
        };
        if !self.store.is_up() || self.store.is_shared() || !self.backlog.send_if_modified(begin) {
            return false;
        }
        let (tokens, version, state) = (self.clone(), version.clone(), state.clone());
        tokio::spawn(async move {
            let mut change = tokens.store.change();
            change.expect(INSTALLS, id.as_bytes(), &version).put(TOKENS, id.as_bytes(), &state);
            // A store that fails has logged why.
            if let Ok(false) = change.commit(Durability::Lazy).await {
                tokens.forget(id);
            }
            tokens.backlog.send_modify(|backlog| backlog.ended += 1);
        });
        true
    }

    /// Waits until the store has every token that has been given out, unless the disk has stalled.
    pub(crate) async fn written(&self) {
        let (mut backlog, begun) = (self.backlog.subscribe(), self.backlog.borrow().begun);
        let _ = tokio::time::timeout(PATIENCE, backlog.wait_for(|backlog| backlog.ended >= begun)).await;
    }
}
