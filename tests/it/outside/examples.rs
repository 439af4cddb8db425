//! The example backends, and one on Wix's own SDK, behind the gateway.

use std::process::Command;

use serde_json::json;
use wixgate::sim::{Endpoint, Role};

use crate::harness::*;

async fn behind_the_gateway(rig: &mut Rig, command: &mut Command) -> Program {
    let mut program = Program::start(command.envs(rig.as_wix().await));
    rig.configure(&format!("[backend]\nurl = '{}'", program.url().await));
    rig.run_binary().await;
    program
}

async fn assert_calls_wix(command: &mut Command) {
    if ran_with_only_loopback() {
        return;
    }
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let _program = behind_the_gateway(&mut rig, command).await;
    let site = rig.install().await;
    let expected = json!({"instance": site, "role": "owner", "site": "Demo site 1"});
    assert_eq!(rig.open(&site).await.json(), expected);
    for target in ["/".to_owned(), rig.signed("/", &site, Role::Visitor)] {
        rig.request("GET", &target).header("authorization", "theirs").fetch().await.expect(401);
    }
    assert_eq!(rig.sim.calls(Endpoint::Instance), 1);
    rig.sim.revoke_access_tokens(&site);
    assert!(rig.open(&site).await.expect(502).text().contains("Wix"));
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn express() {
    assert_calls_wix(Command::new("node").arg(format!("{ROOT}/examples/express/server.js")).env("PORT", "0"))
        .await;
}

#[tokio::test]
#[ignore = "needs gunicorn"]
async fn flask() {
    assert_calls_wix(Program::gunicorn("examples/flask").arg("app:app")).await;
}

#[tokio::test]
#[ignore = "needs PHP"]
async fn php() {
    assert_calls_wix(Command::new("php").args([
        "-S",
        "127.0.0.1:0",
        &format!("{ROOT}/examples/php/index.php"),
    ]))
    .await;
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn wixs_sdk_agrees_with_the_simulator_and_works_with_the_injected_token() {
    if ran_with_only_loopback() {
        return;
    }
    let mut rig = Rig::stopped(Store::Sled, "[[route]]\npath = '/hook'\naccess = 'webhook'").await;
    let mut node = Command::new("node");
    node.args([
        &format!("{ROOT}/tests/outside/sdk.js"),
        rig.sim.url(),
        &format!("{PUBLIC_URL}/_wix/callback"),
    ]);
    // It serves only once its own checks have passed.
    let _program = behind_the_gateway(&mut rig, &mut node).await;
    let site = rig.install().await;
    assert_eq!(rig.open(&site).await.json(), json!({"instance": site, "event": null}));
    let reply = rig.webhook("/hook", &site, "PaidPlanPurchased", &json!({})).await;
    assert_eq!(reply.json(), json!({"instance": site, "event": "PaidPlanPurchased"}));
}

#[test]
fn the_compose_files_config_is_valid_with_the_variables_that_it_passes() {
    let compose = std::fs::read_to_string(format!("{ROOT}/examples/docker/compose.yaml")).unwrap();
    let variables = [
        ("WIX_APP_ID", "00000000-0000-4000-8000-000000000001"),
        ("WIX_APP_SECRET", "a-secret-for-this-test"),
        ("PUBLIC_URL", PUBLIC_URL),
        ("WIXGATE_STORE_KEY", STORE_KEY),
    ];
    assert!(variables.iter().all(|(name, _)| compose.contains(&format!("{name}: ${{{name}:?"))));
    let mut check = Command::new(Process::BINARY);
    let output =
        check.arg("check").envs(variables).current_dir(format!("{ROOT}/examples/docker")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
