//! Jobs' ids, and the index that lists jobs by when they fall due.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;
use uuid::Uuid;

use super::{
    Change, DUE, Durability, EVENTS, JOBS, Job, PAGE, RETRIES, Read, Retry, Store, StoreError, Table,
    Version, Work,
};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::{fingerprint, random};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct JobId(Uuid);

impl JobId {
    /// An id that depends only on `parts`, so that scheduling the same job twice leaves one job.
    pub(crate) fn named(parts: &[&[u8]]) -> Self {
        Self(Uuid::from_bytes(fingerprint(parts)))
    }

    /// A new id that sorts by time.
    pub(crate) fn at(now: Time) -> Self {
        Self(uuid::Builder::from_unix_timestamp_millis(now.as_millis(), &random()).into_uuid())
    }

    pub(crate) fn from_slice(bytes: &[u8]) -> Option<Self> {
        Uuid::from_slice(bytes).ok().map(Self)
    }

    pub(crate) fn as_bytes(&self) -> &[u8; 16] {
        self.0.as_bytes()
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for JobId {
    type Err = uuid::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Uuid::try_parse(text).map(Self)
    }
}

/// An entry of the index. It stays behind when its job is replaced, so the runner checks it against
/// the job's own `due`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Due {
    pub at: Time,
    pub id: JobId,
    pub is_event: bool,
    pub instance: Option<InstanceId>,
}

impl Due {
    pub(crate) fn of(id: JobId, job: &Job) -> Self {
        Self {
            at: job.due,
            id,
            is_event: matches!(job.work, Work::Deliver(_)),
            instance: job.work.instance(),
        }
    }

    pub(crate) fn table(&self) -> Table<Job> {
        if self.is_event { EVENTS } else { JOBS }
    }

    /// `due (8) | job id (16) | the job's table (1) | instance id (16, if any)`
    pub(super) fn to_bytes(self) -> Vec<u8> {
        let instance = self.instance.as_ref().map_or(&[][..], |id| id.as_bytes());
        [&self.at.as_millis().to_be_bytes()[..], self.id.as_bytes(), &[self.table().tag], instance].concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (at, rest) = bytes.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (table, instance) = rest.split_first()?;
        Some(Self {
            at: Time::from_millis(u64::from_be_bytes(*at)),
            id: JobId(Uuid::from_bytes(*id)),
            is_event: *table == EVENTS.tag,
            instance: InstanceId::from_slice(instance),
        })
    }
}

pub(crate) struct StoredJob {
    pub read: Read<Job>,
    retry_version: Version,
}

fn update(job: &mut Read<Job>, retry: &Read<Retry>) {
    if let (Ok(Some(job)), Some(retry)) = (&mut job.record, retry.readable()) {
        retry.apply_to(job);
    }
}

impl Store {
    /// Every job that is due, oldest first.
    pub(crate) async fn due(&self) -> Result<Vec<Due>, StoreError> {
        let end = DUE.key(&self.clock.now().as_millis().saturating_add(1).to_be_bytes());
        let mut after = DUE.key(&[]);
        let mut due = Vec::new();
        loop {
            let rows = self.scan(after, Some(end.clone()), 10 * PAGE).await?;
            due.extend(rows.iter().filter_map(|(key, _)| Due::from_bytes(key.name())));
            match rows.last() {
                Some((last, _)) if rows.len() == 10 * PAGE => after = last.clone(),
                _ => return Ok(due),
            }
        }
    }

    /// The job that an index entry names, as its latest attempt left it.
    pub(crate) async fn job(&self, due: &Due) -> Result<StoredJob, StoreError> {
        let keys = [due.table().key(due.id.as_bytes()), RETRIES.key(due.id.as_bytes())];
        let mut sealed = self.fetch(keys.to_vec()).await?.into_iter();
        let mut job = self.read(&keys[0], sealed.next().flatten());
        let retry: Read<Retry> = self.read(&keys[1], sealed.next().flatten());
        update(&mut job, &retry);
        Ok(StoredJob { read: job, retry_version: retry.version })
    }

    /// Like [`Self::page`], with each job as its latest attempt left it.
    pub(crate) async fn page_of_jobs(
        &self,
        table: Table<Job>,
        after: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Read<Job>)>, StoreError> {
        let mut page = self.page(table, after, limit).await?;
        let keys: Vec<_> = page.iter().map(|(name, _)| RETRIES.key(name)).collect();
        let retries = self.fetch(keys.clone()).await?;
        for (((_, job), key), sealed) in page.iter_mut().zip(&keys).zip(retries) {
            update(job, &self.read(key, sealed));
        }
        Ok(page)
    }

    /// Receives each job that this process schedules.
    pub(crate) fn scheduled(&self) -> broadcast::Receiver<Due> {
        self.scheduled.subscribe()
    }

    /// Drops an index entry whose job is gone, or due at another time.
    pub(crate) async fn drop_stale(&self, due: &Due, job: &StoredJob) -> Result<(), StoreError> {
        self.if_unchanged(due, job).delete(DUE, &due.to_bytes()).commit(Durability::Lazy).await.map(drop)
    }

    /// A change that is written only if the job has been neither replaced nor attempted since it was read.
    pub(crate) fn if_unchanged(&self, due: &Due, job: &StoredJob) -> Change<'_> {
        let mut change = self.change();
        change.expect(due.table(), due.id.as_bytes(), &job.read.version);
        change.expect(RETRIES, due.id.as_bytes(), &job.retry_version);
        change
    }

    /// Lists every job in the index again. After a loss, a job may have been saved without its entry.
    pub(super) async fn reindex_jobs(&self) -> Result<(), StoreError> {
        for table in [JOBS, EVENTS] {
            let mut after = Vec::new();
            loop {
                let page = self.page_of_jobs(table, &after, PAGE).await?;
                let mut change = self.change();
                let Some((last, _)) = page.last() else { break };
                after.clone_from(last);
                page.iter()
                    .filter_map(|(name, read)| Some(Due::of(JobId::from_slice(name)?, read.readable()?)))
                    .for_each(|due| change.index_job(due));
                change.commit_bulk().await?;
            }
        }
        Ok(())
    }

    /// Moves an index entry, and leaves its job as it is.
    pub(crate) async fn postpone(&self, due: &Due, until: Time) -> Result<(), StoreError> {
        let mut change = self.change();
        change.delete(DUE, &due.to_bytes()).index_job(Due { at: until, ..*due });
        change.commit(Durability::Lazy).await.map(drop)
    }
}
