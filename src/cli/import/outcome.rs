//! The last lines that `wixgate import` prints, whatever it read.

use crate::api::admin::Imported;
use crate::command::Outcome;
use crate::command::output::counted;
use crate::import::plan::MAX_LISTED;

/// Prints what was written. Each of `others` is a count, a noun and a remark, and is left out if the count is 0.
pub(super) fn print(total: &Imported, others: &[(u64, &str, &str)], dry_run: bool) -> Outcome {
    for id in total.kept.iter().take(MAX_LISTED) {
        note!("{id}: the store has a different refresh token, and keeps it");
    }
    let mut parts =
        vec![format!("{} added, {} updated, {} unchanged", total.added, total.updated, total.unchanged)];
    if !total.kept.is_empty() {
        parts.push(format!("{} kept with a different token (--overwrite replaces it)", total.kept.len()));
    }
    for (count, noun, remark) in others.iter().filter(|(count, ..)| *count > 0) {
        parts.push(format!("{} {remark}", counted(*count, noun)));
    }
    say!("{}: {}.", if dry_run { "Dry run, nothing written" } else { "Imported" }, parts.join(", "))
}
