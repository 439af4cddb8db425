//! The access log and the metrics.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use wixgate::sim::Role;

use crate::harness::*;

#[tokio::test]
async fn the_json_log_has_who_called_and_how_it_went() {
    let mut rig = Rig::start_binary(
        Store::Sled,
        "[log]\nformat = 'json'\n[[route]]\npath = '/admin'\naccess = 'admin'",
    )
    .await;
    let site = rig.install().await;
    let served = rig.get(&format!("{}&page=2", rig.signed("/admin", &site, Role::Owner))).await;
    rig.get(&rig.signed("/admin/%22x", &site, Role::Visitor)).await.expect(403);
    rig.get("/_wix/health").await.expect(200);
    rig.process().terminate().await;

    let lines: Vec<Value> =
        rig.process().log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = |status: u16| lines.iter().find(|line| line["status"] == status).unwrap();
    let fields = |line: &Value, names: &[&str]| Value::from_iter(names.iter().map(|name| line[name].clone()));
    assert_eq!(
        fields(line(200), &["method", "url", "instance_id", "role", "client", "request_id", "bytes"]),
        json!([
            "GET",
            "/admin?instance=[redacted]&page=2",
            site,
            "owner",
            "127.0.0.1",
            served.seen().header("x-request-id"),
            served.body.len()
        ]),
    );
    assert!(
        line(200)["headers_ms"].is_number()
            && line(200)["total_ms"].is_number()
            && line(200)["timestamp"].is_string()
    );
    assert_eq!(fields(line(403), &["role", "error"]), json!(["visitor", "role_too_low"]));
    assert_eq!(lines.iter().filter(|line| line["message"] == "request").count(), 4);
}

#[tokio::test]
async fn the_text_log_has_a_line_for_each_request_unless_it_is_off() {
    for access in [true, false] {
        let mut rig = Rig::start_binary(Store::Sled, &format!("[log]\naccess = {access}")).await;
        rig.get("/a?b=c").await.expect(200);
        rig.process().terminate().await;
        assert_eq!(rig.process().log().contains(" request method=GET url=/a?b=c status=200 "), access);
    }
}

#[tokio::test]
async fn a_blocked_log_pipe_stalls_neither_requests_nor_the_exit() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let mut child = Command::new(Process::BINARY)
        .arg("run")
        .current_dir(rig.directory.path())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut never_read_again = BufReader::new(child.stderr.take().unwrap());
    let line = never_read_again
        .by_ref()
        .lines()
        .map(Result::unwrap)
        .find(|line| line.contains("listening"))
        .unwrap();
    let url = |name: &str| format!("http://{}", line.split_once(name).unwrap().1.split(' ').next().unwrap());

    // 6 MB of lines, which is more than the pipe and the gateway's buffer hold.
    for _ in 0..200 {
        rig.http.get(url("public=") + &"/segment".repeat(3750)).fetch().await.expect(200);
    }
    let metrics = rig.http.get(url("internal=") + "/metrics").fetch().await.text();
    rustix::process::kill_process(rustix::process::Pid::from_child(&child), rustix::process::Signal::TERM)
        .unwrap();
    eventually(async || child.try_wait().unwrap().is_some()).await;
    assert!(child.wait().unwrap().success());
    assert!(metrics.contains("\nwixgate_log_lines_dropped_total ") && !metrics.contains("dropped_total 0\n"));
}

#[tokio::test]
async fn metrics_count_what_happened_and_name_no_installation_or_path() {
    let rig = Rig::start("[install]\nfinish = 'manual'").await;
    let site = rig.install().await;
    for _ in 0..3 {
        rig.get(&rig.signed("/private-path", &site, Role::Owner)).await.expect(200);
    }
    rig.request("GET", "/private-path").header("x-wix-instance-id", &site).fetch().await.expect(401);
    // A request is counted once its reply has gone.
    eventually(async || {
        rig.metric("wixgate_request_duration_seconds_count{listener=\"public\"}").await == 6.0
    })
    .await;
    for (name, value) in [
        ("requests_total{listener=\"public\",status=\"2xx\"}", 3.0),
        ("requests_total{listener=\"public\",status=\"3xx\"}", 2.0),
        ("request_duration_seconds_bucket{le=\"+Inf\",listener=\"public\"}", 6.0),
        ("refusals_total{code=\"untrusted_tag\"}", 1.0),
        ("token_cache_lookups_total{result=\"hit\"}", 3.0),
        ("wix_calls_total{call=\"authorization_code\",outcome=\"ok\"}", 1.0),
        ("installs_total{outcome=\"ok\"}", 1.0),
        ("installations", 1.0),
        ("store_up", 1.0),
    ] {
        assert_eq!(rig.metric(&format!("wixgate_{name}")).await, value, "{name}");
    }
    assert!(rig.metric("wixgate_connections").await >= 1.0);
    let text = rig.internal("GET", "/metrics").fetch().await.text();
    assert!(text.lines().all(|line| line.starts_with('#') || line.starts_with("wixgate_")));
    assert!(!text.contains(&site) && !text.contains("private-path"));
}
