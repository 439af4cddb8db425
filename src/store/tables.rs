//! The tables of the stored format, and the kind of record that each holds.

use std::marker::PhantomData;

use super::key::Key;
use super::records::{Expiring, Install, Job, Receipt, TokenState};

/// By instance id.
pub(crate) const INSTALLS: Table<Install> = Table::new(1);
/// By instance id. Apart from the installations, because these are rewritten every few minutes.
pub(crate) const TOKENS: Table<TokenState> = Table::new(2);
/// Everything to do but webhooks, by job id.
pub(crate) const JOBS: Table<Job> = Table::new(3);
/// Webhooks to deliver, by job id, oldest first.
pub(crate) const EVENTS: Table<Job> = Table::new(4);
/// Webhooks that used up their attempts.
pub(crate) const FAILED: Table<Job> = Table::new(5);
/// Webhooks that were queued, to tell duplicates by.
pub(crate) const SEEN: Table<Expiring> = Table::new(6);
/// Install callbacks whose code is spent.
pub(crate) const RECEIPTS: Table<Receipt> = Table::new(7);
pub(super) const LEASES: Table<Expiring> = Table::new(8);
/// The jobs in the order that they fall due. It has only keys, so it is the one table not sealed.
pub(super) const DUE: Table<()> = Table::new(9);
/// Small records of the gateway's own, by name. They never expire.
#[allow(dead_code)]
pub(crate) const SETTINGS: Table<serde_json::Value> = Table::new(10);

pub(super) fn table_name(tag: u8) -> &'static str {
    let names = [
        "", "installs", "tokens", "jobs", "events", "failed", "seen", "receipts", "leases", "due", "settings",
    ];
    names.get(usize::from(tag)).copied().unwrap_or_default()
}

#[derive(Debug)]
pub(crate) struct Table<R> {
    pub(super) tag: u8,
    record: PhantomData<fn() -> R>,
}

impl<R> Table<R> {
    const fn new(tag: u8) -> Self {
        Self { tag, record: PhantomData }
    }

    pub(super) fn key(self, name: &[u8]) -> Key {
        Key::new(self.tag, name)
    }
}

impl<R> Clone for Table<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Table<R> {}
