//! Setting up the app's process. Running code between `fork` and `exec` would need `unsafe`. So the gateway
//! starts its own binary, which does the setting up and then replaces itself with the app.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use rustix::process::{self, Resource, Rlimit};
use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;

use crate::telemetry::log;

/// The launcher's arguments are this one, a [`Launcher`] in JSON, and the app's command.
const FLAG: &str = "--launch-app";

#[derive(Serialize, Deserialize)]
pub(super) struct Launcher {
    gateway: i32,
    /// The soft limit on open files. `None` is no limit.
    open_files: Option<u64>,
    logs_json: bool,
}

impl Launcher {
    /// Call this before the server raises the limit on open files. A program that uses `select` fails
    /// with more than 1024 of them, and one that closes every descriptor takes long over a million.
    pub(super) fn new(logs_json: bool) -> Self {
        let open_files = process::getrlimit(Resource::Nofile).current;
        Self { gateway: process::getpid().as_raw_pid(), open_files, logs_json }
    }

    /// The command that runs `app`, which is a program and its arguments, in a session of its own.
    pub(super) fn command(&self, app: &[OsString]) -> Command {
        // There may be no /proc to ask, or the file may have been replaced since this process started.
        let own_file = std::env::current_exe().ok().filter(|file| file.exists());
        let binary = own_file.map(OsString::from).or_else(|| std::env::args_os().next());
        let mut command = Command::new(binary.unwrap_or_default());
        command.arg(FLAG).arg(serde_json::json!(self).to_string()).args(app);
        command
    }

    fn set_up(&self) -> io::Result<()> {
        process::setsid()?;
        let limits = process::getrlimit(Resource::Nofile);
        // A sandbox may refuse this call or the next, and the app can run without them.
        let _ = process::setrlimit(Resource::Nofile, Rlimit { current: self.open_files, ..limits });
        #[cfg(target_os = "linux")]
        let _ = process::set_parent_process_death_signal(Some(process::Signal::KILL));
        match process::getppid().is_some_and(|parent| parent.as_raw_pid() == self.gateway) {
            true => Ok(()),
            false => Err(io::Error::other("the gateway has ended")),
        }
    }
}

/// Returns `None` if this process is not a launcher. Otherwise it returns only if the app cannot be run.
pub(crate) fn run_if_asked() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == FLAG)?;
    let launcher: Launcher = serde_json::from_str(arguments.next()?.to_str()?).ok()?;
    let program = arguments.next()?;
    let error = launcher.set_up().err().unwrap_or_else(|| Command::new(&program).args(arguments).exec());

    let _ = log::start(LevelFilter::ERROR, launcher.logs_json);
    tracing::error!("cannot run {program:?}: {error}");
    log::flush();
    // These are a shell's statuses for the same two failures.
    Some(ExitCode::from(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }))
}
