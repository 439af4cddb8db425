//! `wixgate dev` with Node.js and Chromium: its page, the Express example, and the manual's own steps.

use wixgate::sim::{self, Role, Sim};

use super::*;

/// A fenced block of a page of the manual.
struct Block {
    language: String,
    text: String,
    /// The name in "Save this as `name`:", if that is what the text above it ends with.
    file: Option<String>,
}

fn blocks_of(page: &str) -> Vec<Block> {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/{page}")).unwrap();
    let parts: Vec<_> = page.split("```").collect();
    let block = |pair: &[&str]| {
        let (language, text) = pair[1].split_once('\n').unwrap();
        let named = pair[0].rsplit_once("Save this as `").and_then(|(_, name)| name.strip_suffix("`:\n\n"));
        Block { language: language.into(), text: text.into(), file: named.map(str::to_owned) }
    };
    parts.chunks_exact(2).map(block).collect()
}

/// A shell in `folder`, in which `wixgate` is the binary under test.
pub(super) fn shell(folder: &Path, script: &str) -> Command {
    let binaries = Path::new(Process::BINARY).parent().unwrap().display();
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(folder);
    command.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
    for (setting, value) in [("prefer_offline", "true"), ("audit", "false"), ("update_notifier", "false")] {
        command.env(format!("npm_config_{setting}"), value);
    }
    command
}

/// Runs a command that must succeed, and returns what it printed.
pub(super) async fn run(command: Command) -> String {
    let output = tokio::process::Command::from(command).output().await.unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stdout}{stderr}");
    stdout.into_owned()
}

async fn run_script(script: &str, arguments: &[&str]) {
    let mut node = Command::new("node");
    node.arg(format!("{ROOT}/tests/outside/{script}")).args(arguments);
    run(node).await;
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn chromium_uses_every_tool_on_the_page() {
    run_script("dev.js", &[Process::BINARY]).await;
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn the_express_example_calls_the_simulator_through_wixs_sdk() {
    if ran_with_only_loopback() {
        return;
    }
    let project = Project::new("").await;
    project.write("config.toml", "");
    let server = format!("{ROOT}/examples/express/server.js");
    let dev = Dev::start(dev_command(project.folder.path()).args(["--", "node", &server])).await;
    let site = dev.install().await;
    assert_eq!(dev.open(&site, "owner", "/").await.json()["site"], "Demo site 2");
    project.write("wix-mocks/apps/v1/instance/GET.json", r#"{"site": {"siteDisplayName": "Mocked"}}"#);
    assert_eq!(dev.open(&site, "owner", "/").await.json()["site"], "Mocked");
}

#[test]
fn the_manual_shows_the_sdk_client_of_the_express_example() {
    let example = std::fs::read_to_string(format!("{ROOT}/examples/express/wix.js")).unwrap();
    let blocks = blocks_of("getting-started.md");
    let shown = blocks.into_iter().find(|block| block.file.as_deref() == Some("wix.js"));
    assert_eq!(shown.unwrap().text, example);
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn the_manuals_own_test_passes() {
    let project = Project::new(ROUTES).await;
    let dev = project.start().await;
    let example = blocks_of("development.md").into_iter().find(|block| block.language == "js").unwrap();
    project.write("example.mjs", example.text.replace("http://127.0.0.1:8481", &dev.simulator));
    run(shell(project.folder.path(), "node example.mjs")).await;
    assert!(project.backend.seen().iter().any(|seen| seen.target.starts_with("/admin")));
}

/// Only the ports differ from what a reader does, and a second simulator stands in for the real Wix.
#[tokio::test]
#[ignore = "needs Node.js, npm, openssl and Chromium"]
async fn the_getting_started_page_leads_to_a_dashboard_and_to_production() {
    let home = tempfile::tempdir().unwrap();
    if !has_only_loopback() {
        // This fills npm's cache, from which the same step then installs without a network.
        run(shell(home.path(), &blocks_of("getting-started.md")[0].text)).await;
    }
    if ran_with_only_loopback() {
        return;
    }
    let wix = Sim::start(sim::Options::default()).await.unwrap();
    let production = [
        ("WIX_APP_ID", wix.app_id()),
        ("WIX_APP_SECRET", wix.app_secret()),
        ("WIX_PUBLIC_KEY", wix.public_key_pem()),
        ("PUBLIC_URL", PUBLIC_URL),
        ("STORE_KEY", STORE_KEY),
        ("WIXGATE_SERVER_LISTEN", "127.0.0.1:0"),
        ("WIXGATE_WIX_API_URL", wix.url()),
        ("WIXGATE_WIX_SITE_URL", wix.url()),
    ];
    let mut folder = home.path().to_owned();
    let mut dev = None;
    let mut server = None;
    for Block { language, text, file } in blocks_of("getting-started.md") {
        match (language.as_str(), file) {
            (_, Some(file)) => std::fs::write(folder.join(file), text).unwrap(),
            ("sh", _) if text.starts_with("wixgate dev") => {
                let command = text.replace("wixgate dev", "exec wixgate dev --port 0");
                let running = dev.insert(Dev::start(&mut shell(&folder, &command)).await);
                run_script("getting-started.js", &[&running.simulator, "Demo site 1", "not be loaded"]).await;
            }
            ("text", _) => {
                let call = dev.as_ref().unwrap().listed("wix_calls", "/contacts").await;
                assert_eq!(call["reason"], text.trim());
            }
            ("sh", _) if text.starts_with("wixgate check") => {
                assert_works_with_the_mock_and_a_webhook(dev.take().unwrap()).await;
                let mut check = shell(&folder, &text);
                check.envs(production);
                assert!(run(check).await.contains("with 0 warnings"));
            }
            ("sh", _) if text.starts_with("wixgate run") => {
                let mut command = shell(&folder, &format!("exec {text}"));
                server = Some(Program::start(command.envs(production).envs(as_wix(&wix, home.path()).await)));
            }
            ("sh", _) => {
                folder = run(shell(&folder, &format!("{text}pwd"))).await.lines().last().unwrap().into()
            }
            _ => panic!("nothing runs this block:\n{text}"),
        }
    }

    let mut server = server.unwrap();
    let address = server.said("public=").await.split(' ').next().unwrap().to_owned();
    let site = wix.new_site();
    wix.install_without_refresh_token(&site);
    let url = format!("http://{address}/api/site?instance={}", wix.signed_instance(&site, Role::Owner));
    assert_eq!(soon(client().get(url).fetch()).await.json()["name"], "Demo site 1");
}

async fn assert_works_with_the_mock_and_a_webhook(mut dev: Dev) {
    run_script("getting-started.js", &[&dev.simulator, "Ada"]).await;
    dev.control("outage", json!({"on": true})).await;
    run_script("getting-started.js", &[&dev.simulator, "Wix does not answer"]).await;
    dev.control("outage", json!({"on": false})).await;
    let site = dev.control("state", json!({})).await["sites"][0]["instance_id"].clone();
    dev.control("send-webhook", json!({"instance_id": site, "event_type": "my.event", "data": {}})).await;
    assert_eq!(dev.program.said("Wix sent my.event for ").await, site);
}
