//! The app as the gateway's child.

mod addresses;
mod both;
mod processes;
mod terminal;

use std::cell::Cell;
use std::process::Command;

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpListener;
use wixgate::sim::Endpoint;

use super::run_command;
use crate::harness::*;
use crate::proxy::wire::{OK, Wire};

/// Keeps a shell alive and ready for signals. It ends by itself if a failed test leaves it behind.
const WAIT: &str = "echo app-is-up >&2; for i in $(seq 150); do sleep 1 & wait $!; done";

async fn without_backend(toml: &str) -> Rig {
    Rig::stopped(Store::Sled, &format!("[backend]\nurl =\n{toml}")).await
}

/// Starts the gateway with a shell script as its child, and returns the port that the child was given.
async fn start_shell(rig: &mut Rig, mut command: Command, script: &str) -> u16 {
    let script = format!("echo \"given-port $PORT\" >&2; {script}; {WAIT}");
    rig.adopt(Process::serve_by(command.args(["--", "sh", "-c", &script])).await);
    rig.process().logged("app-is-up").await;
    rig.process().logged("given-port").await.rsplit(' ').next().unwrap().parse().unwrap()
}

/// Plays the app. Each request must have `body`.
fn answer_ok(app: TcpListener, body: &'static str) {
    tokio::spawn(async move {
        loop {
            let mut connection = next_request(&app).await;
            assert_eq!(connection.message().await.1, body);
            connection.send(OK).await;
        }
    });
}

/// The next connection that has a request. The gateway's own probes send nothing.
async fn next_request(app: &TcpListener) -> Wire {
    loop {
        let mut connection = Wire::new(app.accept().await.unwrap().0);
        if connection.0.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
            return connection;
        }
    }
}

#[tokio::test]
async fn requests_and_readiness_wait_until_the_app_listens() {
    let mut rig = without_backend("connect_timeout = '100ms'\ntimeout = '5m'").await;
    let command = run_command(&rig);
    let port = start_shell(&mut rig, command, "true").await;
    let held = tokio::spawn(rig.request("POST", "/early").body("hi").send());
    assert_eq!(rig.get("/_wix/health").await.expect(503).json()["status"], "starting");
    rig.internal("GET", "/readyz").fetch().await.expect(503);
    rig.internal("GET", "/healthz").fetch().await.expect(200);
    // Meanwhile, a request to a backend that is merely down fails.
    let down = Rig::start("[backend]\nurl = 'unix:/nobody/listens'\nconnect_timeout = '500ms'").await;
    down.get("/").await.refused(502, "backend_failed");
    assert!(!held.is_finished());

    answer_ok(TcpListener::bind(("127.0.0.1", port)).await.unwrap(), "hi");
    assert_eq!(held.await.unwrap().unwrap().status(), 200);
    rig.process().logged("the app is ready").await;
    rig.get("/_wix/health").await.expect(200);
    assert!(!rig.process().log().contains("every interface"));
    rig.stop().await;
}

#[tokio::test]
async fn a_request_that_outwaits_an_app_on_another_port_is_told_why() {
    let mut rig = without_backend("timeout = '100ms'").await;
    let command = run_command(&rig);
    start_shell(&mut rig, command, "true").await;
    assert!(rig.get("/").await.refused(502, "backend_failed").text().contains("the port in PORT"));
}

#[tokio::test]
async fn an_app_that_listens_on_every_interface_is_warned_of() {
    let mut rig = without_backend("").await;
    let command = run_command(&rig);
    let _app = TcpListener::bind(("0.0.0.0", start_shell(&mut rig, command, "true").await)).await.unwrap();
    rig.process().logged("the app listens on every interface").await;
    rig.stop().await;
}

#[tokio::test]
async fn the_child_gets_the_internal_api_and_never_the_stores_keys() {
    let named = free_port();
    let toml = format!("[backend]\nurl = 'http://localhost:{named}'\n[store]\nkeys = ['${{ANY_NAME}}']");
    let mut rig = Rig::stopped(Store::Sled, &toml).await;
    let mut command = run_command(&rig);
    command.env("ANY_NAME", STORE_KEY).env("WIXGATE_APP_SECRET", "the-app-secret").env("OWN", "kept");
    assert_eq!(start_shell(&mut rig, command, "env > variables").await, named);

    let variables = std::fs::read_to_string(rig.directory.path().join("variables")).unwrap();
    let value =
        |name: &str| variables.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap();
    assert!(!variables.contains(STORE_KEY) && !variables.contains("the-app-secret"));
    assert_eq!(value("OWN"), "kept");
    let list = rig.http.get(format!("{}/v1/installs", value("WIXGATE_INTERNAL_URL")));
    let list = list.header("x-wixgate-key", value("WIXGATE_INTERNAL_KEY"));
    list.try_clone().unwrap().fetch().await.expect(200);
    rig.process().signal(Signal::HUP);
    rig.process().logged("reloaded the config").await;
    list.fetch().await.expect(200);
    rig.stop().await;
}

#[tokio::test]
async fn the_gateway_exits_with_the_status_of_an_app_that_dies() {
    let rig = without_backend("[server]\nshutdown_delay = '1h'").await;
    for (script, status) in [("exit 7", 7), ("kill -KILL $$", 137), ("sleep 150 & exit 0", 0)] {
        // The command's output ends only once every process of the app has gone.
        rig.command(&["run", "--", "sh", "-c", script]).await.expect(status).says("the app has exited");
    }
    rig.command(&["run", "--", "./no-such-program"]).await.expect(127).says("cannot run");
    rig.command(&["run", "--", "./config.toml"]).await.expect(126).says("cannot run");
}

#[tokio::test]
async fn signals_are_passed_on_and_the_whole_group_stops_after_the_drain() {
    let mut rig = without_backend("").await;
    let traps = "trap 'echo got-usr1 >&2' USR1; trap 'echo got-term >&2; exit' TERM; sleep 150 & true";
    let command = run_command(&rig);
    let app = TcpListener::bind(("127.0.0.1", start_shell(&mut rig, command, traps).await)).await.unwrap();
    rig.process().signal(Signal::USR1);
    rig.process().logged("got-usr1").await;

    let in_flight = tokio::spawn(rig.request("GET", "/").send());
    let mut connection = next_request(&app).await;
    rig.process().signal(Signal::TERM);
    rig.process().logged("draining").await;
    assert!(!rig.process().log().contains("got-term"));
    connection.message().await;
    connection.send(OK).await;
    assert_eq!(in_flight.await.unwrap().unwrap().status(), 200);
    // The log ends only once `sleep`, which holds it open, has gone too.
    assert_eq!(rig.process().exit_code().await, Some(0));
    assert!(rig.process().log().contains("got-term"));
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn the_apps_orphans_are_adopted_and_leave_no_zombies() {
    let mut rig = without_backend("").await;
    let command = run_command(&rig);
    start_shell(&mut rig, command, "(sleep 150 & echo \"orphan $!\" >&2)").await;
    let orphan: i32 = rig.process().logged("orphan").await.rsplit(' ').next().unwrap().parse().unwrap();
    let status = || std::fs::read_to_string(format!("/proc/{orphan}/status"));
    assert!(status().unwrap().contains(&format!("PPid:\t{}\n", rig.process().id())));
    rustix::process::kill_process(rustix::process::Pid::from_raw(orphan).unwrap(), Signal::KILL).unwrap();
    eventually(async || status().is_err()).await;
    rig.stop().await;
}

/// Eight clients keep calling until SIGTERM, and each has a request inside the app when the drain begins.
async fn assert_no_request_fails_across_sigterm(directory: &str, app: &[&str]) {
    if ran_with_only_loopback() {
        return;
    }
    let rig = without_backend("").await;
    let mut command = run_command(&rig);
    command
        .arg("--config")
        .arg(rig.config_file())
        .arg("--")
        .args(app)
        .current_dir(format!("{ROOT}/{directory}"));
    command.envs(rig.as_wix().await).env("npm_config_update_notifier", "false");
    let mut process = Process::serve_by(&mut command).await;
    let site = rig.import(1).await.remove(0);

    let gateway = process.public;
    let served = Cell::new(0);
    let is_withdrawn = Cell::new(false);
    let client = async || {
        while !is_withdrawn.get() {
            assert_eq!(rig.open_at(gateway, &site).await.expect(200).json()["instance"], site);
            served.set(served.get() + 1);
        }
    };
    let operator = async {
        eventually(async || served.get() >= 100).await;
        let slow_wix = rig.sim.on(Endpoint::Instance).hold();
        soon(slow_wix.wait_held(8)).await;
        process.signal(Signal::TERM);
        process.logged("draining").await;
        is_withdrawn.set(true);
        slow_wix.release();
    };
    tokio::join!(join_all((0..8).map(|_| client())), operator);
    assert_eq!(process.exit_code().await, Some(0));
    assert!(!process.log().contains("every interface") && !process.log().contains("killing it"));
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn no_request_to_express_fails_across_sigterm() {
    assert_no_request_fails_across_sigterm("examples/express", &["npm", "start"]).await;
}

#[tokio::test]
#[ignore = "needs gunicorn"]
async fn no_request_to_flask_fails_across_sigterm() {
    let gunicorn = format!("{ROOT}/tests/outside/.venv/bin/gunicorn");
    assert_no_request_fails_across_sigterm("examples/flask", &[&gunicorn, "--threads=8", "app:app"]).await;
}
