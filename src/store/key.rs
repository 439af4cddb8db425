//! The key that a record is stored under.

use crate::types::id::InstanceId;
use crate::types::secret::hex;

/// One byte that names the table, followed by the record's name in that table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Key(pub Vec<u8>);

impl Key {
    pub(super) fn new(table: u8, name: &[u8]) -> Self {
        Self([&[table], name].concat())
    }

    pub(super) fn table(&self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    pub(super) fn name(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    /// The name as a GUID if it is as long as one, and otherwise in hexadecimal.
    pub(super) fn printable_name(&self) -> String {
        InstanceId::from_slice(self.name()).map_or_else(|| hex(self.name()), |id| id.to_string())
    }
}
