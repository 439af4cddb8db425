//! A disk that stops answering, or fails. strace holds up the system calls on one file for longer than
//! any test waits, or makes them return an error.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use wixgate::sim::Endpoint;

use super::NO_JOBS;
use crate::harness::*;

/// Stalls every `call` that the running gateway makes on `file`, until the result is dropped.
async fn stall(rig: &mut Rig, call: &str, file: &str) -> Injection {
    inject(rig, call, file, "delay_enter=150s").await
}

/// `fault` is in the syntax of strace's `inject`.
pub(super) async fn inject(rig: &mut Rig, call: &str, file: &str, fault: &str) -> Injection {
    let file = rig.store_path(file).display().to_string();
    let gateway = rig.process().id();
    Injection::start(gateway, call, fault, &["-f", "-P", &file]).await
}

pub(super) struct Injection {
    traced: u32,
    _strace: Program,
}

impl Injection {
    /// `traced` is one thread, unless `-f` is among the `options`.
    pub(super) async fn start(traced: u32, call: &str, fault: &str, options: &[&str]) -> Self {
        let mut strace = Command::new("strace");
        strace.args(["-e", &format!("trace={call}"), "-e", &format!("inject={call}:{fault}")]);
        let mut program = Program::start(strace.args(options).args(["-p", &traced.to_string()]));
        program.said("attached").await;
        Self { traced, _strace: program }
    }
}

impl Drop for Injection {
    fn drop(&mut self) {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.traced)).unwrap_or_default();
        let tracer = status.lines().find_map(|line| line.strip_prefix("TracerPid:")?.trim().parse().ok());
        tracer.and_then(Pid::from_raw).map(|tracer| kill_process(tracer, Signal::KILL));
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_commit_that_stalls_gets_503_and_takes_effect_when_the_disk_answers() {
    let mut rig = Rig::start_binary(Store::Sled, NO_JOBS).await;
    let site = rig.install().await;
    let other = rig.install().await;
    rig.token(&site).await;
    let stall = stall(&mut rig, "fdatasync", "journal").await;
    rig.sim.uninstall(&site);
    soon(rig.internal("DELETE", &format!("/v1/installs/{site}")).fetch())
        .await
        .refused(503, "store_unavailable");
    rig.token(&other).await;
    let late = rig.sim.new_site();
    let callback = rig.consent(&late).await;
    soon(rig.get(&callback)).await.refused(503, "store_unavailable");
    assert_eq!(rig.sim.calls_for(Endpoint::CodeExchange, &late), 0);

    drop(stall);
    // The removal has landed, so the token in memory is dropped too.
    eventually(async || rig.open(&site).await.status == 403).await;
    eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
    rig.get(&callback).await.expect(302);
    rig.command(&["store", "verify"]).await.expect(0).says("2 installations");
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_token_that_cannot_be_read_in_time_comes_from_wix() {
    let mut rig = Rig::start(&format!("{NO_JOBS}[store]\ncache_size = '1MiB'")).await;
    let sites = rig.import(100).await;
    for site in &sites {
        rig.token(site).await;
    }
    rig.stop().await;
    rig.run_binary().await;
    let _stall = stall(&mut rig, "pread64", "tokens/db").await;
    for site in &sites {
        soon(rig.token(site)).await;
    }
    assert!(rig.sim.calls(Endpoint::RefreshGrant) > 150);
    assert_eq!(rig.metric("wixgate_store_up").await, 1.0);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn an_installation_that_cannot_be_read_in_time_gets_503_and_those_in_memory_are_served() {
    let mut rig = Rig::stopped(Store::Sled, &format!("{NO_JOBS}[store]\ncache_size = '1MiB'")).await;
    let mut sites = rig.import(3000).await;
    // The start reads them in this order, so the first have left sled's cache.
    sites.sort();
    rig.run_binary().await;
    let warm = sites.pop().unwrap();
    rig.token(&warm).await;
    let stall = stall(&mut rig, "pread64", "sled/db").await;
    let mut unread = sites.iter().step_by(20);
    let site = loop {
        let site = unread.next().expect("no read went to the disk");
        let reply = soon(rig.open(site)).await;
        if reply.status != 200 {
            reply.refused(503, "store_unavailable");
            break site;
        }
    };
    rig.token(&warm).await;
    drop(stall);
    eventually(async || rig.open(site).await.status == 200).await;
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_failed_fsync_of_either_copy_confirms_nothing_and_the_store_recovers_whole() {
    for (call, file) in [("fdatasync", "journal"), ("fsync", "sled/db")] {
        let mut rig = Rig::start_binary(Store::Sled, NO_JOBS).await;
        let site = rig.install().await;
        let other = rig.install().await;
        let fault = inject(&mut rig, call, file, "error=EIO:when=1").await;
        let removal = rig.internal("DELETE", &format!("/v1/installs/{site}")).fetch().await;
        removal.refused(503, "store_unavailable");
        eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
        drop(fault);
        rig.install().await;
        rig.token(&other).await;
        // The journal comes first, so a write that failed only in sled has taken effect.
        let expected = if file == "journal" { "3 installations" } else { "2 installations" };
        rig.command(&["store", "verify"]).await.expect(0).says(expected);
    }
}
