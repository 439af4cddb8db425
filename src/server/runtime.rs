//! Starting a thread that has an async runtime of its own.

use std::io;

/// Runs `main` on a new thread with a single-threaded runtime, whose tasks end with it.
pub(super) fn spawn_runtime(name: String, main: impl AsyncFnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        // Blocking threads read from sled and look up names. More of them would only contend.
        let mut builder = tokio::runtime::Builder::new_current_thread();
        match builder.enable_all().max_blocking_threads(4).build_local(Default::default()) {
            Ok(runtime) => runtime.block_on(main()),
            Err(error) => tracing::error!("cannot start a runtime: {error}"),
        }
    };
    std::thread::Builder::new().name(name).spawn(run).map(drop)
}
