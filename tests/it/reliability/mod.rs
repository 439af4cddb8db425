//! Tokens and the store over time: expiry, outages, crashes, keys and replicas.

mod certificates;
mod crashes;
mod database;
mod database_urls;
mod failover;
mod fleet;
mod format;
mod keys;
mod model;
mod replicas;
mod tokens;

const HOOK: &str = "[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'none'\n";
/// With no job in the background, each call to Wix is the test's own doing.
const NO_JOBS: &str = "[install]\nfinish = 'manual'\n";
const OTHER_KEY: &str = "YW5vdGhlciBrZXkgZm9yIHdpeGdhdGUncyB0ZXN0cyE=";
