//! The token cache and the stores: that no installation is lost, and no wrong or stale token is given.
