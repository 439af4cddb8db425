//! The process's log, on standard error. Lines go to a bounded buffer that one thread writes out,
//! so a blocked pipe never stalls a request. Lines that do not fit are dropped and counted.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

/// The `tracing` target of access lines. `log.access` turns them on and off, whatever `log.level` is.
pub(super) const ACCESS: &str = "wixgate::access_log";
/// The buffer's size, which is enough for about 20,000 access lines.
const CAPACITY: usize = 4 << 20;
/// The pause between two writes. Lines gather meanwhile, so that a busy gateway makes few system calls.
const WRITE_INTERVAL: Duration = Duration::from_millis(20);

static BUFFER: Mutex<Buffer> = Mutex::new(Buffer { lines: Vec::new(), writing: false });
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
static LEVEL: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

struct Buffer {
    lines: Vec<u8>,
    writing: bool,
}

/// Starts logging. Later calls do nothing.
pub(crate) fn start(level: LevelFilter, json: bool) -> io::Result<()> {
    let (filter, handle) = reload::Layer::new(only_ours(level));
    if LEVEL.set(handle).is_err() {
        return Ok(());
    }
    std::thread::Builder::new().name("log".into()).spawn(write_out)?;
    let format = fmt::layer().with_target(false).with_writer(|| Sink);
    let format = if json { format.json().flatten_event(true).boxed() } else { format.boxed() };
    tracing::subscriber::set_global_default(Registry::default().with(filter).with(format))
        .map_err(io::Error::other)
}

pub(crate) fn set_level(level: LevelFilter) {
    if let Some(handle) = LEVEL.get() {
        // This fails only once the subscriber is gone.
        let _ = handle.reload(only_ours(level));
    }
}

/// Waits until the buffer has been written, for a second at most.
pub(crate) fn flush() {
    let busy = |buffer: &mut Buffer| buffer.writing || !buffer.lines.is_empty();
    EMPTIED.wait_while_for(&mut BUFFER.lock(), busy, Duration::from_secs(1));
}

pub(super) fn dropped() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

/// Adds one whole line to the buffer, or drops it if the buffer is full.
fn push(line: &[u8]) {
    let mut buffer = BUFFER.lock();
    if buffer.lines.len() + line.len() > CAPACITY {
        DROPPED.fetch_add(1, Ordering::Relaxed);
    } else {
        buffer.lines.extend_from_slice(line);
        FILLED.notify_one();
    }
}

/// Dependencies log headers and query parameters at their lower levels, so all their events are filtered out.
fn only_ours(level: LevelFilter) -> Targets {
    Targets::new().with_target(env!("CARGO_CRATE_NAME"), level).with_target(ACCESS, LevelFilter::INFO)
}

fn write_out() {
    let mut lines = Vec::new();
    loop {
        let mut buffer = BUFFER.lock();
        FILLED.wait_while(&mut buffer, |buffer| buffer.lines.is_empty());
        std::mem::swap(&mut buffer.lines, &mut lines);
        buffer.writing = true;
        drop(buffer);

        // There is nowhere to report that the log cannot be written.
        let _ = io::stderr().write_all(&lines);
        lines.clear();
        BUFFER.lock().writing = false;
        EMPTIED.notify_all();
        std::thread::sleep(WRITE_INTERVAL);
    }
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
