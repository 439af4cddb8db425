//! wixgate.
