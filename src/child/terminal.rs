//! The terminal that the gateway was started on, if there is one.

use std::fs::File;
use std::io;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::getpid;
use tokio::signal::unix::{self, SignalKind};

use super::ids::Ids;

/// How often the terminal is looked at. A process that the shell has disowned gets no signal when it closes.
const POLL: Duration = Duration::from_millis(250);
/// A SIGHUP this close to the loss of the terminal was caused by it. Terminals differ in which comes first.
const TOGETHER: Duration = Duration::from_secs(2);

/// Whether this process has a controlling terminal.
pub(super) fn is_open() -> bool {
    File::open("/dev/tty").is_ok()
}

/// Whether standard input is a terminal whose input is now for another job, as after `wixgate run &`.
pub(super) fn is_in_background() -> bool {
    let foreground = rustix::termios::tcgetpgrp(io::stdin()).ok();
    foreground.zip(Ids::of(getpid()).group).is_some_and(|(foreground, own)| foreground != own)
}

/// Whether a shell runs this process as a job, and so could resume it after Ctrl-Z.
pub(super) fn has_job_control() -> bool {
    let own = Ids::of(getpid());
    is_open() && own.group != own.session
}

/// The two meanings of SIGHUP.
#[derive(PartialEq)]
pub(super) enum HangUp {
    Reload,
    TerminalClosed,
}

pub(super) struct HangUps {
    signal: unix::Signal,
    last_signal: Option<Instant>,
    terminal: Terminal,
}

enum Terminal {
    /// There was none, or the gateway was started with `nohup` so as to outlive it.
    Unwatched,
    Open,
    LostAt(Instant),
}

impl HangUps {
    pub(super) fn new() -> io::Result<Self> {
        let terminal = if is_open() && !ignores_hang_ups() { Terminal::Open } else { Terminal::Unwatched };
        Ok(Self { signal: unix::signal(SignalKind::hangup())?, last_signal: None, terminal })
    }

    pub(super) async fn next(&mut self) -> HangUp {
        loop {
            let is_open_so_far = matches!(self.terminal, Terminal::Open);
            let is_signalled = tokio::select! {
                _ = self.signal.recv() => true,
                () = tokio::time::sleep(POLL), if is_open_so_far => false,
            };
            let now = Instant::now();
            if is_signalled {
                self.last_signal = Some(now);
            }
            if is_open_so_far && !is_open() {
                self.terminal = Terminal::LostAt(now);
            }
            if let (Terminal::LostAt(lost), Some(signalled)) = (&self.terminal, self.last_signal)
                && now - signalled.min(*lost) < TOGETHER
            {
                return HangUp::TerminalClosed;
            }
            if is_signalled {
                return HangUp::Reload;
            }
        }
    }
}

/// Whether SIGHUP is ignored, as under `nohup`. No safe call tells, but a child inherits that, and then
/// survives the signal. Ask before a handler is set.
fn ignores_hang_ups() -> bool {
    let status = Command::new("/bin/sh").args(["-c", "kill -s HUP $$"]).env_clear().status();
    status.is_ok_and(|status| status.success())
}
