//! An outside program that serves HTTP for the length of a test.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::watch;

use super::{eventually, soon};

/// The repository.
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Program {
    child: Child,
    output: watch::Receiver<String>,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        Self::spawn(command.stdin(Stdio::null()))
    }

    /// Like [`Self::start`], with an input for [`Self::type_in`].
    pub fn start_with_input(command: &mut Command) -> Self {
        Self::spawn(command.stdin(Stdio::piped()))
    }

    fn spawn(command: &mut Command) -> Self {
        let (pipe, inlet) = std::io::pipe().unwrap();
        let (writer, output) = watch::channel(String::new());
        command.stdout(inlet.try_clone().unwrap()).stderr(inlet);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        // The command's own ends of the pipe would hide the program's exit.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let lines = BufReader::new(pipe).lines().map_while(Result::ok);
        std::thread::spawn(move || lines.for_each(|line| writer.send_modify(|all| *all += &(line + "\n"))));
        Self { child, output }
    }

    pub fn gunicorn(directory: &str) -> Command {
        let mut command = Command::new(format!("{ROOT}/tests/outside/.venv/bin/gunicorn"));
        command.args(["--bind", "127.0.0.1:0"]).current_dir(format!("{ROOT}/{directory}"));
        command
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn type_in(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        eventually(async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap().code()
    }

    /// Waits until it has printed `text`, and returns the rest of that line.
    pub async fn said(&mut self, text: &str) -> String {
        let _ = soon(self.output.wait_for(|output| output.contains(text))).await;
        let output = self.output.borrow();
        let rest = output.split_once(text).unwrap_or_else(|| panic!("it never said {text:?}")).1;
        rest.lines().next().unwrap().to_owned()
    }

    pub fn has_said(&self, text: &str) -> bool {
        self.output.borrow().contains(text)
    }

    /// The first loopback URL that it prints.
    pub async fn url(&mut self) -> String {
        const BASE: &str = "http://127.0.0.1:";
        BASE.chars().chain(self.said(BASE).await.chars().take_while(char::is_ascii_digit)).collect()
    }
}

impl Drop for Program {
    /// gunicorn and nginx take their workers with them only if they are asked to go.
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(self.id(), Signal::INT);
        }
        // Where the tests run as a shell's background job, a program with no handler of its own ignores that signal.
        let deadline = Instant::now() + Duration::from_secs(10);
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the program's output:\n{}", *self.output.borrow());
        }
    }
}
