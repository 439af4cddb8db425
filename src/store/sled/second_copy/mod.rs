//! The second copy of every durable record, in a format of our own. It is the authority when the two
//! copies differ.

pub(super) mod checkpoint;
pub(super) mod journal;
