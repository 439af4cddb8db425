//! What a command leaves behind when a signal ends it, or when there is no store.

use std::io::Read;
use std::os::unix::net::UnixListener;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::NO_JOBS;
use crate::harness::*;

on_both_stores!(a_command_that_only_reads_makes_no_store_and_replaces_no_backup);

/// Runs `script` against a server that never answers, and sends each signal once the command waits for
/// that answer. Asserts that it leaves no file, and returns its status as a shell reports it.
async fn interrupt(rig: &Rig, script: &str, signals: &[Signal]) -> i32 {
    let socket = rig.store_path("admin.sock");
    let server = UnixListener::bind(&socket).unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let before = files_under(rig.directory.path());
    let mut command = Command::new("sh");
    command.args(["-c", script, Process::BINARY]).env("TMPDIR", temporary.path());
    let mut child = command.current_dir(rig.directory.path()).spawn().unwrap();
    let asked = move || {
        let (mut connection, _) = server.accept().unwrap();
        connection.read_exact(&mut [0]).unwrap();
        connection
    };
    let connection = soon(tokio::task::spawn_blocking(asked)).await.unwrap();
    connection.set_nonblocking(true).unwrap();
    let connection = tokio::net::UnixStream::from_std(connection).unwrap();
    let command = Pid::from_raw(connection.peer_cred().unwrap().pid().unwrap()).unwrap();
    signals.iter().for_each(|signal| kill_process(command, *signal).unwrap());
    let status = child.wait().unwrap();
    assert_eq!(files_under(rig.directory.path()), before, "{script}");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0, "{script}");
    std::fs::remove_file(socket).unwrap();
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap()
}

async fn with_a_store() -> Rig {
    let rig = Rig::stopped(Store::Sled, NO_JOBS).await;
    rig.import(1).await;
    rig
}

#[tokio::test]
async fn no_signal_leaves_a_part_of_an_export_or_a_copy_of_the_store() {
    let rig = with_a_store().await;
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        for script in ["exec \"$0\" export tokens", "exec \"$0\" store verify"] {
            assert_eq!(interrupt(&rig, script, &[signal]).await, 128 + signal.as_raw());
        }
    }
    // Only Linux has files without a name.
    if cfg!(target_os = "linux") {
        assert_eq!(interrupt(&rig, "exec \"$0\" export tokens", &[Signal::KILL]).await, 137);
    }
    let under_nohup = "trap '' HUP; exec \"$0\" store verify";
    assert_eq!(interrupt(&rig, under_nohup, &[Signal::HUP, Signal::TERM]).await, 143);
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn without_proc_a_signal_leaves_nothing_and_an_ignored_one_stays_ignored() {
    let rig = with_a_store().await;
    let export = r#"exec unshare --mount --map-root-user sh -c 'mount -t tmpfs none /proc && exec "$0" export tokens' "$0""#;
    assert_eq!(interrupt(&rig, export, &[Signal::HUP]).await, 129);
    assert_eq!(interrupt(&rig, &format!("trap '' HUP; {export}"), &[Signal::HUP, Signal::TERM]).await, 143);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn on_a_file_system_without_unnamed_files_an_export_works_and_a_signal_leaves_nothing() {
    let rig = with_a_store().await;
    // The first call that opens the folder itself asks for the unnamed file.
    let script = "exec strace -o /dev/null -P \"$PWD\" -e inject=openat:error=EOPNOTSUPP:when=1 \
                  \"$0\" export \"$PWD/tokens\"";
    assert_eq!(interrupt(&rig, script, &[Signal::TERM]).await, 143);
    let mut export = Command::new("sh");
    export.args(["-c", script, Process::BINARY]).current_dir(rig.directory.path());
    assert!(export.status().unwrap().success());
    assert_eq!(std::fs::read_to_string(rig.directory.path().join("tokens")).unwrap(), rig.export().await);
}

async fn a_command_that_only_reads_makes_no_store_and_replaces_no_backup(store: Store) {
    let mut rig = Rig::stopped(store, NO_JOBS).await;
    let last_night = "a backup that holds installations\n".repeat(100);
    let file = rig.directory.path().join("copy");
    std::fs::write(&file, &last_night).unwrap();
    let site = rig.sim.new_site();
    for (command, status) in [
        (&["installs", "list"][..], 0),
        (&["webhooks", "list"], 0),
        (&["token", &site], 1),
        (&["installs", "show", &site], 1),
        (&["export", "copy", "--force"], 1),
        (&["backup", "copy", "--force"], 1),
        (&["store", "verify"], 1),
    ] {
        rig.command(command).await.expect(status).says("here is no store in");
    }

    rig.run_binary().await;
    let place =
        if store == Store::Sled { rig.store_path("").display().to_string() } else { ".public".into() };
    let warning = rig.process().logged("made a new, empty store").await;
    assert!(warning.contains("WARN") && warning.contains(&place), "{warning}");
    for command in ["backup", "export"] {
        rig.command(&[command, "copy", "--force"]).await.expect(1).says("the store has no installations");
    }
    assert_eq!(std::fs::read_to_string(&file).unwrap(), last_night);
    rig.install().await;
    rig.command(&["backup", "copy", "--force"]).await.expect(0).says("1 installation");
    rig.stop().await;
    rig.run_binary().await;
    assert!(!rig.process().log().contains("made a new"));
}
