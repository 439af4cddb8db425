//! The gateway and its app on a pseudo-terminal, started from an interactive shell.

use rustix::process::{Pid, Signal};

use super::WAIT;
use super::both::*;
use crate::harness::*;

const CTRL_C: &str = "\x03";
const CTRL_Z: &str = "\x1a";

/// Types `line`, which is to run `app.sh` under the gateway. Returns the terminal, the gateway and the app.
async fn start(folder: &Folder, line: &str, script: &str) -> (Program, Pid, Pid) {
    folder.write("app.sh", &format!("echo gateway-id $PPID; echo app-id $$; {script}"));
    let mut terminal = folder.terminal();
    terminal.type_in(&format!("{line}\n"));
    let gateway = process(&mut terminal, "gateway-id ").await;
    let app = process(&mut terminal, "app-id ").await;
    (terminal, gateway, app)
}

#[tokio::test]
#[ignore = "needs util-linux's script"]
async fn sighup_reloads_and_closing_the_terminal_ends_both() {
    for mode in BOTH {
        for streams in ["", "</dev/null 2>&1 | cat"] {
            let folder = Folder::without_backend().await;
            let line = format!("wixgate {mode} -- sh app.sh {streams}");
            let (mut terminal, gateway, app) = start(&folder, &line, WAIT).await;
            signal(gateway, Signal::HUP);
            terminal.said("reloaded the config").await;
            signal(terminal.id(), Signal::KILL);
            ended(gateway).await;
            ended(app).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs util-linux's script"]
async fn under_nohup_both_outlive_the_terminal() {
    let folder = Folder::without_backend().await;
    let line = "nohup wixgate run -- sh -c 'echo $PPID >id; exec sleep 150' >log 2>&1";
    let mut terminal = folder.terminal();
    terminal.type_in(&format!("{line}\n"));
    let read = |name| std::fs::read_to_string(folder.0.directory.path().join(name)).unwrap_or_default();
    eventually(async || read("id").ends_with('\n')).await;
    signal(terminal.id(), Signal::KILL);
    eventually(async || read("log").contains("reloaded the config")).await;
    let gateway = Pid::from_raw(read("id").trim().parse().unwrap()).unwrap();
    signal(gateway, Signal::TERM);
    ended(gateway).await;
    assert!(!read("log").contains("the terminal has closed"));
}

#[tokio::test]
#[ignore = "needs util-linux's script, and Flask"]
async fn a_debugger_reads_the_terminal_and_ctrl_c_drains_the_request_that_it_holds() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let view = "@app.get('/')\ndef view():\n  half = 21\n  breakpoint()\n  return 'hello'";
        folder.write("app.py", &format!("import flask\napp = flask.Flask('app')\n{view}"));
        let line = format!("wixgate {mode} -- sh app.sh; echo status-$?");
        let (mut terminal, gateway, _) = start(&folder, &line, "exec flask run --port $PORT").await;
        let held = folder.get(&url(&mut terminal, mode).await);
        terminal.said("view()").await;
        terminal.type_in("p f'whole-{half * 2}'\n");
        terminal.said("whole-42").await;
        terminal.type_in(CTRL_C);
        terminal.said("draining").await;
        terminal.type_in("continue\n");
        assert_eq!(held.await.unwrap().expect(200).text(), "hello");
        ended(gateway).await;
        terminal.said("status-0").await;
    }
}

#[tokio::test]
#[ignore = "needs util-linux's script, and npm"]
async fn one_ctrl_c_under_npm_lets_the_app_clean_up_and_a_later_one_does_not_wait() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        folder.write("package.json", &format!(r#"{{"scripts": {{"app": "wixgate {mode} -- sh app.sh"}}}}"#));
        let app = format!("trap 'echo cleaning; read line; echo cleaned; sleep 150' INT; {WAIT}");
        let (mut terminal, gateway, _) = start(&folder, "npm run app --script-shell bash", &app).await;
        terminal.said("app-is-up").await;
        terminal.type_in(CTRL_C);
        terminal.said("cleaning").await;
        terminal.type_in("\n");
        terminal.said("cleaned").await;
        eventually(async || {
            terminal.type_in(CTRL_C);
            state(gateway).is_none()
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs util-linux's script"]
async fn ctrl_z_suspends_both_and_fg_resumes_both() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let line = format!("wixgate {mode} -- sh app.sh");
        let (mut terminal, gateway, app) = start(&folder, &line, "read line; echo read-$line").await;
        terminal.type_in(CTRL_Z);
        eventually(async || [gateway, app].map(state) == [Some('T'); 2]).await;
        terminal.type_in("fg\n");
        eventually(async || state(app) != Some('T')).await;
        terminal.type_in("this\n");
        terminal.said("read-this").await;
        ended(gateway).await;
    }
}

#[tokio::test]
#[ignore = "needs util-linux's script"]
async fn an_app_that_is_started_in_the_background_takes_none_of_the_shells_input() {
    let folder = Folder::without_backend().await;
    let (mut terminal, ..) = start(&folder, "wixgate run -- sh app.sh &", "cat; echo input-ended").await;
    terminal.said("input-ended").await;
}
