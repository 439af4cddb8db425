//! Starting an app under both commands that take one.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

pub const BOTH: [&str; 2] = ["run", "dev --port 0"];

/// A folder with a config, in which a shell finds `wixgate` and the tests' Python.
pub struct Folder(pub Rig);

impl Folder {
    pub async fn new(toml: &str) -> Self {
        Self(Rig::stopped(Store::Sled, toml).await)
    }

    /// Requests wait for the app for longer than a test does.
    pub async fn without_backend() -> Self {
        Self::new("[backend]\nurl =\ntimeout = '1h'").await
    }

    pub fn write(&self, name: &str, contents: &str) {
        crate::deploy::write(&self.0, name, contents);
    }

    pub fn shell(&self, line: &str) -> Program {
        let binaries = std::path::Path::new(Process::BINARY).parent().unwrap().display();
        let path = format!("{binaries}:{ROOT}/tests/outside/.venv/bin:{}", std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.args(["-c", line]).current_dir(self.0.directory.path()).env("PATH", path);
        Program::start_with_input(command.env("npm_config_update_notifier", "false"))
    }

    /// An interactive bash on a pseudo-terminal, which closes when the program is killed.
    pub fn terminal(&self) -> Program {
        self.shell("SHELL=/bin/sh HISTFILE= TERM=dumb exec script -qfc 'exec bash --norc' /dev/null")
    }

    /// Runs `wixgate MODE -- sh app.sh`.
    pub fn start(&self, mode: &str, script: &str) -> Program {
        self.write("app.sh", script);
        self.shell(&format!("exec wixgate {mode} -- sh app.sh"))
    }

    pub fn get(&self, gateway: &str) -> tokio::task::JoinHandle<Reply> {
        let request = self.0.http.get(gateway);
        tokio::spawn(async { soon(request.fetch()).await })
    }
}

/// The gateway's URL, which each command prints in its own way.
pub async fn url(program: &mut Program, mode: &str) -> String {
    let line = program.said(if mode == "run" { "public=127.0.0.1:" } else { "  http://localhost:" }).await;
    format!("http://127.0.0.1:{}/", line.split(|c: char| !c.is_ascii_digit()).next().unwrap())
}

/// The process whose id follows `label` in the output.
pub async fn process(program: &mut Program, label: &str) -> Pid {
    Pid::from_raw(program.said(label).await.trim().parse().unwrap()).unwrap()
}

pub fn signal(process: Pid, signal: Signal) {
    kill_process(process, signal).unwrap();
}

/// The first letter of a process's state, or `None` once it has ended.
pub fn state(process: Pid) -> Option<char> {
    let ps = Command::new("ps").args(["-o", "stat=", "-p", &process.as_raw_pid().to_string()]).output();
    String::from_utf8(ps.unwrap().stdout).unwrap().trim().chars().next().filter(|state| *state != 'Z')
}

pub async fn ended(process: Pid) {
    eventually(async || state(process).is_none()).await;
}
