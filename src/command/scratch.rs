//! Temporary files and folders that a command removes even if a signal ends it. They may hold refresh
//! tokens, or a copy of the store with its key.

use std::future::poll_fn;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::task::Poll;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::signal::unix::{Signal, SignalKind, signal};

const FATAL: [SignalKind; 4] =
    [SignalKind::hangup(), SignalKind::interrupt(), SignalKind::quit(), SignalKind::terminate()];
/// The command may add a file to a folder while that is being removed, which makes the removal fail.
const REMOVAL_ATTEMPTS: usize = 10;

static PATHS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// A folder in `TMPDIR`.
pub(super) fn directory() -> io::Result<TempDir> {
    let directory = tempfile::tempdir()?;
    remove_at_signal(directory.path())?;
    Ok(directory)
}

/// From now on a fatal signal removes `path`, and then ends the process with the status that a shell
/// would report. A thread of its own does that, because a command's thread blocks on its input and output.
pub(super) fn remove_at_signal(path: &Path) -> io::Result<()> {
    let mut paths = PATHS.lock();
    if paths.is_empty() {
        let (report, listening) = mpsc::channel();
        let run = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
            let waited = runtime.and_then(|runtime| {
                runtime.block_on(async {
                    let signals = listen()?;
                    let _ = report.send(Ok(()));
                    Ok(first_of(signals).await)
                })
            });
            match waited {
                Ok(kind) => remove_and_exit(kind),
                Err(error) => drop(report.send(Err(error))),
            }
        };
        std::thread::Builder::new().name("signals".into()).spawn(run)?;
        listening.recv().map_err(io::Error::other)??;
    }
    paths.push(path.into());
    Ok(())
}

/// A signal that was ignored when the process started, as under `nohup`, stays ignored.
fn listen() -> io::Result<Vec<(SignalKind, Signal)>> {
    let fatal = FATAL.into_iter().filter(|kind| !is_ignored(kind.as_raw_value()));
    fatal.map(|kind| Ok((kind, signal(kind)?))).collect()
}

fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    if let Some(mask) = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()) {
        return mask & (1 << (signal - 1)) != 0;
    }
    // Without `/proc`, a shell can tell: it inherits the ignored signals, and may not trap those.
    let script = format!("trap 'exit 1' {signal}; kill -{signal} $$; exit 0");
    Command::new("/bin/sh").args(["-c", &script]).env_clear().status().is_ok_and(|status| status.success())
}

async fn first_of(mut signals: Vec<(SignalKind, Signal)>) -> SignalKind {
    poll_fn(|cx| {
        let arrived =
            signals.iter_mut().find_map(|(kind, signal)| signal.poll_recv(cx).is_ready().then_some(*kind));
        arrived.map_or(Poll::Pending, Poll::Ready)
    })
    .await
}

fn remove_and_exit(kind: SignalKind) -> ! {
    for path in PATHS.lock().iter() {
        for _ in 0..REMOVAL_ATTEMPTS {
            let _ = std::fs::remove_file(path).or_else(|_| std::fs::remove_dir_all(path));
        }
    }
    std::process::exit(128 + kind.as_raw_value())
}
