//! Finding and deleting what the store holds of one site besides its installation: jobs, webhooks and
//! receipts. No table is indexed by site, so each is read in full.

use super::{
    DUE, Due, EVENTS, FAILED, JOBS, Job, PAGE, RECEIPTS, RETRIES, Receipt, Store, StoreError, Table, Verdict,
    Work,
};
use crate::types::id::InstanceId;

/// A page of webhooks holds their bodies, so it is kept small.
pub(crate) const JOBS_AT_ONCE: usize = PAGE / 10;

#[derive(Default)]
pub(crate) struct Erased {
    /// Queued and failed webhooks.
    pub webhooks: u64,
    /// Jobs and webhooks that no key opens. Whose they are is not known, so they are kept.
    pub unreadable: u64,
}

impl Store {
    /// Deletes a site's jobs and webhooks, and takes its id out of the receipts. An attempt that is under way
    /// cannot bring a job back, because its outcome is written only if the job is unchanged.
    pub(crate) async fn erase_work_of(&self, id: InstanceId) -> Result<Erased, StoreError> {
        let mut erased = Erased::default();
        // A webhook that fails meanwhile moves from the queue to the failed ones, so those come later.
        for table in [JOBS, EVENTS, FAILED] {
            self.erase_jobs(table, id, &mut erased).await?;
        }
        self.erase_index_entries(id).await?;
        self.erase_receipts(id).await?;
        Ok(erased)
    }

    /// Writes the embedded store's files again, without what was deleted. Returns false under PostgreSQL,
    /// which reclaims space by itself.
    pub(crate) async fn compact(&self) -> Result<bool, StoreError> {
        self.engine.compact().await
    }

    async fn erase_jobs(
        &self,
        table: Table<Job>,
        id: InstanceId,
        erased: &mut Erased,
    ) -> Result<(), StoreError> {
        let mut page = self.page(table, &[], JOBS_AT_ONCE).await?;
        while let Some((last, _)) = page.last() {
            let mut change = self.change();
            for (name, read) in &page {
                let owner = match read.readable().map(|job| &job.work) {
                    Some(Work::Confirm(pending)) => pending.claimed,
                    Some(work) => work.instance(),
                    None => {
                        erased.unreadable += 1;
                        None
                    }
                };
                if owner == Some(id) {
                    change.delete(table, name).delete(RETRIES, name);
                    erased.webhooks += u64::from(table.tag != JOBS.tag);
                }
            }
            change.commit_unless_empty().await?;
            page = self.page(table, last, JOBS_AT_ONCE).await?;
        }
        Ok(())
    }

    /// An entry's key holds the instance id, and can outlast its job.
    async fn erase_index_entries(&self, id: InstanceId) -> Result<(), StoreError> {
        let mut entries = self.scan(DUE.key(&[]), None, PAGE).await?;
        while let Some((last, _)) = entries.last() {
            let mut change = self.change();
            for due in entries.iter().filter_map(|(key, _)| Due::from_bytes(key.name())) {
                if due.instance == Some(id) {
                    change.unschedule(&due);
                }
            }
            change.commit_unless_empty().await?;
            entries = self.scan(last.clone(), None, PAGE).await?;
        }
        Ok(())
    }

    /// A receipt keeps an install's callback from being used again, so it stays, but names no site.
    async fn erase_receipts(&self, id: InstanceId) -> Result<(), StoreError> {
        let mut page = self.page(RECEIPTS, &[], PAGE).await?;
        while let Some((last, _)) = page.last() {
            let mut change = self.change();
            for (name, read) in &page {
                if let Some(receipt) = read.readable()
                    && let Verdict::Confirmed(owner, _) | Verdict::ConfirmedUndated(owner) = receipt.verdict
                    && owner == id
                {
                    change.put(RECEIPTS, name, &Receipt { until: receipt.until, verdict: Verdict::Mismatch });
                }
            }
            change.commit_unless_empty().await?;
            page = self.page(RECEIPTS, last, PAGE).await?;
        }
        Ok(())
    }
}
