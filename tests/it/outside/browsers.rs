//! Sessions and caching in real browsers. tests/outside/sessions has the pages and the steps.

use std::process::Command;
use std::time::Duration;

use serde_json::json;
use wixgate::sim::Role;

use crate::harness::*;

/// Two browsers at once would only slow each other down.
static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// Starts the gateway on `localhost`, another site than 127.0.0.1, with two sites installed.
async fn serve(rig: &mut Rig, backend: &str, config: &str) -> (String, [String; 2]) {
    let port = free_port();
    let gateway = format!("http://localhost:{port}");
    rig.configure(&format!("[server]\npublic_url = '{gateway}'\nlisten = '127.0.0.1:{port}'\n[backend]\nurl = '{backend}'\n{config}"));
    rig.run().await;
    let sites = [(); 2].map(|()| rig.sim.new_site());
    sites.iter().for_each(|site| rig.sim.install_without_refresh_token(site));
    (gateway, sites)
}

async fn assert_takes_steps(engine: &str, sessions: bool, steps: u64) {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let mut runner =
        Program::start(Command::new("node").arg(format!("{ROOT}/tests/outside/sessions/run.js")));
    let config =
        format!("[session]\nenabled = {sessions}\n[[route]]\npath = '/:policy/admin'\naccess = 'admin'");
    let (gateway, sites) = serve(&mut rig, &runner.said("app ").await, &config).await;
    let sites = sites.map(|id| json!({"instance": rig.sim.signed_instance(&id, Role::Owner), "id": id}));
    let home = rig.directory.path().join("browser");
    std::fs::create_dir(&home).unwrap();
    let run = json!({"engine": engine, "home": home, "gateway": gateway, "wix": rig.sim.url(), "sessions": sessions, "sites": sites});
    let report = rig
        .http
        .post(runner.said("control ").await)
        .json(&run)
        .timeout(Duration::from_secs(900))
        .fetch()
        .await
        .json();
    assert!(report == json!({"failures": [], "steps": steps}), "{steps} steps were to pass: {report:#}");
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn chromium_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("chromium", true, 370).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Firefox"]
async fn firefox_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("firefox", true, 370).await;
}

#[tokio::test]
#[ignore = "needs Node.js, WebKitGTK and xvfb"]
async fn webkit_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("webkit", true, 398).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn without_sessions_chromiums_cache_keeps_two_sites_apart() {
    assert_takes_steps("chromium", false, 10).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and examples/nextjs built"]
async fn an_unchanged_nextjs_app_stays_signed_in_and_hydrates() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let mut next = Command::new("node");
    next.args(["node_modules/next/dist/bin/next", "start", "--hostname", "127.0.0.1", "--port", "0"]);
    next.current_dir(format!("{ROOT}/examples/nextjs"))
        .env("NEXT_TELEMETRY_DISABLED", "1")
        .env("WIX_API", rig.sim.url());
    let mut next = Program::start(&mut next);
    let (gateway, sites) = serve(&mut rig, &next.url().await, "[session]\nenabled = true").await;
    let mut browser = Command::new("node");
    browser.arg(format!("{ROOT}/tests/outside/nextjs.js")).arg(rig.sim.url());
    for site in &sites {
        browser.arg(site).arg(format!("{gateway}{}", rig.signed("/start", site, Role::Owner)));
    }
    let output = tokio::task::spawn_blocking(move || browser.output().unwrap()).await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
