//! The app's processes.
//!
//! The child leads a session and a process group of its own. So Ctrl-C in a terminal reaches only the
//! gateway, which drains before it stops the app, and stopping reaches whatever a wrapper such as `npm` has
//! started. The app can still read the terminal, because job control applies only within a session.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command, Stdio};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::signal::unix::{self, SignalKind};

use super::{Port, terminal};
use crate::config::StoreKey;

/// How long the app has to exit after it is told to, before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// No signal tells of a process group that has been made or has become empty, so it is looked at this often.
const GROUP_POLL: Duration = Duration::from_millis(10);
/// The child inherits no variable whose name starts with one of these.
const GATEWAY_SECRETS: [&str; 5] = [
    "WIXGATE_STORE_",
    "WIXGATE_APP_SECRET",
    "WIXGATE_APP_PREVIOUS_SECRETS",
    "WIXGATE_INTERNAL_KEYS",
    "WIXGATE_INTERNAL_AUTH_KEYS",
];

/// The running app. Dropping this kills its process group.
///
/// It collects the exit of every child of this process, as a container's first process must. So the
/// process can have only one `Child` at a time, and must not wait for other children itself.
pub(super) struct Child {
    /// The child's process id, which is also the id of its group and its session.
    pid: Pid,
    any_child_exited: unix::Signal,
    /// The status as a shell reports it: the exit code, or 128 plus the number of the fatal signal.
    status: Option<u8>,
    group_is_empty: bool,
    watchdog: Option<ChildStdin>,
}

impl Child {
    /// Runs the launcher's `command`. The child inherits the environment, without the gateway's secrets
    /// and without any variable that holds one of `store_keys`. It also gets `PORT` and `variables`.
    pub(super) async fn start(
        mut command: Command,
        port: Port,
        variables: &[(String, String)],
        store_keys: &[StoreKey],
    ) -> io::Result<Self> {
        for (name, value) in std::env::vars_os() {
            if is_secret(&name, &value, store_keys) {
                command.env_remove(name);
            }
        }
        command.env("PORT", port.number().to_string()).envs(variables.iter().cloned());
        // The app would take what is typed for the shell.
        if terminal::is_in_background() {
            command.stdin(Stdio::null());
        }
        become_supervisor();
        let any_child_exited = unix::signal(SignalKind::child())?;
        drop(port);
        let pid = Pid::from_child(&command.spawn()?);
        let watchdog = start_watchdog(pid);
        let mut child = Self { pid, any_child_exited, status: None, group_is_empty: false, watchdog };
        // A signal for the group would be lost until the launcher has made it.
        while child.status.is_none() && process::test_kill_process_group(pid).is_err() {
            tokio::time::sleep(GROUP_POLL).await;
            child.collect_exits();
        }
        Ok(child)
    }

    pub(super) fn id(&self) -> Pid {
        self.pid
    }

    /// Waits for the child to exit, and returns its status. It is safe to cancel and to call again.
    pub(super) async fn exited(&mut self) -> u8 {
        loop {
            self.collect_exits();
            if let Some(status) = self.status {
                return status;
            }
            self.any_child_exited.recv().await;
        }
    }

    /// Sends a signal to the child alone. A server with workers passes it on as it sees fit.
    pub(super) fn signal(&self, signal: Signal) {
        if self.status.is_none() {
            let _ = process::kill_process(self.pid, signal);
        }
    }

    /// Sends a signal to the whole process group, as a terminal does.
    pub(super) fn signal_group(&self, signal: Signal) {
        let _ = process::kill_process_group(self.pid, signal);
    }

    /// Sends `signal` to the whole process group and waits for it to exit. Kills it if that takes too long.
    pub(super) async fn stop(mut self, signal: Signal) {
        for signal in [signal, Signal::KILL] {
            self.signal_group(signal);
            // A suspended process handles no signal.
            self.signal_group(Signal::CONT);
            if tokio::time::timeout(STOP_TIMEOUT, self.group_exited()).await.is_ok() {
                return;
            }
            tracing::warn!("the app has not exited after {} s; killing it", STOP_TIMEOUT.as_secs());
        }
    }

    async fn group_exited(&mut self) {
        loop {
            self.collect_exits();
            self.group_is_empty = process::test_kill_process_group(self.pid).is_err();
            if self.group_is_empty {
                return;
            }
            tokio::time::sleep(GROUP_POLL).await;
        }
    }

    /// Collects every child that has exited, adopted orphans included, so that none stays a zombie.
    fn collect_exits(&mut self) {
        while let Ok(Some((pid, status))) = process::wait(WaitOptions::NOHANG) {
            if pid == self.pid {
                let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
                self.status = Some(code.and_then(|code| u8::try_from(code).ok()).unwrap_or(1));
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.group_is_empty {
            self.signal_group(Signal::KILL);
        }
        if let Some(watchdog) = &mut self.watchdog {
            let _ = watchdog.write_all(b"\n");
        }
    }
}

/// Starts a shell that kills `group` if its input ends without a line, as it does when the gateway is
/// killed. Linux's own signal at a parent's death would end `npm`, but not the server that `npm` started.
/// An image with no shell needs none, since a container ends with its first process.
fn start_watchdog(group: Pid) -> Option<ChildStdin> {
    let script = format!("read -r line || kill -s KILL -- -{}", group.as_raw_pid());
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &script]).env_clear().process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()?.stdin
}

/// A store key is recognised by its value, because the config can take it from a variable of any name.
fn is_secret(name: &OsStr, value: &OsStr, store_keys: &[StoreKey]) -> bool {
    let name = name.to_string_lossy();
    let value = value.to_string_lossy();
    let mut spellings =
        store_keys.iter().flat_map(|key| [STANDARD_NO_PAD.encode(key.0), URL_SAFE_NO_PAD.encode(key.0)]);
    GATEWAY_SECRETS.iter().any(|prefix| name.starts_with(prefix)) || spellings.any(|key| value.contains(&key))
}

/// Adopts the app's orphans, and keeps the app from reading this process's environment and memory
/// through `/proc`. A sandbox may refuse either, and the app can run without them. Other systems have
/// no such `/proc`, and their first process collects the orphans.
fn become_supervisor() {
    #[cfg(target_os = "linux")]
    {
        let _ = process::set_child_subreaper(Some(process::getpid()));
        let _ = process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable);
    }
}
