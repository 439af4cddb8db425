//! Reading the files that `wixgate import` takes: CSV, JSON, JSON Lines and exports. Nothing here prints,
//! or writes to the store. Uses `api` for the form of a record, and what is below it.
//!
//! `read` finds a file's records. `plan` collects them in a `spool` file, and resolves repeated ids.
//! `verify` tries a sample of their tokens with Wix.

mod exported;
pub(crate) mod plan;
pub(crate) mod read;
mod spool;
#[cfg(test)]
mod tests;
pub(crate) mod verify;

pub(crate) use self::exported::{EXPORT_FORMAT, LabelledLine};
