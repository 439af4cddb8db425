//! Running the app as the gateway's child process.
//!
//! Reserve a [`Port`], start the gateway, then call [`Child::start`]. The child leads a process group
//! of its own. So Ctrl-C in a terminal reaches only the gateway, which drains before it stops the app,
//! and stopping reaches whatever a wrapper such as `npm` has started.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::net::TcpSocket;
use tokio::signal::unix::{self, SignalKind};

use crate::config::StoreKey;

/// How long the app has to exit after it is told to, before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// No signal tells of a process group that has become empty, so it is looked at this often.
const GROUP_POLL: Duration = Duration::from_millis(10);
/// The child inherits no variable whose name starts with one of these.
const GATEWAY_SECRETS: [&str; 5] = [
    "WIXGATE_STORE_",
    "WIXGATE_APP_SECRET",
    "WIXGATE_APP_PREVIOUS_SECRETS",
    "WIXGATE_INTERNAL_KEYS",
    "WIXGATE_INTERNAL_AUTH_KEYS",
];

/// A loopback port for the child. It stays bound until the child starts, so that nothing else takes it.
pub(crate) struct Port {
    number: u16,
    _socket: TcpSocket,
}

impl Port {
    /// Reserves port `number`, or any free port if that is 0.
    pub(crate) fn reserve(number: u16) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // The connections of an earlier run may still be closing on a port that the config names.
        socket.set_reuseaddr(number != 0)?;
        socket.bind((Ipv4Addr::LOCALHOST, number).into())?;
        Ok(Self { number: socket.local_addr()?.port(), _socket: socket })
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }
}

/// The running app. Dropping this kills its process group.
///
/// It collects the exit of every child of this process, as a container's first process must. So the
/// process can have only one `Child` at a time, and must not wait for other children itself.
pub(crate) struct Child {
    /// The child's process id, which is also the id of its group.
    pid: Pid,
    any_child_exited: unix::Signal,
    /// The status as a shell reports it: the exit code, or 128 plus the number of the fatal signal.
    status: Option<u8>,
    group_is_empty: bool,
}

impl Child {
    /// Runs `command`, which is a program and its arguments. The child inherits the environment, without
    /// the gateway's secrets and without any variable that holds one of `store_keys`. It also gets
    /// `PORT` and `variables`.
    pub(crate) fn start(
        command: &[OsString],
        port: Port,
        variables: &[(&str, String)],
        store_keys: &[StoreKey],
    ) -> io::Result<Self> {
        let (program, arguments) = command.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let mut command = Command::new(program);
        command.args(arguments).process_group(0);
        for (name, value) in std::env::vars_os() {
            if is_secret(&name, &value, store_keys) {
                command.env_remove(name);
            }
        }
        command.env("PORT", port.number.to_string()).envs(variables.iter().cloned());
        // A process outside the terminal's foreground group is suspended if it reads from the terminal.
        if io::stdin().is_terminal() {
            command.stdin(Stdio::null());
        }
        become_supervisor();
        let any_child_exited = unix::signal(SignalKind::child())?;
        drop(port);
        let pid = Pid::from_child(&command.spawn()?);
        Ok(Self { pid, any_child_exited, status: None, group_is_empty: false })
    }

    pub(crate) fn id(&self) -> i32 {
        self.pid.as_raw_pid()
    }

    /// Waits for the child to exit, and returns its status. It is safe to cancel and to call again.
    pub(crate) async fn exited(&mut self) -> u8 {
        loop {
            self.collect_exits();
            if let Some(status) = self.status {
                return status;
            }
            self.any_child_exited.recv().await;
        }
    }

    /// Sends a signal to the child alone. A server with workers passes it on as it sees fit.
    pub(crate) fn signal(&self, signal: Signal) {
        if self.status.is_none() {
            let _ = process::kill_process(self.pid, signal);
        }
    }

    /// Sends `signal` to the whole process group and waits for it to exit. Kills it if that takes too long.
    pub(crate) async fn stop(mut self, signal: Signal) {
        for signal in [signal, Signal::KILL] {
            let _ = process::kill_process_group(self.pid, signal);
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
            let _ = process::kill_process_group(self.pid, Signal::KILL);
        }
    }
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
/// through `/proc`. A sandbox may refuse either, and the app can run without them.
fn become_supervisor() {
    #[cfg(target_os = "linux")]
    {
        let _ = process::set_child_subreaper(Some(process::getpid()));
        let _ = process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable);
    }
}
