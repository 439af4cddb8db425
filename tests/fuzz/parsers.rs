//! libFuzzer on the target that `TARGET` names. `run` builds and starts it.
#![no_main]

use std::sync::LazyLock;

use wixgate::testing::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("TARGET names no target")
});

libfuzzer_sys::fuzz_target!(
    init: std::fs::write("corpus/seed", TARGET.seed).expect("writing the seed"),
    |bytes: &[u8]| (TARGET.run)(bytes)
);
