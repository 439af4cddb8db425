//! The one thread that writes. It takes requests in the order that they were queued, which makes a
//! conditional batch simple, and lets the commits that arrive together share one write.

mod compaction;
pub(super) mod files;
mod group;
pub(super) mod space;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use self::files::StoreFiles;
use self::group::CommitGroup;
use crate::store::engine::{Batch, Durability, Invalidation};
use crate::store::error::StoreError;
use crate::store::manifest::Manifest;
use crate::store::sled::recovery::verification::Verification;
use crate::types::id::InstanceId;

/// Writes of access tokens gather for this long, and then reach the kernel together.
const FLUSH_DELAY: Duration = Duration::from_millis(50);
/// These two bound how long the first commit of a group waits for the last.
const MAX_GROUP_COMMITS: usize = 512;
const MAX_GROUP_BYTES: u64 = 1 << 20;

pub(crate) type Reply<T> = oneshot::Sender<Result<T, StoreError>>;

pub(crate) enum WriterRequest {
    Commit(Batch, Reply<bool>),
    EditManifest(Box<dyn FnOnce(&mut Manifest) + Send>, Reply<()>),
    BeginVerification(Reply<Verification>),
    Compact(Reply<()>),
    Close(Reply<()>),
}

pub(crate) fn start(files: StoreFiles) -> std::io::Result<(mpsc::Sender<WriterRequest>, JoinHandle<()>)> {
    let (requests, queue) = mpsc::channel();
    let writer = Writer { files, group: CommitGroup::default(), waiting: Vec::new(), unflushed_since: None };
    let thread = std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&queue))?;
    Ok((requests, thread))
}

struct Writer {
    files: StoreFiles,
    group: CommitGroup,
    waiting: Vec<WaitingCommit>,
    unflushed_since: Option<Instant>,
}

/// A commit in the current group. One whose expectation failed waits too, because what it saw may
/// not be on disk yet.
struct WaitingCommit {
    expectations_held: bool,
    durability: Durability,
    installations: Vec<InstanceId>,
    reply: Reply<bool>,
}

impl Writer {
    fn run(mut self, queue: &mpsc::Receiver<WriterRequest>) {
        let handles = self.files.handles.clone();
        let close_reply = loop {
            let first = match queue.recv_timeout(self.time_to_next_upkeep()) {
                Err(RecvTimeoutError::Disconnected) => break None,
                received => received.ok(),
            };
            if let Some(reply) =
                handles.writer_timer.time(|| self.serve(first.into_iter().chain(queue.try_iter())))
            {
                break Some(reply);
            }
        };
        let closed = self.files.close();
        close_reply.map(|reply| reply.send(closed));
    }

    fn time_to_next_upkeep(&self) -> Duration {
        match self.unflushed_since {
            Some(since) => FLUSH_DELAY.saturating_sub(since.elapsed()),
            None if self.files.is_compacting() => FLUSH_DELAY,
            None => Duration::MAX,
        }
    }

    /// Serves one group of requests. If one of them is to close the store, this returns its reply.
    fn serve(&mut self, requests: impl Iterator<Item = WriterRequest>) -> Option<Reply<()>> {
        // A caller who has stopped waiting needs no reply, so failed sends are ignored.
        for request in requests.take(MAX_GROUP_COMMITS) {
            if !matches!(request, WriterRequest::Commit(..)) {
                self.write_group();
            }
            match request {
                WriterRequest::Commit(batch, reply) => self.add_commit(batch, reply),
                WriterRequest::EditManifest(edit, reply) => drop(reply.send(self.files.edit_manifest(edit))),
                WriterRequest::BeginVerification(reply) => drop(reply.send(self.files.begin_verification())),
                WriterRequest::Compact(reply) => self.files.request_compaction(reply),
                WriterRequest::Close(reply) => return Some(reply),
            }
            if self.group.size > MAX_GROUP_BYTES {
                break;
            }
        }
        self.write_group();
        if self.unflushed_since.take_if(|since| since.elapsed() >= FLUSH_DELAY).is_some() {
            self.files.flush_tokens();
        }
        self.files.compact();
        None
    }

    fn add_commit(&mut self, batch: Batch, reply: Reply<bool>) {
        let durability = batch.durability;
        let installations = batch.changed_installations();
        match self
            .prepare_for(&batch)
            .and_then(|()| self.group.add(batch, |key| self.files.stored_version(key)))
        {
            Ok(expectations_held) => {
                self.waiting.push(WaitingCommit { expectations_held, durability, installations, reply })
            }
            Err(error) => drop(reply.send(Err(error))),
        }
    }

    fn prepare_for(&mut self, batch: &Batch) -> Result<(), StoreError> {
        self.files.check_space(batch.priority, self.group.size + group::size(batch))?;
        // Not within a group: its expectations were checked against the files as they are.
        if self.waiting.is_empty() {
            self.files.reopen_if_failed().map_err(|error| match error {
                StoreError::Invalid(cause) => StoreError::Unavailable(cause),
                other => other,
            })?;
        }
        let key = batch.sealed_with.to_hex();
        if !self.files.handles.manifest.lock().keys.contains(&key) {
            self.files.edit_manifest(|manifest| manifest.keys.push(key))?;
        }
        Ok(())
    }

    /// Writes the group, and answers each of its commits once that is as durable as it asked.
    fn write_group(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        self.unflushed_since.get_or_insert_with(Instant::now);
        let written = self.files.write(std::mem::take(&mut self.group));
        let (lazy, synced): (Vec<_>, Vec<_>) =
            self.waiting.drain(..).partition(|commit| commit.durability == Durability::Lazy);
        self.answer(lazy, written.as_ref().err());
        let result = written.and_then(|needs_sync| if needs_sync { self.files.sync() } else { Ok(()) });
        self.answer(synced, result.as_ref().err());
    }

    fn answer(&self, commits: Vec<WaitingCommit>, error: Option<&StoreError>) {
        for WaitingCommit { expectations_held, installations, reply, .. } in commits {
            let caller_left = reply.send(error.cloned().map_or(Ok(expectations_held), Err)).is_err();
            // The caller would have dropped these installations from the cache in memory.
            if caller_left && expectations_held && !installations.is_empty() {
                let _ = self.files.handles.invalidations.send(Invalidation::Changed(installations));
            }
        }
    }
}
