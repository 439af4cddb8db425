//! Restoring the records of a backup that an export does not have: the webhooks that were seen, the
//! receipts of install callbacks, and the gateway's settings.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::store::backup::NamedRecord;
use crate::store::{Change, RECEIPTS, SEEN, SETTINGS, Store, StoreError, Table};

/// Writes the records that the store lacks in one durable step, and returns how many that was. With
/// `overwrite`, a setting also replaces a stored one that differs.
pub(super) async fn named_records(
    store: &Store,
    records: &[NamedRecord],
    overwrite: bool,
    dry_run: bool,
) -> Result<u64, StoreError> {
    loop {
        let mut change = store.change();
        let mut written = 0;
        for record in records {
            written += match record {
                NamedRecord::Seen(name, seen) => put(store, &mut change, SEEN, name, seen, |_| false).await?,
                NamedRecord::Receipt(name, receipt) => {
                    put(store, &mut change, RECEIPTS, name, receipt, |_| false).await?
                }
                NamedRecord::Setting(name, value) => {
                    put(store, &mut change, SETTINGS, name, value, |stored| overwrite && stored != value)
                        .await?
                }
            };
        }
        if dry_run || change.commit_bulk().await? {
            return Ok(written);
        }
    }
}

/// Adds `record` to the change if none is stored, or if the stored one is to be replaced. Returns 1 if so.
async fn put<R: Serialize + DeserializeOwned>(
    store: &Store,
    change: &mut Change<'_>,
    table: Table<R>,
    name: &[u8],
    record: &R,
    replaces: impl Fn(&R) -> bool,
) -> Result<u64, StoreError> {
    let stored = store.get(table, name).await?;
    if !stored.readable().is_none_or(replaces) {
        return Ok(0);
    }
    change.expect(table, name, &stored.version).put(table, name, record);
    Ok(1)
}
