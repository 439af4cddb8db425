//! The real binary, as a server or for one command.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::sync::watch;

use super::{eventually, soon};

/// `wixgate run`. It is killed when dropped.
pub struct Process {
    child: Child,
    log: watch::Receiver<String>,
    pub public: SocketAddr,
    pub internal: Option<SocketAddr>,
}

impl Process {
    pub const BINARY: &str = match option_env!("TEST_BINARY") {
        Some(release) => release,
        None => env!("CARGO_BIN_EXE_wixgate"),
    };

    pub async fn serve(config: &Path) -> Self {
        Self::serve_by(Command::new(Self::BINARY).arg("run").arg("--config").arg(config)).await
    }

    /// Returns once the log says where it listens.
    pub async fn serve_by(command: &mut Command) -> Self {
        Self::try_serve_by(command).await.unwrap_or_else(|log| panic!("it ended without listening:\n{log}"))
    }

    /// Like [`Self::serve_by`]. The error is the log of a gateway that did not start.
    pub async fn try_serve_by(command: &mut Command) -> Result<Self, String> {
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let (writer, log) = watch::channel(String::new());
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .for_each(|line| writer.send_modify(|log| *log += &(line + "\n")))
        });
        let mut process = Self { child, log, public: ([0; 4], 0).into(), internal: None };
        if soon(process.log.wait_for(|log| log.contains("listening"))).await.is_err() {
            return Err(process.log());
        }
        let line = process.logged("listening").await.replace("\":\"", "=");
        let address = |name| line.split_once(name)?.1.split([' ', '"']).next()?.parse().ok();
        (process.public, process.internal) = (address("public=").unwrap(), address("internal="));
        Ok(process)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.borrow().clone()
    }

    /// Waits for the first line that holds `text`.
    pub async fn logged(&mut self, text: &str) -> String {
        let found = soon(self.log.wait_for(|log| log.contains(text))).await.is_ok();
        let log = self.log();
        assert!(found, "it ended without logging {text:?}:\n{log}");
        log.lines().find(|line| line.contains(text)).unwrap().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// SIGTERM, then the exit code.
    pub async fn terminate(&mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.exit_code().await
    }

    /// Waits for the exit, and for the whole log.
    pub async fn exit_code(&mut self) -> Option<i32> {
        let _ = soon(self.log.wait_for(|_| false)).await;
        eventually(async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap().code()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the gateway's log:\n{}", self.log());
        }
    }
}

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    /// Asserts that either stream holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "no {text:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {self:#?}"))
    }
}

/// On another thread, because the simulator runs on the test's.
pub(super) async fn run(
    directory: &Path,
    arguments: &[&str],
    variables: &[(&str, &str)],
    input: &[u8],
) -> Output {
    let mut command = Command::new(Process::BINARY);
    for name in ["HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy", "PORT"] {
        command.env_remove(name);
    }
    command
        .args(arguments)
        .envs(variables.iter().copied())
        .current_dir(directory)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let input = input.to_vec();
    let run = move || {
        let mut child = command.spawn().unwrap();
        // A command may fail before it reads.
        let _ = child.stdin.take().unwrap().write_all(&input);
        child.wait_with_output().unwrap()
    };
    let output = soon(tokio::task::spawn_blocking(run)).await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Output { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}
