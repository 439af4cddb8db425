//! Sizes, times and counts on HTTP/1.

use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpStream;

use super::wire::*;
use crate::harness::*;

const HOOK: &str = "[[route]]\npath = '/hook'\naccess = 'webhook'";

#[tokio::test]
async fn each_size_limit_has_its_status() {
    let scene = Scene::start(HOOK).await;
    let padded = |size: usize| format!("GET / HTTP/1.1\nHost: a\nX-Pad: {}\n\n", "a".repeat(size));
    let long = |size: usize| format!("GET /{} HTTP/1.1\nHost: a\n\n", "a".repeat(size - 1));
    let many = |count: usize| format!("GET / HTTP/1.1\nHost: a\n{}\n", "X: 1\n".repeat(count - 1));
    for request in [padded(63 << 10), long(32 << 10), many(150), many(256)] {
        scene.begin(&request, OK).await;
    }
    let hook = "POST /hook HTTP/1.1\nHost: a\n";
    for (request, status) in [
        (padded(64 << 10), 431),
        (padded(1 << 20), 431),
        (many(257), 431),
        (long((32 << 10) + 1), 414),
        (long(66 << 10), 414),
        (format!("{hook}Content-Length: 1048577\n\n"), 413),
        (format!("{hook}Transfer-Encoding: chunked\n\n100001\n{}\n0\n\n", "a".repeat(0x100001)), 413),
    ] {
        assert_eq!(scene.client(&request).await.status().await, status, "{request:.60}");
    }
    scene.assert_serves().await;
}

#[tokio::test]
async fn unfinished_webhook_bodies_share_a_budget_that_small_events_do_not_need() {
    let scene = Scene::start(&format!("[limits]\nbody_size = '256KiB'\n{HOOK}\ndelivery = 'none'")).await;
    let post = |sent| format!("POST /hook HTTP/1.1\nHost: a\nContent-Length: 262144\n\n{}", "a".repeat(sent));
    let gets = async |status| scene.client(&post(262_144)).await.status().await == status;
    let mut crowd = Vec::new();
    while !gets(429).await {
        assert!(crowd.len() < 100);
        crowd.push(scene.client(&post(262_000)).await);
    }
    assert!(crowd.len() >= 64);
    let site = scene.rig.sim.new_site();
    scene.rig.webhook("/hook", &site, "OrderPaid", &serde_json::json!({})).await.expect(200);
    drop(crowd);
    eventually(async || gets(401).await).await;
}

#[tokio::test]
async fn a_late_head_gets_408_and_silence_gets_a_close() {
    let mut scene = Scene::start("").await;
    let (mut pipelined, _) = scene.begin(&format!("{GET}GET /"), OK).await;
    pipelined.until("ok").await;
    let mut silent = scene.client("").await;
    let begun = scene.client("GET /").await;
    scene.catch_up().await;
    scene.rig.reload("[limits]\nheader_timeout = '200ms'").await.unwrap();
    for mut client in [begun, pipelined] {
        assert_eq!((client.status().await, client.rest().await), (408, String::new()));
    }
    assert_eq!(silent.rest().await, "");
}

#[tokio::test]
async fn an_idle_connection_is_closed_whether_or_not_its_buffers_were_freed() {
    for limit in ["100ms", "1200ms"] {
        let scene = Scene::start(&format!("[limits]\nidle_timeout = '{limit}'")).await;
        assert_eq!(scene.begin(GET, OK).await.0.rest().await, "ok");
    }
}

#[tokio::test]
async fn a_stalled_upload_gets_408() {
    let scene = Scene::start(&format!("[limits]\nstall_timeout = '200ms'\n{HOOK}")).await;
    for path in ["/", "/hook"] {
        let mut client =
            scene.client(&format!("POST {path} HTTP/1.1\nHost: a\nContent-Length: 9\n\nhi")).await;
        assert_eq!((client.status().await, client.rest().await), (408, String::new()));
    }
}

#[tokio::test]
async fn a_stalled_reply_is_cut_short() {
    let scene = Scene::start("[limits]\nstall_timeout = '200ms'").await;
    let (mut client, _backend) = scene.begin(GET, "HTTP/1.1 200 OK\nContent-Length: 9\n\nhi").await;
    assert_eq!(client.rest().await, "hi");
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_the_backend_back_and_is_dropped() {
    for tls in ["", TLS] {
        let scene = Scene::start(&format!("{tls}[limits]\nstall_timeout = '500ms'")).await;
        let (_client, mut backend) =
            scene.begin(GET, "HTTP/1.1 200 OK\nContent-Type: text/event-stream\n\n").await;
        assert!(backend.flood().await < 64 << 20);
    }
}

#[tokio::test]
async fn a_backend_that_does_not_read_holds_the_client_back_and_times_out() {
    let scene = Scene::start("[backend]\ntimeout = '500ms'").await;
    let mut client = scene.client("PUT / HTTP/1.1\nHost: a\nContent-Length: 9999999999\n\n").await;
    // The gateway drops what comes after its answer, so only the backend can count what was taken.
    let mut backend = scene.backend().await;
    let (read, mut write) = tokio::io::split(&mut client.0);
    let mut source = tokio::io::repeat(b'x');
    let mut lines = tokio::io::AsyncBufReadExt::lines(tokio::io::BufReader::new(read));
    tokio::select! {
        biased;
        line = soon(lines.next_line()) => assert!(line.unwrap().unwrap().starts_with("HTTP/1.1 504")),
        ended = tokio::io::copy(&mut source, &mut write) => panic!("no answer: {ended:?}"),
    }
    assert!(backend.rest().await.len() < 64 << 20);
}

#[tokio::test]
async fn at_the_connection_limit_new_clients_wait_and_idle_ones_make_room() {
    let scene = Scene::start("[limits]\nconnections = 2").await;
    let _busy = scene.begin(GET, EVENTS).await;
    let (mut first, mut backend) = scene.begin(GET, EVENTS).await;
    let mut waiting = scene.client("GET /_wix/health HTTP/1.1\nHost: a\n\n").await;
    scene.rig.internal("GET", "/healthz").fetch().await.expect(200);
    backend.send("0\n\n").await;
    // Its own idle limit is minutes away.
    assert_eq!(first.rest().await, "0\n\n");
    assert_eq!(waiting.status().await, 200);
}

async fn under_file_limit(scene: &Scene, limit: u32) -> Process {
    let own = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: own.maximum, ..own }).unwrap();
    let script = format!("ulimit -n {limit} && exec \"$0\" run --config \"$1\"");
    Process::serve_by(Command::new("sh").args(["-c", &script, Process::BINARY]).arg(scene.rig.config_file()))
        .await
}

async fn stalled(gateway: &Process, count: usize) -> Vec<Wire> {
    let mut clients = Vec::new();
    for _ in 0..count {
        let mut client = Wire::new(TcpStream::connect(gateway.public).await.unwrap());
        client.send(&GET[..5]).await;
        clients.push(client);
    }
    clients
}

#[tokio::test]
async fn running_out_of_files_backs_off_and_recovers() {
    let scene = Scene::stopped("").await;
    let mut gateway = under_file_limit(&scene, 64).await;
    let mut crowd = stalled(&gateway, 100).await;
    gateway.logged("Too many open files").await;
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    last.send("_wix/health HTTP/1.1\nHost: a\n\n").await;
    assert_eq!(last.status().await, 200);
    drop(last);
    assert_eq!(gateway.terminate().await, Some(0));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_table_of_files_is_grown_before_any_client_comes() {
    let scene = Scene::stopped("").await;
    let gateway = under_file_limit(&scene, 2048).await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.id())).unwrap();
    assert!(status.contains("FDSize:\t2048\n"), "{status}");
}

#[tokio::test]
async fn a_crowd_leaves_files_for_reaching_the_backend() {
    let scene = Scene::stopped("").await;
    let mut gateway = under_file_limit(&scene, 512).await;
    let mut crowd = stalled(&gateway, 520).await;
    gateway.logged("ulimit -Hn").await;
    crowd[0].send(&GET[5..]).await;
    tokio::join!(async { assert_eq!(crowd[0].status().await, 200) }, scene.answer(OK));
}
