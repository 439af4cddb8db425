//! The tables of the stored format, and the kind of record that each holds.
//!
//! To add a table, give it the next tag and a line in [`ALL`]. If backups are to hold it, also give it
//! a case in `backup::Record`. Once a format is released, a new table needs a new version of the
//! embedded format. PostgreSQL needs one only if an older replica could not safely ignore the table.

use super::key::Key;
use super::records::{Expiring, Install, Job, Receipt, Retry, Site, TokenState};
use crate::types::clock::Time;

/// Installations, by instance id.
pub(crate) const INSTALLS: Table<Install> = Table::new(1);
/// Access tokens, by instance id. They have their own table because they change every few minutes.
pub(crate) const TOKENS: Table<TokenState> = Table::new(2);
/// Every unfinished job other than the delivery of a webhook, by job id.
pub(crate) const JOBS: Table<Job> = Table::new(3);
/// Webhooks to deliver, by job id, oldest first.
pub(crate) const EVENTS: Table<Job> = Table::new(4);
/// Webhooks that used up their attempts.
pub(crate) const FAILED: Table<Job> = Table::new(5);
/// One record for each webhook that was queued, so that a duplicate is recognised.
pub(crate) const SEEN: Table<Expiring> = Table { tag: 6, indexed_expiry: Some(|seen| seen.until) };
/// Install callbacks whose code has been exchanged.
pub(crate) const RECEIPTS: Table<Receipt> = Table::new(7);
/// Short-lived claims on a piece of work, so that only one replica does it.
pub(super) const LEASES: Table<Expiring> = Table::new(8);
/// An index of the jobs, in the order that they fall due.
pub(super) const DUE: Table<()> = Table::new(9);
/// Small records of the gateway's own, by name. They never expire.
pub(crate) const SETTINGS: Table<serde_json::Value> = Table::new(10);
/// An index of [`SEEN`], in the order that its records expire: `expiry (8) | the record's key`.
pub(super) const EXPIRIES: Table<()> = Table::new(11);
/// How the delivery of a queued webhook has gone so far, by job id. It has none before its first failure.
pub(crate) const RETRIES: Table<Retry> = Table::new(12);
/// What Wix last said of each installation's site and plan, by instance id. It is deleted with the installation.
pub(crate) const SITES: Table<Site> = Table::new(13);

/// Every table, with its name in messages.
const ALL: &[(u8, &str, StorageClass)] = &[
    (INSTALLS.tag, "installs", StorageClass::BackedUp),
    (TOKENS.tag, "tokens", StorageClass::Cached),
    (JOBS.tag, "jobs", StorageClass::BackedUp),
    (EVENTS.tag, "events", StorageClass::BackedUp),
    (FAILED.tag, "failed", StorageClass::BackedUp),
    (SEEN.tag, "seen", StorageClass::BackedUp),
    (RECEIPTS.tag, "receipts", StorageClass::BackedUp),
    (LEASES.tag, "leases", StorageClass::Cached),
    (DUE.tag, "due", StorageClass::Index),
    (SETTINGS.tag, "settings", StorageClass::BackedUp),
    (EXPIRIES.tag, "expiries", StorageClass::Index),
    (RETRIES.tag, "retries", StorageClass::Durable),
    (SITES.tag, "sites", StorageClass::Cached),
];

/// How carefully a table is kept.
#[derive(Clone, Copy, PartialEq)]
enum StorageClass {
    /// Sealed, in both copies of the embedded store, and in backups.
    BackedUp,
    /// Sealed, and in both copies.
    Durable,
    /// In both copies. It has only keys, and a restore makes it again.
    Index,
    /// Sealed, and only in the token database, because it can be had again.
    Cached,
}

/// The tables whose values are sealed.
pub(super) fn sealed_tables() -> impl Iterator<Item = u8> {
    ALL.iter().filter(|(.., class)| *class != StorageClass::Index).map(|(tag, ..)| *tag)
}

/// Whether the embedded store keeps a table in both of its copies.
pub(super) fn is_durable(tag: u8) -> bool {
    find(tag).is_some_and(|(.., class)| *class != StorageClass::Cached)
}

pub(super) fn is_backed_up(tag: u8) -> bool {
    find(tag).is_some_and(|(.., class)| *class == StorageClass::BackedUp)
}

pub(super) fn table_name(tag: u8) -> &'static str {
    find(tag).map_or("", |(_, name, _)| name)
}

fn find(tag: u8) -> Option<&'static (u8, &'static str, StorageClass)> {
    ALL.iter().find(|(listed, ..)| *listed == tag)
}

/// A table whose records are of type `R`.
#[derive(Debug)]
pub(crate) struct Table<R> {
    pub(super) tag: u8,
    /// When a record expires, for a table whose records are listed in [`EXPIRIES`].
    indexed_expiry: Option<fn(&R) -> Time>,
}

impl<R> Table<R> {
    const fn new(tag: u8) -> Self {
        Self { tag, indexed_expiry: None }
    }

    pub(super) fn key(self, name: &[u8]) -> Key {
        Key::new(self.tag, name)
    }

    /// The key of this record's entry in [`EXPIRIES`], if the table is indexed there.
    pub(super) fn expiry_key(self, name: &[u8], record: &R) -> Option<Key> {
        let expiry = self.indexed_expiry?(record).as_millis().to_be_bytes();
        Some(EXPIRIES.key(&[&expiry[..], &[self.tag], name].concat()))
    }
}

impl<R> Clone for Table<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Table<R> {}
