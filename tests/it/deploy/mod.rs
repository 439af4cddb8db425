//! Running where the app already runs: as its parent, with no file, and behind other proxies.

mod acme;
mod acme_waits;
mod balancers;
mod certificates;
mod child;
mod environment;
mod forward_proxy;
mod portable;
mod prefix;

use std::process::Command;

use tokio::net::TcpStream;

use crate::harness::*;

/// `wixgate run` in the rig's directory, for a test to add arguments and variables to.
fn run_command(rig: &Rig) -> Command {
    let mut command = Command::new(Process::BINARY);
    command.arg("run").current_dir(rig.directory.path());
    command
}

async fn until_listening(port: u16) {
    eventually(async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
}

fn write(rig: &Rig, name: &str, contents: impl AsRef<[u8]>) {
    std::fs::write(rig.directory.path().join(name), contents).unwrap();
}
