//! Reloading the config.

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use wixgate::sim::{Endpoint, Role};

use crate::harness::*;

#[tokio::test]
async fn sighup_changes_routes_and_backend_and_drops_no_connection() {
    let mut rig = Rig::start_binary(Store::Sled, "").await;
    rig.backend.set_rule(|seen| (seen.target != "/slow").then(http::Response::builder));
    let in_flight = tokio::spawn(rig.request("GET", "/slow").send());
    rig.backend.until(|seen| seen.len() == 1).await;
    let mut kept = BufReader::new(tokio::net::TcpStream::connect(rig.address()).await.unwrap());
    let mut status_on_kept_connection = async || {
        kept.write_all(b"HEAD /admin HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(kept.read_line(&mut head).await.unwrap() > 0);
        }
        head[9..12].to_owned()
    };
    assert_eq!(status_on_kept_connection().await, "200");

    let next = Backend::start().await;
    rig.configure(&format!("[backend]\nurl = '{}'\n[[route]]\npath = '/admin'\naccess = 'admin'", next.url));
    rig.process().signal(Signal::HUP);
    rig.process().logged("reloaded the config").await;
    assert_eq!(status_on_kept_connection().await, "401");
    rig.get("/").await.expect(200);
    assert_eq!(next.seen().len(), 1);
    rig.backend.set_status(201);
    assert_eq!(in_flight.await.unwrap().unwrap().status(), 201);

    rig.configure("[backend]\ntimeout = 'soon'\n[[route]]\npath = '/admin'\naccess = 'public'");
    rig.process().signal(Signal::HUP);
    assert!(rig.process().logged("the old config stays").await.contains("`backend.timeout`"));
    assert_eq!(status_on_kept_connection().await, "401");
    assert_eq!(rig.metric("wixgate_reloads_total{outcome=\"refused\"}").await, 1.0);
    rig.stop().await;
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_is_named_and_the_rest_applies() {
    let mut rig = Rig::start("").await;
    let fixed = rig.reload("[server]\nworkers = 3\nlisten = '127.0.0.1:1'\n[store]\npath = 'elsewhere'\n[limits]\nper_client = '1/m'").await;
    assert_eq!(
        fixed.unwrap().join(", "),
        "store.path, store.url or store.cache_size, server.listen, server.workers"
    );
    rig.get("/").await.expect(200);
    rig.get("/").await.expect(429);
}

#[tokio::test]
async fn keys_change_at_once_but_not_to_ones_that_would_not_open_the_store() {
    let mut rig = Rig::start("").await;
    let site = rig.install().await;
    let other = format!("{}=", "A".repeat(43));
    let refused =
        rig.reload(&format!("[store]\nkeys = ['{other}']\n[internal]\nkeys = ['a-new-internal-key']")).await;
    assert!(refused.unwrap_err().contains("missing"));
    assert_eq!(rig.record(&site).await["status"], "active");

    rig.reload(&format!("[store]\nkeys = ['{other}', '{STORE_KEY}']")).await.unwrap();
    assert_eq!(rig.record(&site).await["error"], "invalid_key");
    rig.advance(HOUR);
    rig.token(&site).await;
}

#[tokio::test]
async fn correcting_a_wrong_secret_ends_the_cooldown() {
    let mut rig = Rig::start("[install]\nfinish = 'manual'").await;
    let site = rig.install().await;
    let right = rig.sim.app_secret().to_owned();
    rig.reload(&format!("[app]\nsecret = 'wrong'\nprevious_secrets = ['{right}']")).await.unwrap();
    rig.advance(HOUR);
    rig.open(&site).await.refused(403, "token_refused");
    rig.reload(&format!("[app]\nsecret = '{right}'")).await.unwrap();
    rig.assert_token(&rig.get(&rig.signed("/", &site, Role::Owner)).await.seen(), &site);
    assert_eq!(rig.sim.calls(Endpoint::RefreshGrant), 2);
}
