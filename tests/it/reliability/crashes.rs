//! `kill -9`, the order of writes, and a disk that is full or stalled.

use std::cell::RefCell;
use std::process::Command;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use wixgate::sim::{Endpoint, Fault};

use super::files::rounds;
use super::{NO_JOBS, NO_LIMITS};
use crate::harness::*;

on_both_stores!(no_confirmed_install_is_lost_to_a_kill_at_any_moment);

/// Every start reads the whole store, so a long run takes a new store after this many kills.
const KILLS_PER_STORE: u64 = 200;

async fn no_confirmed_install_is_lost_to_a_kill_at_any_moment(store: Store) {
    let kills = rounds("WIXGATE_KILL_ROUNDS", 8);
    let mut random = fastrand::Rng::with_seed(9);
    for done in (0..kills).step_by(KILLS_PER_STORE as usize) {
        kill_during_installs(store, KILLS_PER_STORE.min(kills - done), &mut random).await;
    }
}

async fn kill_during_installs(store: Store, rounds: u64, random: &mut fastrand::Rng) {
    let mut rig = Rig::stopped(store, NO_LIMITS).await;
    let confirmed = RefCell::new(Vec::new());
    // A long run is much quicker with a release build.
    let binary = std::env::var("WIXGATE_BINARY").unwrap_or(Process::BINARY.into());
    let mut repairs = 0;
    for _ in 0..rounds {
        let mut gateway =
            Process::serve_by(Command::new(&binary).arg("run").arg("--config").arg(rig.config_file())).await;
        assert!(!gateway.log().contains("beyond repair"));
        repairs += gateway.log().matches("repaired the store").count();
        let base = format!("http://{}", gateway.public);
        let installers = (0..8).map(async |_| {
            while let Some(site) = install(&rig, &base).await {
                confirmed.borrow_mut().push(site);
            }
        });
        let calls = rig.sim.calls(Endpoint::Any) + random.u64(1..120);
        let pause = Duration::from_micros(random.u64(..3000));
        tokio::join!(join_all(installers), async {
            soon(rig.sim.wait_for_calls(Endpoint::Any, calls)).await;
            // So that the kill falls between the steps of a write too.
            std::thread::sleep(pause);
            gateway.kill();
        });
    }
    rig.sim.on(Endpoint::ClientCredentials).fail(Fault::Status(400));
    rig.advance(HOUR);
    rig.run().await;
    let confirmed = confirmed.take();
    for site in &confirmed {
        rig.token(site).await;
        soon(rig.sim.wait_finished(site)).await;
    }
    println!("{rounds} kills, {} confirmed installs, {repairs} repairs", confirmed.len());
    assert!(confirmed.len() as u64 >= rounds);
}

/// `None` if the gateway died first.
async fn install(rig: &Rig, base: &str) -> Option<String> {
    let site = rig.sim.new_site();
    let installer = rig.http.get(format!("{base}/_wix/install")).send().await.ok()?;
    let callback = rig.sim.consent(installer.headers()["location"].to_str().unwrap(), &site).unwrap();
    assert_eq!(rig.http.get(callback.replace(PUBLIC_URL, base)).send().await.ok()?.status(), 302);
    Some(site)
}

#[tokio::test]
#[ignore = "needs strace"]
async fn both_copies_are_synced_after_the_code_exchange_and_again_before_the_redirect() {
    let mut rig = Rig::stopped(Store::Sled, NO_JOBS).await;
    let trace = rig.directory.path().join("trace");
    let mut strace = Command::new("strace");
    strace.args(["-fy", "-s600", "-e", "trace=execve,fsync,fdatasync,write,writev,sendto", "-o"]).arg(&trace);
    rig.adopt(
        Process::serve_by(strace.args([Process::BINARY, "run", "--config"]).arg(rig.config_file())).await,
    );
    rig.install().await;
    let gateway = std::fs::read_to_string(&trace).unwrap().split(' ').next().unwrap().parse().unwrap();
    kill_process(Pid::from_raw(gateway).unwrap(), Signal::KILL).unwrap();
    rig.process().exit_code().await;

    let marks = [
        ("POST /oauth/access", "code"),
        ("/journal>", "sync journal"),
        ("/sled/db>", "sync sled"),
        ("token-info", "confirm"),
        ("close-window", "redirect"),
    ];
    let trace = std::fs::read_to_string(&trace).unwrap();
    let steps = trace.lines().filter_map(|line| Some(marks.iter().find(|(mark, _)| line.contains(mark))?.1));
    let mut steps: Vec<_> = steps.skip_while(|step| *step != "code").collect();
    // sled may add an fsync of its own, as when it trims its log.
    steps.dedup_by(|step, before| *step == "sync sled" && step == before);
    assert_eq!(
        steps,
        ["code", "sync journal", "sync sled", "confirm", "sync journal", "sync sled", "redirect"]
    );
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_stalled_write_holds_up_no_new_token_loses_none_and_costs_no_second_call() {
    let mut rig = Rig::stopped(Store::Sled, &format!("{NO_JOBS}[tokens]\ncache_entries = 100")).await;
    let sites = rig.import(150).await;
    // Every write begins by asking for the disk's free space.
    let mut strace = Command::new("strace");
    let trace = rig.directory.path().join("trace");
    strace.args(["-Df", "-e", "trace=fstatfs", "-e", "inject=fstatfs:delay_enter=150s", "-o"]).arg(&trace);
    rig.adopt(
        Process::serve_by(strace.args([Process::BINARY, "run", "--config"]).arg(rig.config_file())).await,
    );
    let mut tokens = Vec::new();
    for site in &sites {
        tokens.push(rig.token(site).await);
    }
    let assert_kept = async |rig: &Rig| {
        for (site, token) in sites.iter().zip(&tokens) {
            assert_eq!(rig.token(site).await, *token);
        }
    };
    // A third of them are neither in the cache nor on the disk.
    assert_kept(&rig).await;
    assert!(rig.record(&sites[0]).await["token_expires_at"].is_string());
    let traced = || std::fs::read_to_string(&trace).unwrap();
    eventually(async || traced().contains("fstatfs(")).await;
    assert!(!traced().contains(" = "), "the disk has not stalled: {}", traced());

    let status = format!("/proc/{}/status", rig.process().id());
    let tracer = || {
        let status = std::fs::read_to_string(&status).unwrap();
        let id = status.lines().find_map(|line| line.strip_prefix("TracerPid:")).unwrap();
        Pid::from_raw(id.trim().parse().unwrap())
    };
    kill_process(tracer().unwrap(), Signal::KILL).unwrap();
    // A tracer that is still dying can swallow the SIGTERM.
    eventually(async || tracer().is_none()).await;
    rig.restart().await;
    assert_kept(&rig).await;
    assert_eq!(rig.sim.calls(Endpoint::Any), 150);
}

#[tokio::test]
#[ignore = "needs unshare, for a small disk of its own"]
async fn a_full_disk_keeps_serving_and_refreshing_spends_no_code_and_recovers() {
    let mut rig = Rig::stopped(Store::Sled, &format!("{NO_JOBS}[store]\npath = 'disk/store'")).await;
    let script = "mkdir disk && mount -t tmpfs -o size=16m tmpfs disk && exec \"$0\" run";
    let mut unshare = Command::new("unshare");
    unshare.args(["-rm", "sh", "-c", script, Process::BINARY]).current_dir(rig.directory.path());
    rig.adopt(Process::serve_by(&mut unshare).await);
    let site = rig.install().await;
    let idle = rig.install().await;
    let filler = format!("/proc/{}/cwd/disk/filler", rig.process().id());
    assert_eq!(
        std::fs::write(&filler, vec![1; 16 << 20]).unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );

    let late = rig.sim.new_site();
    let callback = rig.consent(&late).await;
    rig.get(&callback).await.refused(503, "store_unavailable");
    assert_eq!(rig.sim.calls_for(Endpoint::CodeExchange, &late), 0);
    assert_eq!(rig.internal("GET", "/readyz").fetch().await.expect(200).json()["store"], "down");
    rig.token(&idle).await;
    rig.sim.revoke_access_tokens(&site);
    rig.internal("GET", "/wix/apps/v1/instance").header("x-wix-instance-id", &site).fetch().await.expect(200);

    std::fs::remove_file(&filler).unwrap();
    eventually(async || rig.metric("wixgate_store_up").await == 1.0).await;
    rig.get(&callback).await.expect(302);
    assert_eq!(rig.metric("wixgate_installations").await, 3.0);
}
