//! The embedded store on a small disk: who is refused as it fills, and that its space comes back.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use super::files::exported_sites;
use super::{NO_JOBS, NO_LIMITS};
use crate::harness::*;

const QUEUE: &str = "[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'\n";
const ON_THE_DISK: &str = "[store]\npath = 'disk/store'\n";
const MIB: u64 = 1 << 20;

/// Starts the gateway with a disk of its own, and returns the path by which the test reaches that.
async fn start_on_disk(rig: &mut Rig, size: u64) -> PathBuf {
    let script = format!("mkdir disk && mount -t tmpfs -o size={size} tmpfs disk && exec \"$0\" run");
    let mut unshare = Command::new("unshare");
    unshare.args(["-rm", "sh", "-c", &script, Process::BINARY]).current_dir(rig.directory.path());
    rig.adopt(Process::serve_by(&mut unshare).await);
    format!("/proc/{}/cwd/disk", rig.process().id()).into()
}

fn free_space(disk: &Path) -> u64 {
    let disk = rustix::fs::statvfs(disk).unwrap();
    disk.f_bavail * disk.f_frsize
}

/// The size of a file or folder, which the gateway may be replacing.
fn size_of(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| size_of(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Sends a webhook of about 5 KB.
async fn send(rig: &Rig, site: &str, number: usize) -> Reply {
    rig.webhook("/hook", site, "OrderPaid", &json!({"number": number, "text": "x".repeat(3300)})).await
}

#[tokio::test]
#[ignore = "needs unshare, for a small disk of its own"]
async fn a_queue_that_fills_the_disk_leaves_room_for_installs_and_then_drains_and_frees_it() {
    // In the second case another file then takes the room that was kept for installs.
    for (size, left_by_another_file) in [(48 * MIB, None), (24 * MIB, Some(7 * MIB / 2))] {
        let mut rig = Rig::stopped(Store::Sled, &format!("{NO_JOBS}{NO_LIMITS}{ON_THE_DISK}{QUEUE}")).await;
        let disk = start_on_disk(&mut rig, size).await;
        let site = rig.install().await;
        rig.backend.set_status(500);
        let mut accepted = 0;
        let refusal = loop {
            let reply = send(&rig, &site, accepted).await;
            if reply.status != 200 {
                break reply;
            }
            accepted += 1;
        };
        refusal.refused(503, "queue_full");
        rig.process().logged("is kept for installs").await;
        rig.backend.until(|seen| seen.len() >= 2 * accepted).await;
        let leaving = rig.install().await;
        assert_eq!(rig.metric("wixgate_store_up").await, 1.0);
        println!("{accepted} webhooks left {} MiB free", free_space(&disk) / MIB);

        let mut filler = 0;
        if let Some(left) = left_by_another_file {
            filler = free_space(&disk) - left;
            fs::write(disk.join("filler"), vec![1; filler as usize]).unwrap();
            rig.get(&rig.consent(&rig.sim.new_site()).await).await.refused(503, "store_unavailable");
        }
        rig.remove(&leaving).await;
        rig.backend.set_status(200);
        eventually(async || rig.metric("wixgate_queue_depth").await == 0.0).await;
        let bodies: HashSet<_> = rig.backend.seen().into_iter().map(|seen| seen.body).collect();
        assert_eq!(bodies.len(), accepted);
        eventually(async || free_space(&disk) + filler > size - 8 * MIB).await;
        println!("{} MiB in use after the drain", (size - free_space(&disk) - filler) / MIB);
        rig.install().await;
        send(&rig, &site, accepted).await.expect(200);
        assert_eq!(rig.metric("wixgate_store_repairs_total").await, 0.0);
    }
}

#[tokio::test]
async fn a_retry_does_not_rewrite_the_body_and_a_drained_queue_gives_its_space_back() {
    let mut rig = Rig::start(&format!("{NO_JOBS}{NO_LIMITS}{QUEUE}")).await;
    let site = rig.install().await;
    let size = |rig: &Rig, name: &str| size_of(&rig.store_path(name));
    let journal = |rig: &Rig| size(rig, "journal");
    rig.backend.set_status(500);
    let count = 24;
    for number in 0..count {
        let data = json!({"number": number, "text": "x".repeat(300_000)});
        rig.webhook("/hook", &site, "OrderPaid", &data).await.expect(200);
    }
    let payload = rig.backend.until(|seen| !seen.is_empty()).await[0].body.len() as u64 * count as u64;
    for round in 2..=4 {
        eventually(async || {
            rig.advance(MINUTE);
            rig.backend.seen().len() >= round * count
        })
        .await;
        assert!(journal(&rig) < payload + payload / 50, "{} for {payload}", journal(&rig));
    }
    // The count of attempts outlives the process.
    rig.stop().await;
    let export = rig.export().await;
    assert_eq!(export.matches("the backend answered 500").count(), count);
    assert!(size(&rig, "sled") > payload);

    rig.backend.set_status(200);
    rig.advance(HOUR);
    rig.run().await;
    eventually(async || rig.metric("wixgate_queue_depth").await == 0.0).await;
    // The old sled also shrinks as it is deleted, while the new one is still a draft.
    let is_settled = || !rig.store_path("sled.new").exists();
    eventually(async || is_settled() && journal(&rig) < 5 * MIB && size(&rig, "sled") < 5 * MIB).await;
    let last = rig.install().await;
    rig.stop().await;
    assert!(size(&rig, "sled") < 6 * MIB, "{}", size(&rig, "sled"));
    let export = rig.command(&["export"]).await.expect(0);
    assert!(!export.stderr.contains("repaired"), "{}", export.stderr);
    assert_eq!(HashSet::from_iter(exported_sites(&export.stdout)), HashSet::from([site, last]));
}

#[tokio::test]
#[ignore = "needs unshare, for a small disk of its own"]
async fn backup_and_export_work_with_no_byte_free() {
    let mut rig = Rig::start(&format!("{NO_JOBS}{QUEUE}")).await;
    let site = rig.install().await;
    rig.import(20).await;
    rig.backend.set_status(500);
    send(&rig, &site, 0).await.expect(200);
    rig.backend.until(|seen| !seen.is_empty()).await;
    rig.stop().await;
    // The temporary directory is on the full disk too.
    let script = "D=wixgate-data; cp -r $D saved && mount -t tmpfs -o size=16m tmpfs $D && cp -r saved/. $D && \
                  ! cat /dev/zero >$D/filler 2>/dev/null && export TMPDIR=$D && \"$0\" backup backup && \"$0\" export";
    let mut unshare = Command::new("unshare");
    unshare.args(["-rm", "sh", "-c", script, Process::BINARY]).current_dir(rig.directory.path());
    let output = unshare.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let export = String::from_utf8(output.stdout).unwrap();
    assert!(export == rig.export().await && export.contains("the backend answered 500"));
    fs::remove_dir_all(rig.store_path("")).unwrap();
    rig.command(&["import", "backup"]).await.expect(0).says("21 added");
    assert_eq!(rig.export().await.lines().count(), 22);
}

#[tokio::test]
async fn a_compaction_that_failed_is_tried_again_once_more_has_been_deleted() {
    let config = format!("{NO_JOBS}{NO_LIMITS}[webhooks]\nmax_attempts = 1\n{QUEUE}");
    let mut rig = Rig::start_binary(Store::Sled, &config).await;
    let site = rig.install().await;
    rig.backend.set_status(500);
    for number in 0..24 {
        let data = json!({"number": number, "text": "x".repeat(300_000)});
        rig.webhook("/hook", &site, "OrderPaid", &data).await.expect(200);
    }
    eventually(async || rig.metric("wixgate_queue_failed").await == 24.0).await;
    let failed = rig.internal("GET", "/v1/webhooks/failed").fetch().await.json();
    let (first, rest) = failed["webhooks"].as_array().unwrap().split_at(20);
    let delete = async |rig: &Rig, webhooks: &[serde_json::Value]| {
        for webhook in webhooks {
            let path = format!("/v1/webhooks/failed/{}", webhook["id"].as_str().unwrap());
            assert!(rig.internal("DELETE", &path).send().await.unwrap().status().is_success());
        }
    };

    // This folder fails one compaction, which deletes it as it cleans up.
    fs::create_dir(rig.store_path("journal.new")).unwrap();
    delete(&rig, first).await;
    rig.process().logged("the store could not be compacted").await;
    delete(&rig, rest).await;
    eventually(async || size_of(&rig.store_path("journal")) < 5 * MIB).await;
}
