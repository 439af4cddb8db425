//! Sessions and caching in real browsers. tests/outside/sessions has the pages and the steps.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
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
    let run = json!({"engine": engine, "gateway": gateway, "wix": rig.sim.url(), "sessions": sessions, "sites": sites});
    assert_passes(&rig, &mut runner, run, steps).await;
}

async fn assert_passes(rig: &Rig, runner: &mut Program, mut run: Value, steps: u64) {
    let home = rig.directory.path().join("browser");
    std::fs::create_dir(&home).unwrap();
    run["home"] = json!(home);
    let request = rig.http.post(runner.said("control ").await).json(&run);
    let report = request.timeout(Duration::from_secs(900)).fetch().await.json();
    assert!(report == json!({"failures": [], "steps": steps}), "{steps} steps were to pass: {report:#}");
}

fn framework(name: &str, scratch: &Path) -> Command {
    const FOLDER: &str = "tests/outside/frameworks";
    let mut command = Program::gunicorn(FOLDER);
    match name {
        "django" => {
            let variables = [
                ("PYTHONPATH", format!("{ROOT}/examples/django:{ROOT}/{FOLDER}")),
                ("DJANGO_SETTINGS_MODULE", "django_settings".into()),
                ("DATABASE", scratch.join("django.sqlite3").display().to_string()),
            ];
            let mut migrate = Command::new(format!("{ROOT}/tests/outside/.venv/bin/python"));
            migrate.args([&format!("{ROOT}/examples/django/manage.py"), "migrate"]).envs(variables.clone());
            assert!(migrate.output().unwrap().status.success());
            command.args(["--threads", "4", "app.wsgi"]).envs(variables);
        }
        "flask" => drop(command.args(["--threads", "4", "flask_forms:app"])),
        _ => {
            command = Command::new("php");
            command.args(["-d", &format!("session.save_path={}", scratch.display())]);
            command.args(["-S", "127.0.0.1:0", &format!("{ROOT}/{FOLDER}/index.php")]);
        }
    }
    command
}

/// Runs Turbo, htmx and each of `with_cookies`, each behind a gateway of its own.
async fn assert_frameworks_work(engine: &str, with_cookies: &[&str], steps: u64) {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut runner =
        Program::start(Command::new("node").arg(format!("{ROOT}/tests/outside/frameworks/run.js")));
    let host = runner.said("host ").await;
    let mut run = json!({"engine": engine, "apps": {}});
    let mut running = Vec::new();
    for name in with_cookies.iter().chain(&["libraries"]) {
        let mut rig = Rig::stopped(Store::Sled, &format!("[wix]\nsite_url = '{host}'")).await;
        let mut config = std::fs::read_to_string(format!("{ROOT}/examples/django/config.toml")).unwrap();
        let mut program =
            (*name != "libraries").then(|| Program::start(&mut framework(name, rig.directory.path())));
        let backend = match &mut program {
            Some(program) => program.url().await,
            None => {
                config = config.replace("path = \"/\"", "path = \"/admin\"");
                runner.said("app ").await
            }
        };
        let (gateway, sites) = serve(&mut rig, &backend, &config).await;
        let sites = sites.map(|id| json!({"instance": rig.sim.signed_instance(&id, Role::Owner), "id": id}));
        run["apps"][name] = json!({"gateway": gateway, "sites": sites});
        running.push((program, rig));
    }
    assert_passes(&running[0].1, &mut runner, run, steps).await;
}

#[tokio::test]
#[ignore = "needs Node.js, Chromium, Django, Flask and PHP"]
async fn stock_frameworks_work_in_chromium() {
    assert_frameworks_work("chromium", &["django", "flask", "php"], 198).await;
}

#[tokio::test]
#[ignore = "needs Node.js, Firefox, Django, Flask and PHP"]
async fn stock_frameworks_work_in_firefox() {
    assert_frameworks_work("firefox-default", &["django", "flask", "php"], 198).await;
}

/// WebKitGTK keeps no cookie in a frame, partitioned or not.
#[tokio::test]
#[ignore = "needs Node.js, WebKitGTK and xvfb"]
async fn stock_frameworks_that_need_no_cookies_work_in_webkit() {
    assert_frameworks_work("webkit", &[], 144).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn chromium_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("chromium", true, 487).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Firefox"]
async fn firefox_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("firefox", true, 416).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Firefox"]
async fn firefox_keeps_two_sites_apart_in_workers_that_tabs_share() {
    assert_takes_steps("firefox-default", true, 76).await;
}

#[tokio::test]
#[ignore = "needs Node.js, WebKitGTK and xvfb"]
async fn webkit_keeps_two_sites_signed_in_and_apart() {
    assert_takes_steps("webkit", true, 472).await;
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
    if ran_with_only_loopback() {
        return;
    }
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let mut next = Command::new("node");
    next.args(["node_modules/next/dist/bin/next", "start", "--hostname", "127.0.0.1", "--port", "0"]);
    next.current_dir(format!("{ROOT}/examples/nextjs"))
        .env("NEXT_TELEMETRY_DISABLED", "1")
        .envs(rig.as_wix().await);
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
