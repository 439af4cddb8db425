//! Tokens and the store over time: expiry, outages, crashes, keys and replicas.

mod backups;
mod certificates;
mod crashes;
mod damage;
mod database;
mod database_urls;
mod failing_disk;
mod failover;
mod files;
mod fleet;
mod foreign;
mod format;
mod full_disk;
mod interrupts;
mod keys;
mod mixed_faults;
mod model;
mod power_cut;
mod replicas;
mod rolling;
mod stalls;
mod startup;
mod supervision;
mod sweep;
mod tokens;

const HOOK: &str = "[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'none'\n";
/// With no job in the background, each call to Wix is the test's own doing.
const NO_JOBS: &str = "[install]\nfinish = 'manual'\n";
/// For a test that installs as fast as it can.
const NO_LIMITS: &str = "[limits]\nwix_per_client = 'off'\nwix_overall = 'off'\n";
const OTHER_KEY: &str = "YW5vdGhlciBrZXkgZm9yIHdpeGdhdGUncyB0ZXN0cyE=";
