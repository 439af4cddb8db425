//! The npm packages and the wheel in `target/dist`, installed in an empty folder with no Rust and no network.

use std::os::unix::process::ExitStatusExt;

use rustix::process::{Pid, Signal, test_kill_process};

use super::outside::run;
use super::*;

const NPM: &str = r#"npm install --save-optional --ignore-scripts --offline "$DIST"/*.tgz"#;
const PNPM: &str = r#"pnpm add --save-optional --ignore-scripts --offline "$DIST"/*.tgz"#;
const PIP: &str = r#"python3 -m venv .venv && .venv/bin/pip install --no-index --find-links "$DIST" wixgate"#;
const EXPRESS: &str = r#"node "$EXAMPLES/express/server.js""#;
const FLASK: &str =
    r#"gunicorn --config "$EXAMPLES/flask/gunicorn.conf.py" --chdir "$EXAMPLES/flask" app:app"#;

struct Installed(tempfile::TempDir);

impl Installed {
    async fn by(install: &str) -> Self {
        assert!(
            Path::new(ROOT).join("target/dist").exists(),
            "run `packaging/build target/debug/wixgate` first"
        );
        let installed = Self(tempfile::tempdir().unwrap());
        let package = r#"{"scripts": {"demo": "wixgate demo --once --port 0"}}"#;
        std::fs::write(installed.0.path().join("package.json"), package).unwrap();
        run(installed.shell(install)).await;
        installed
    }

    /// A shell whose PATH has no Rust, and no wixgate but the installed one.
    fn shell(&self, script: &str) -> Command {
        let folder = self.0.path();
        let inherited = std::env::var_os("PATH").unwrap();
        let others = std::env::split_paths(&inherited)
            .filter(|entry| !["cargo", "rustc", "wixgate"].iter().any(|name| entry.join(name).exists()));
        let path = ["node_modules/.bin", ".venv/bin"].map(|bin| folder.join(bin)).into_iter().chain(others);
        let mut command = Command::new("/bin/sh");
        command.args(["-ec", script]).current_dir(folder).env("PATH", std::env::join_paths(path).unwrap());
        // An empty home has no cache to install from.
        command.env("HOME", folder.join("home")).env("npm_config_update_notifier", "false");
        command.env("DIST", format!("{ROOT}/target/dist")).env("EXAMPLES", format!("{ROOT}/examples"));
        command
    }

    async fn assert_serves(&self, app: &str) {
        let dev = Dev::start(&mut self.shell(&format!("exec wixgate dev --port 0 -- {app}"))).await;
        let site = dev.install().await;
        assert_eq!(dev.open(&site, "owner", "/").await.json()["site"], "Demo site 2");
        drop(dev);
        std::fs::remove_dir_all(self.0.path().join(".wixgate-dev")).unwrap();

        let rig = Rig::stopped(Store::Sled, "[backend]\nurl =").await;
        let mut command = self.shell(&format!(r#"exec wixgate run --config "$CONFIG" -- {app}"#));
        command.env("CONFIG", rig.config_file()).envs(rig.as_wix().await);
        let mut process = Process::serve_by(&mut command).await;
        let site = rig.import(1).await.remove(0);
        assert_eq!(rig.open_at(process.public, &site).await.expect(200).json()["instance"], site);
        assert_eq!(process.terminate().await, Some(0));
    }
}

async fn assert_runs_the_demo_and_the_examples(install: &str, demo: &str) {
    if ran_with_only_loopback() {
        return;
    }
    let installed = Installed::by(install).await;
    assert!(run(installed.shell(demo)).await.contains("learns the site's name"));
    installed.assert_serves(EXPRESS).await;
    installed.assert_serves(FLASK).await;
}

#[tokio::test]
#[ignore = "needs the packages, Node.js and gunicorn"]
async fn npm_installs_it_and_it_runs_the_demo_and_the_examples() {
    assert_runs_the_demo_and_the_examples(NPM, "npm run demo").await;
}

#[tokio::test]
#[ignore = "needs the packages, pnpm and gunicorn"]
async fn pnpm_installs_it_and_it_runs_the_demo_and_the_examples() {
    assert_runs_the_demo_and_the_examples(PNPM, "pnpm run demo").await;
}

#[tokio::test]
#[ignore = "needs the packages, Node.js and gunicorn"]
async fn pip_installs_it_and_it_runs_the_demo_and_the_examples() {
    assert_runs_the_demo_and_the_examples(PIP, "wixgate demo --once --port 0").await;
}

#[tokio::test]
#[ignore = "needs the packages and Node.js"]
async fn input_signals_and_the_exit_status_pass_through_the_npm_command() {
    if ran_with_only_loopback() {
        return;
    }
    let installed = Installed::by(NPM).await;
    let rig = Rig::stopped(Store::Sled, "[backend]\nurl =").await;
    let gateway = |app: &str| {
        let mut command = installed.shell(r#"exec wixgate run --config "$CONFIG" -- sh -c "$APP""#);
        command.env("CONFIG", rig.config_file()).env("APP", app);
        command
    };
    assert_eq!(gateway("exit 7").status().unwrap().code(), Some(7));
    assert_eq!(gateway("kill -KILL $PPID").status().unwrap().signal(), Some(Signal::KILL.as_raw()));
    let mut piped = installed.shell(r#"echo hello | wixgate run --config "$CONFIG" -- cat"#);
    piped.env("CONFIG", rig.config_file());
    assert_eq!(run(piped).await, "hello\n");

    let app =
        "trap 'echo got USR1 >&2' USR1; echo gateway $PPID >&2; while kill -0 $PPID; do sleep 0.1; done";
    for stop in [Signal::INT, Signal::TERM, Signal::KILL] {
        let mut process = Process::serve_by(&mut gateway(app)).await;
        eventually(async || process.log().contains("\ngateway ")).await;
        let id = process.log().lines().find_map(|line| line.strip_prefix("gateway ")?.parse().ok());
        process.signal(Signal::HUP);
        process.logged("reloaded the config").await;
        process.signal(Signal::USR1);
        process.logged("got USR1").await;
        if stop == Signal::KILL {
            process.kill();
        } else {
            process.signal(stop);
            assert_eq!(process.exit_code().await, Some(0));
        }
        eventually(async || test_kill_process(Pid::from_raw(id.unwrap()).unwrap()).is_err()).await;
    }
}

#[tokio::test]
#[ignore = "needs the packages and Node.js"]
async fn the_npm_command_says_why_there_is_no_binary() {
    if ran_with_only_loopback() {
        return;
    }
    let installed = Installed::by(NPM).await;
    let error_of = |script: &str| {
        let output = installed.shell(script).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    for (pretence, advice) in [
        ("Object.defineProperty(process, 'platform', {value: 'win32'})", "inside WSL"),
        ("Object.defineProperty(process, 'arch', {value: 's390x'})", "no binary for linux-s390x"),
        ("fs.existsSync = () => false", "such as Alpine"),
    ] {
        let script = format!(r#"node --eval "{pretence}; require('./node_modules/.bin/wixgate')""#);
        assert!(error_of(&script).contains(advice), "{advice}");
    }
    assert!(error_of("rm -r node_modules/wixgate-*; wixgate").contains("without --omit=optional"));
}
