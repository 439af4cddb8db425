//! Running a test where nothing but loopback can be reached. Every test in which a program names Wix's
//! real address does, so that a failure cannot send a call there.

use std::path::Path;
use std::process::Command;

use wixgate::sim::Sim;

const INSIDE: &str = "TEST_HAS_ONLY_LOOPBACK";

pub fn has_only_loopback() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// The variables with which a program reaches `sim` at Wix's real address, as under `wixgate dev`.
pub async fn as_wix(sim: &Sim, folder: &Path) -> Vec<(String, String)> {
    assert!(has_only_loopback());
    wixgate::testing::intercept(sim, &folder.join("proxy"), 0).await.unwrap()
}

impl super::Rig {
    pub async fn as_wix(&self) -> Vec<(String, String)> {
        as_wix(&self.sim, self.config_file().parent().unwrap()).await
    }
}

/// Runs the current test again in a network namespace of its own, and then returns true. In that second
/// run it returns false. So a test begins with `if ran_with_only_loopback() { return; }`.
pub fn ran_with_only_loopback() -> bool {
    if has_only_loopback() {
        return false;
    }
    let mut command = Command::new("unshare");
    command.args([
        "--net",
        "--map-root-user",
        "sh",
        "-c",
        r#"PATH=$PATH:/usr/sbin ip link set lo up && exec "$@""#,
    ]);
    command.arg("sh").arg(std::env::current_exe().unwrap());
    command.args(["--exact", "--include-ignored", std::thread::current().name().unwrap()]);
    // A proxy that the machine uses cannot be reached from there.
    for (name, _) in std::env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")) {
        command.env_remove(name);
    }
    let output = command.env(INSIDE, "1").output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(stdout.contains("ok. 1 passed"), "{stdout}{}", String::from_utf8_lossy(&output.stderr));
    true
}
