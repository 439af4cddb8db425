//! The simulator's pages in real browsers. tests/outside/dev has the steps.

use crate::harness::*;

async fn run(script: &str, arguments: &[&str]) {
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
