//! Reading the files that `wixgate import` takes: CSV, JSON, JSON Lines and exports. Nothing here prints,
//! or writes to the store. Uses `api` for the form of a record, and what is below it.
//!
//! `read` finds a file's records. `plan` collects them in a `spool` file, and resolves repeated ids.

mod exported;
pub(crate) mod plan;
pub(crate) mod read;
mod spool;
#[cfg(test)]
mod tests;

pub(crate) use self::exported::{EXPORT_FORMAT, LabelledLine};
