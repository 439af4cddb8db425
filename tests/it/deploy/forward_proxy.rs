//! Calls to Wix through a forward proxy.

use std::process::Command;

use tokio::net::{TcpListener, TcpStream};

use super::{run_command, until_listening, write};
use crate::harness::*;

/// No resolver is ever asked for this name: only the test's own proxy hears of it.
const DISTANT_WIX: &str = "[wix]\napi_url = 'https://wix.invalid'";

#[tokio::test]
async fn https_proxy_is_obeyed_with_its_password_which_is_never_logged() {
    let proxy = RawBackend::start().await;
    let mut rig = Rig::stopped(Store::Sled, DISTANT_WIX).await;
    let site = rig.import(1).await.remove(0);
    let mut command = run_command(&rig);
    command
        .env("HTTPS_PROXY", format!("http://me:hunter%402@{}", proxy.address()))
        .env("NO_PROXY", "other.invalid");
    rig.adopt(Process::serve_by(&mut command).await);
    let refuse = async {
        loop {
            let mut exchange = proxy.next().await;
            assert!(exchange.head.starts_with("CONNECT wix.invalid:443 "), "{}", exchange.head);
            assert_eq!(exchange.header("proxy-authorization"), Some("Basic bWU6aHVudGVyQDI="));
            exchange.send("HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n").await;
        }
    };
    let reply = tokio::select! { reply = rig.open(&site) => reply, never = refuse => never };
    let last_error = rig.record(&site).await.to_string();
    assert!(reply.status == 503 && last_error.contains("tunnel"), "{last_error}");
    assert!(!(last_error + &rig.process().log()).contains("hunter"));
}

#[tokio::test]
async fn check_says_which_proxy_applies() {
    let rig = Rig::stopped(Store::Sled, DISTANT_WIX).await;
    for (variables, origin) in [
        (&[("HTTPS_PROXY", "proxy.invalid:3128")][..], Some("HTTPS_PROXY")),
        (&[("https_proxy", "http://proxy.invalid")], Some("https_proxy")),
        (&[("HTTPS_PROXY", "proxy.invalid"), ("NO_PROXY", "a.test, .invalid")], None),
        (&[("HTTPS_PROXY", "proxy.invalid"), ("no_proxy", "*")], None),
        (&[("HTTPS_PROXY", "proxy.invalid"), ("WIXGATE_WIX_API_URL", "https://localhost")], None),
        (&[("HTTPS_PROXY", "proxy.invalid"), ("WIXGATE_WIX_PROXY", "off")], Some("WIXGATE_WIX_PROXY")),
    ] {
        let output = rig.command_with_variables(&["check"], variables).await.expect(0);
        let found = output.stdout.lines().find_map(|row| Some(row.strip_prefix("wix.proxy")?.trim()));
        assert_eq!(found, origin, "{variables:?}");
    }
    let unusable = [("HTTPS_PROXY", "socks5://proxy.invalid")];
    rig.command_with_variables(&["check"], &unusable)
        .await
        .expect(0)
        .says("is called directly, because HTTPS_PROXY");
}

/// Puts TLS in front of the simulator, and returns its URL.
async fn wix_with_tls(rig: &Rig) -> String {
    let identity = Identity::new();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    identity.write(rig.directory.path());
    let port = listener.local_addr().unwrap().port();
    let wix = rig.sim.url()["http://".len()..].to_owned();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let handshake = identity.acceptor().accept(stream);
            let wix = wix.clone();
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut handshake.await?, &mut TcpStream::connect(wix).await?)
                    .await
            });
        }
    });
    format!("https://localhost:{port}")
}

#[tokio::test]
#[ignore = "needs tinyproxy"]
async fn both_kinds_of_call_pass_through_tinyproxy_with_and_without_tls() {
    for tls in [false, true] {
        let mut rig = Rig::stopped(Store::Sled, "[install]\nfinish = 'manual'").await;
        let port = free_port();
        write(
            &rig,
            "proxy.conf",
            format!("Port {port}\nListen 127.0.0.1\nBasicAuth me hunter2\nLogLevel Connect\n"),
        );
        let mut tinyproxy = Program::start(
            Command::new("tinyproxy").args(["-d", "-c", "proxy.conf"]).current_dir(rig.directory.path()),
        );
        until_listening(port).await;
        let api = if tls { wix_with_tls(&rig).await } else { rig.sim.url().to_owned() };
        rig.configure(&format!("[wix]\napi_url = '{api}'\nproxy = 'http://me:hunter2@127.0.0.1:{port}'"));
        rig.adopt(
            Process::serve_by(run_command(&rig).env("SSL_CERT_FILE", "cert.pem").env("NO_PROXY", "*")).await,
        );

        let site = rig.install().await;
        let call =
            || rig.internal("POST", "/wix/echo?a=1").header("x-wix-instance-id", &site).body("hi").fetch();
        let echo = call().await.expect(200).json();
        assert!(echo["instance_id"] == *site && echo["headers"]["proxy-authorization"].is_null(), "{echo}");
        if tls {
            tinyproxy.said("CONNECT localhost:").await;
        } else {
            tinyproxy.said(&format!("POST {api}/oauth/access")).await;
            tinyproxy.said(&format!("POST {api}/echo?a=1")).await;
        }
        // Without the proxy there is no way out.
        drop(tinyproxy);
        call().await.refused(503, "wix_unavailable");
        assert_eq!(rig.get(&rig.consent(&rig.sim.new_site()).await).await.status, 503);
    }
}
