//! A rolling deploy: the new process starts before the old one has ended.

use std::process::Command;

use rustix::process::Signal;

use super::NO_JOBS;
use crate::harness::*;

fn start_successor(rig: &Rig, arguments: &[&str]) -> Program {
    Program::start(Command::new(Process::BINARY).arg("run").args(arguments).current_dir(rig.directory.path()))
}

#[tokio::test]
async fn the_new_process_waits_for_the_port_and_the_store_and_serves_who_connected_meanwhile() {
    let toml =
        format!("{NO_JOBS}[server]\nlisten = '127.0.0.1:{}'\n[limits]\ndrain_timeout = '5m'", free_port());
    let mut rig = Rig::start_binary(Store::Sled, &toml).await;
    let site = rig.install().await;
    let mut new = start_successor(&rig, &[]);
    new.said("(`server.listen`) is in use; waiting up to 310 s").await;

    rig.backend.set_rule(|_| None);
    let in_flight = tokio::spawn(rig.request("GET", "/").send());
    rig.backend.until(|seen| seen.len() == 1).await;
    rig.process().signal(Signal::TERM);
    new.said("the store is in use; waiting").await;
    let early = tokio::net::TcpStream::connect(rig.address()).await.unwrap();
    let mut early = crate::proxy::wire::Wire::new(early);
    early.send("GET /_wix/health HTTP/1.1\nHost: app.example.test\n\n").await;

    rig.backend.set_status(200);
    assert_eq!(in_flight.await.unwrap().unwrap().status(), 200);
    assert_eq!(rig.process().exit_code().await, Some(0));
    assert!(early.message().await.1.contains("ok"));
    rig.token(&site).await;
}

#[tokio::test]
async fn the_new_app_gets_the_port_of_the_old_one() {
    let port = free_port();
    let mut rig = Rig::start(&format!("[backend]\nurl = 'http://127.0.0.1:{port}'")).await;
    let old_app = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut new = start_successor(&rig, &["--", "sh", "-c", "echo given-port $PORT; exec sleep 150"]);
    new.said("the store is in use").await;
    rig.stop().await;
    new.said(&format!("the app's port {port} is in use")).await;
    drop(old_app);
    assert_eq!(new.said("given-port ").await, port.to_string());
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn express_is_replaced_along_with_its_gateway() {
    if ran_with_only_loopback() {
        return;
    }
    let listen = format!("[server]\nlisten = '127.0.0.1:{}'", free_port());
    let toml = format!("{NO_JOBS}{listen}\n[backend]\nurl = 'http://127.0.0.1:{}'", free_port());
    let mut rig = Rig::stopped(Store::Sled, &toml).await;
    let mut command = Command::new(Process::BINARY);
    command.arg("run").arg("--config").arg(rig.config_file()).args(["--", "npm", "start"]);
    command.current_dir(format!("{ROOT}/examples/express")).envs(rig.as_wix().await);
    command.env("npm_config_update_notifier", "false");
    rig.adopt(Process::serve_by(&mut command).await);
    let site = rig.install().await;
    rig.open(&site).await.expect(200);

    let mut new = Program::start(&mut command);
    new.said("is in use; waiting").await;
    assert_eq!(rig.process().terminate().await, Some(0));
    new.said("started the app").await;
    assert_eq!(rig.open(&site).await.expect(200).json()["instance"], site);
}
