//! A start that is killed, or that finds the disk full.

use std::process::Command;

use super::files::{FIXTURE_APP, Files, rounds};
use crate::harness::*;

/// The system calls by which a start changes the store's directory.
const STEPS: [&str; 8] = ["mkdir", "write", "pwrite64", "fsync", "rename", "linkat", "unlink", "unlinkat"];

/// For one of the fixtures' installations.
const NEW_TOKEN: &str =
    "instance_id,refresh_token\n3de23db1-5387-4d36-bfb1-9b46723275e8,OAUTH2.another.token";

/// Opens the store with a command, and kills that as it is about to make its `nth` call of this kind.
/// Returns false if it made fewer.
fn open_and_kill(rig: &Rig, call: &str, nth: u64) -> bool {
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-o",
        "/dev/null",
        "-e",
        &format!("trace={call}"),
        "-e",
        &format!("inject={call}:signal=KILL:when={nth}"),
    ]);
    let output = strace
        .args([Process::BINARY, "store", "accept-loss"])
        .current_dir(rig.directory.path())
        .output()
        .unwrap();
    output.status.code().is_none()
}

/// Kills one start after another from `files`, at seeded steps, or with `WIXGATE_KILL_STRIDE=1` at every step.
async fn assert_survives_kills(rig: &Rig, files: &Files) {
    let mut random = fastrand::Rng::with_seed(3);
    let stride = rounds("WIXGATE_KILL_STRIDE", 12);
    let mut kills = 0;
    files.write(&rig.store_path(""));
    let expected = rig.export().await;
    for call in STEPS {
        let mut nth = 0;
        loop {
            // Every rename is a point of no return, so none of those is skipped, nor the first of any kind.
            nth += if call == "rename" || nth == 0 { 1 } else { random.u64(1..=stride) };
            files.write(&rig.store_path(""));
            if !open_and_kill(rig, call, nth) {
                break;
            }
            let export = rig.command(&["export"]).await;
            assert!(export.code == Some(0) && export.stdout == expected, "{call} {nth}: {}", export.stderr);
            kills += 1;
        }
    }
    println!("{kills} kills");
    assert!(kills >= 5);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_kill_during_the_migration_loses_nothing() {
    assert_survives_kills(&Rig::stopped(Store::Sled, FIXTURE_APP).await, &Files::fixture(1)).await;
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_kill_during_a_start_or_a_repair_loses_nothing() {
    let rig = Rig::with_history(true).await;
    let whole = Files::read(&rig.store_path(""));
    for damaged in ["nothing", "journal", "sled/db"] {
        let mut files = Files(whole.0.clone());
        files.0.entry(damaged.into()).and_modify(|bytes| bytes.truncate(5000));
        assert_survives_kills(&rig, &files).await;
    }
}

#[tokio::test]
#[ignore = "needs unshare, for a small disk of its own"]
async fn a_start_on_a_full_disk_says_so_and_the_store_opens_whole_once_there_is_room() {
    let rig = Rig::stopped(Store::Sled, FIXTURE_APP).await;
    let script = "D=wixgate-data; rm -rf saved; cp -r $D saved && mount -t tmpfs -o size=16m tmpfs $D && \
                  cp -r saved/. $D && head -c $1 /dev/zero >$D/room && ! cat /dev/zero >$D/filler 2>/dev/null; \
                  rm $D/room; \"$0\" installs list >/dev/null; rm $D/filler; echo 'with room:' >&2; \"$0\" export";
    let mut random = fastrand::Rng::with_seed(4);
    for format in [1, 2] {
        Files::fixture(format).write(&rig.store_path(""));
        let expected = rig.export().await.lines().count();
        let mut files = Files::fixture(format);
        if format == 2 {
            // After a write, sled's next start makes a new snapshot, which needs room.
            rig.command_with_input(&["import", "-", "--overwrite"], NEW_TOKEN.as_bytes()).await.expect(0);
            files = Files::read(&rig.store_path(""));
        }
        for room in [0, random.u32(..100_000), random.u32(..900_000), random.u32(..1_500_000)] {
            files.write(&rig.store_path(""));
            let mut unshare = Command::new("unshare");
            unshare.args(["-rm", "sh", "-c", script, Process::BINARY, &room.to_string()]);
            let output = unshare.current_dir(rig.directory.path()).output().unwrap();
            let stdout = String::from_utf8(output.stdout).unwrap();
            let stderr = String::from_utf8(output.stderr).unwrap();
            assert!(output.status.success() && stdout.lines().count() == expected, "{room} bytes: {stderr}");
            let when_full = stderr.split_once("with room:").unwrap().0;
            assert!(
                when_full.contains("No space left") || (room > 0 && !when_full.contains("error:")),
                "{room} bytes: {stderr}"
            );
        }
    }
}
