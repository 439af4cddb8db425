//! A thread that dies or hangs, a file that cannot be read, and a disk that stalls a stop.

use std::process::Command;

use rustix::process::Signal;

use super::NO_JOBS;
use super::stalls::{Injection, inject};
use crate::harness::*;

const SHORT_DRAIN: &str = "[limits]\ndrain_timeout = '100ms'\n";

/// Starts the gateway with an app that says when it is told to stop.
async fn start_with_app(toml: &str) -> Rig {
    let mut rig = Rig::stopped(Store::Sled, &format!("{NO_JOBS}[backend]\nurl =\n{SHORT_DRAIN}{toml}")).await;
    let app = "trap 'echo got-term >&2; exit' TERM; echo app-is-up >&2; sleep 150 & wait";
    let mut command = Command::new(Process::BINARY);
    command.args(["run", "--", "sh", "-c", app]).current_dir(rig.directory.path());
    rig.adopt(Process::serve_by(&mut command).await);
    rig.process().logged("app-is-up").await;
    rig
}

/// The id of the gateway's first thread of this name, if it has one.
fn thread(rig: &mut Rig, name: &str) -> Option<u32> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", rig.process().id())).unwrap();
    let named = threads.map(Result::unwrap).filter(|thread| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm.trim() == name)
    });
    named.map(|thread| thread.file_name().to_str().unwrap().parse().unwrap()).min()
}

/// The calls in which an async runtime waits. It panics if they fail.
const WAITS: &str = "/^epoll_p?wait";

#[tokio::test]
#[ignore = "needs strace"]
async fn when_every_fsync_stalls_sigterm_stops_the_app_and_ends_in_a_failure() {
    let mut rig = start_with_app("").await;
    let site = rig.install().await;
    let stall = Injection::start(rig.process().id(), "fsync,fdatasync", "delay_enter=150s", &["-f"]).await;
    rig.process().signal(Signal::TERM);
    rig.process().logged("draining").await;
    rig.process().signal(Signal::TERM);
    rig.process().logged("error: the store was not closed").await;
    assert!(rig.process().log().split_once("error: the store").unwrap().0.contains("got-term"));
    drop(stall);
    assert_eq!(rig.process().exit_code().await, Some(1));
    rig.command(&["installs", "list"]).await.expect(0).says(&site);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_thread_that_dies_stops_the_app_and_the_gateway() {
    for name in ["control", "worker-1"] {
        let mut rig = start_with_app("[server]\nshutdown_delay = '1h'").await;
        let _fault = Injection::start(thread(&mut rig, name).unwrap(), WAITS, "error=EBADF", &[]).await;
        assert_eq!(rig.process().exit_code().await, Some(1));
        rig.process().logged("has died, so the gateway stops").await;
        rig.process().logged("got-term").await;
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_thread_that_hangs_stops_the_app_and_the_gateway() {
    let hang = async |name| {
        let mut rig = start_with_app("").await;
        let fault = Injection::start(thread(&mut rig, name).unwrap(), WAITS, "delay_enter=150s", &[]).await;
        rig.process().logged("has hung for 30 s, so the gateway stops").await;
        rig.process().logged("got-term").await;
        rig.process().logged("error: ").await;
        drop(fault);
        assert_eq!(rig.process().exit_code().await, Some(1));
    };
    tokio::join!(hang("control"), hang("worker-0"));
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_writer_that_dies_stops_the_gateway() {
    let mut rig = start_with_app("").await;
    let site = rig.install().await;
    // The standard library panics if a write claims more bytes than it was given.
    let _fault = inject(&mut rig, "write,pwrite64", "journal", "retval=1000000000").await;
    let _ = rig.internal("DELETE", &format!("/v1/installs/{site}")).send().await;
    assert_eq!(rig.process().exit_code().await, Some(1));
    rig.process().logged("the store's writer has died, so the gateway stops").await;
    rig.command(&["installs", "list"]).await.expect(0).says(&site);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_writer_that_hangs_fails_every_health_check_until_the_disk_answers() {
    let mut rig = Rig::start_binary(Store::Sled, NO_JOBS).await;
    let site = rig.install().await;
    let stall = inject(&mut rig, "fdatasync", "journal", "delay_enter=150s").await;
    rig.get(&rig.consent(&rig.sim.new_site()).await).await.expect(503);
    let all_answer = async |status| {
        let checks = [
            rig.internal("GET", "/healthz"),
            rig.internal("GET", "/readyz"),
            rig.request("GET", "/_wix/health"),
        ];
        for check in checks {
            eventually(async || check.try_clone().unwrap().fetch().await.status == status).await;
        }
    };
    all_answer(503).await;
    rig.token(&site).await;
    drop(stall);
    all_answer(200).await;
    rig.install().await;
}

/// Puts a named pipe in place of a file. A read of it waits for a writer, and none comes.
fn stall_reads(file: &std::path::Path) {
    let pipe = file.with_extension("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    std::fs::rename(pipe, file).unwrap();
}

#[tokio::test]
async fn a_config_that_is_slow_to_read_holds_up_no_connection_no_later_reload_and_no_stop() {
    let mut rig = Rig::start_binary(Store::Sled, "").await;
    stall_reads(&rig.config_file());
    rig.process().signal(Signal::HUP);
    eventually(async || thread(&mut rig, "files").is_some()).await;
    rig.install().await;
    rig.process().logged("the old config stays: its files were not read").await;

    std::fs::remove_file(rig.config_file()).unwrap();
    rig.configure("");
    rig.process().signal(Signal::HUP);
    rig.process().logged("reloaded the config").await;
    stall_reads(&rig.config_file());
    rig.process().signal(Signal::HUP);
    rig.stop().await;
}

#[tokio::test]
async fn a_certificate_that_is_slow_to_read_holds_up_no_connection() {
    let mut rig = Rig::stopped(Store::Sled, "[server.tls]\ncert = 'cert.pem'\nkey = 'key.pem'").await;
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let cert = rig.directory.path().join("cert.pem");
    let key = rig.directory.path().join("key.pem");
    std::fs::write(&cert, made.cert.pem()).unwrap();
    std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    rig.run_binary().await;
    stall_reads(&cert);
    // Opening the pipe for writing returns once the gateway has opened it for reading.
    let _writer = soon(tokio::task::spawn_blocking(|| std::fs::File::create(cert).unwrap())).await;
    soon(rig.internal("GET", "/healthz").fetch()).await.expect(200);
    rig.stop().await;
}
