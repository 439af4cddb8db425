//! Starting threads: one that has an async runtime of its own, or one that reads files.

use std::io;

/// Runs `main` on a new thread with a single-threaded runtime, whose tasks end with it.
pub(super) fn spawn_runtime(name: String, main: impl AsyncFnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        // Blocking threads only look up host names, so a few are enough.
        let mut builder = tokio::runtime::Builder::new_current_thread();
        match builder.enable_all().max_blocking_threads(4).build_local(Default::default()) {
            Ok(runtime) => runtime.block_on(main()),
            Err(error) => tracing::error!("cannot start a runtime: {error}"),
        }
    };
    std::thread::Builder::new().name(name).spawn(run).map(drop)
}

/// Runs `read` on a new thread, so that a disk that stalls holds up neither the caller's thread nor its
/// runtime's blocking threads, which look up Wix's address.
pub(super) async fn read_files<T: Send + 'static>(
    read: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (reply, result) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("files".into()).spawn(move || drop(reply.send(read())))?;
    result.await.map_err(|_| io::Error::other("reading the files panicked, which is a bug in wixgate"))
}
