//! `wixgate demo`, from a terminal and from a browser.

use std::process::Command;

use crate::harness::*;

#[tokio::test]
async fn the_walk_through_passes_in_either_flow_even_on_a_busy_port() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let busy = rig.backend.url.rsplit(':').next().unwrap();
    for flags in
        [&["--port", busy][..], &["--port", "0", "--flow", "oauth"], &["--port", "0", "--then", "/signup"]]
    {
        rig.command(&[&["demo", "--once"], flags].concat())
            .await
            .expect(0)
            .says("learns the site's name")
            .says("402 plan_required")
            .says("X-Wixgate-Plan: pro");
    }
    assert!(rig.backend.seen().is_empty());
}

#[tokio::test]
async fn the_users_own_backend_gets_a_token_and_its_failure_fails_the_demo() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let arguments = ["demo", "--once", "--port", "0", "--backend", &rig.backend.url];
    rig.command(&arguments).await.expect(0);
    assert!(rig.backend.seen()[0].header("authorization").unwrap().starts_with("OAUTH2."));
    for status in [404, 500] {
        rig.backend.set_status(status);
        rig.command(&arguments).await.expect(1).says(&format!("your app answered {status}"));
    }
    for (backend, code, advice) in
        [("unix:/nobody/listens", 1, "start your app"), ("no-scheme", 2, "--backend")]
    {
        rig.command(&["demo", "--once", "--port", "0", "--backend", backend]).await.expect(code).says(advice);
    }
}

#[tokio::test]
async fn it_keeps_serving_the_url_that_it_prints_and_leaves_nothing_behind() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let mut demo = Program::start(Command::new(Process::BINARY).args(["demo", "--port", "0"]));
    let url = demo.said("curl '").await.replace("localhost", "127.0.0.1");
    assert_eq!(rig.http.get(url.trim_end_matches('\'')).fetch().await.json()["role"], "owner");
    let config = demo.said("installs list --config ").await;
    rig.command(&["installs", "list", "--config", &config]).await.expect(0);
    drop(demo);
    assert!(!std::path::Path::new(&config).exists());
}

#[test]
#[ignore = "needs Node.js and Chromium"]
fn chromium_clicks_through_it_without_third_party_cookies() {
    let output = Command::new("node")
        .args([&format!("{ROOT}/tests/outside/browser.js"), Process::BINARY])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
