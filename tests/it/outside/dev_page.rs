//! The simulator's pages in real browsers. tests/outside/dev has the steps.

use crate::harness::*;

async fn run(script: &str, arguments: &[&str]) {
    if ran_with_only_loopback() {
        return;
    }
    let mut node = tokio::process::Command::new("node");
    node.arg(format!("{ROOT}/tests/outside/dev/{script}")).arg(Process::BINARY).args(arguments);
    let output = node.output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn the_page_shows_failures_waits_and_each_sites_own_result() {
    run("truth.js", &[]).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and examples/nextjs built"]
async fn the_nextjs_example_shows_a_toast_and_mocked_contacts_in_chromium() {
    run("nextjs.js", &["chromium"]).await;
}

#[tokio::test]
#[ignore = "needs Chromium, and the packages of examples/nextjs"]
async fn wixs_dashboard_package_is_answered_in_chromium() {
    run("dashboard.js", &["chromium"]).await;
}

#[tokio::test]
#[ignore = "needs Firefox, and examples/nextjs built"]
async fn the_nextjs_example_shows_a_toast_and_mocked_contacts_in_firefox() {
    run("nextjs.js", &["firefox"]).await;
}

#[tokio::test]
#[ignore = "needs Firefox, and the packages of examples/nextjs"]
async fn wixs_dashboard_package_is_answered_in_firefox() {
    run("dashboard.js", &["firefox"]).await;
}
