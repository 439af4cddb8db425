//! Behind a load balancer: HTTP/2 without TLS, the PROXY protocol, and the delay before a shutdown.

use std::process::Command;

use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use super::{until_listening, write};
use crate::harness::*;
use crate::proxy::wire::*;

const PROXY_PROTOCOL: &str = "[server]\nproxy_protocol = true\ntrusted_proxies = ['127.0.0.1']\n";
const FORGING: &str = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 203.0.113.9\r\n\r\n";

/// A version 2 header. `rest` holds the addresses and any further fields.
fn version_2(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[0x20 | command, family, 0, rest.len() as u8][..], rest].concat()
}

/// Connects from a loopback address that is not trusted.
async fn connect_as_outsider(port: u16) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 7], 0).into()).unwrap();
    socket.connect(([127, 0, 0, 1], port).into()).await.unwrap()
}

#[tokio::test]
async fn http_2_needs_no_tls_and_http_1_may_begin_like_it() {
    let scene = Scene::start("").await;
    let (mut sender, connection) = h2::client::handshake(scene.tcp().await).await.unwrap();
    tokio::spawn(connection);
    let (response, _) =
        sender.send_request(http::Request::get("http://a.test/x").body(()).unwrap(), true).unwrap();
    let (_, head) = scene.answer(OK).await;
    assert!(head.starts_with("GET /x HTTP/1.1\n") && header(&head, "x-forwarded-proto") == Some("http"));
    assert_eq!(soon(response).await.unwrap().status(), 200);

    let mut client = scene.client("PR").await;
    scene.catch_up().await;
    client.send("OPFIND / HTTP/1.1\nHost: a\n\n").await;
    assert!(scene.answer(OK).await.1.starts_with("PROPFIND / "));
    assert_eq!(client.status().await, 200);
}

#[tokio::test]
async fn the_proxy_header_names_the_client_whether_it_comes_whole_or_in_pieces() {
    let scene = Scene::start(PROXY_PROTOCOL).await;
    let addresses = [192, 0, 2, 1, 192, 0, 2, 2, 0, 1, 0, 2];
    let ssl_field = [0x20, 0, 5, 1, 0, 0, 0, 0];
    for (start, client, scheme) in [
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n".to_vec(), "192.0.2.1", "http"),
        (b"PROXY TCP6 2001:db8::1 2001:db8::2 1 2\r\n".to_vec(), "2001:db8::1", "http"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "0.0.0.0", "http"),
        (version_2(1, 0x11, &addresses), "192.0.2.1", "http"),
        (version_2(1, 0x11, &[&addresses[..], &ssl_field].concat()), "192.0.2.1", "https"),
        (version_2(0, 0, &[]), "203.0.113.9, 127.0.0.1", "http"),
    ] {
        let bytes = [&start, FORGING.as_bytes()].concat();
        for piece_size in [bytes.len(), 1] {
            let mut stream = scene.tcp().await;
            stream.set_nodelay(true).unwrap();
            for piece in bytes.chunks(piece_size) {
                stream.write_all(piece).await.unwrap();
            }
            let (_, head) = scene.answer(OK).await;
            assert_eq!(
                ["x-forwarded-for", "x-forwarded-proto"].map(|name| header(&head, name)),
                [Some(client), Some(scheme)]
            );
            assert_eq!(Wire::new(stream).status().await, 200);
        }
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_may_send_the_header_and_it_must() {
    let mut scene = Scene::stopped(PROXY_PROTOCOL).await;
    scene.rig.run_binary().await;
    for start in ["", "PROXY TCP4 nowhere\n", &format!("PROXY {}", "x".repeat(200))] {
        assert_eq!(scene.client(&format!("{start}{GET}")).await.rest().await, "");
    }
    scene.rig.process().logged("the PROXY header is missing").await;
    scene.rig.process().logged("the PROXY header is malformed").await;

    let port = scene.rig.address().port();
    let mut outsider = Wire::new(connect_as_outsider(port).await);
    outsider.send(&format!("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n{GET}")).await;
    assert_eq!(outsider.status().await, 400);
    let mut outsider = Wire::new(connect_as_outsider(port).await);
    outsider.send(GET).await;
    assert_eq!(header(&scene.answer(OK).await.1, "x-forwarded-for"), Some("127.0.0.7"));

    scene.rig.configure("[server]\ntrusted_proxies =");
    scene.rig.command(&["check"]).await.expect(2).says("name the load balancer");
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy_gives_the_clients_address_in_either_version_and_in_front_of_tls() {
    for (option, tls) in [("send-proxy", ""), ("send-proxy-v2", ""), ("send-proxy-v2 ssl verify none", TLS)] {
        let scene = Scene::start(&format!("{PROXY_PROTOCOL}{tls}")).await;
        let port = free_port();
        let config = format!(
            "global\n maxconn 50\nlisten app\n mode tcp\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n \
             bind 127.0.0.1:{port}\n server gateway {} {option}\n",
            scene.rig.address()
        );
        write(&scene.rig, "haproxy.cfg", config);
        let _haproxy = Program::start(
            Command::new("haproxy")
                .args(["-db", "-f", "haproxy.cfg"])
                .current_dir(scene.rig.directory.path()),
        );
        until_listening(port).await;
        let mut stream = connect_as_outsider(port).await;
        stream.write_all(FORGING.as_bytes()).await.unwrap();
        assert_eq!(header(&scene.answer(OK).await.1, "x-forwarded-for"), Some("127.0.0.7"), "{option}");
        assert_eq!(Wire::new(stream).status().await, 200);
    }
}

#[tokio::test]
async fn during_the_shutdown_delay_health_fails_and_new_clients_are_served() {
    let mut rig = Rig::start_binary(Store::Sled, "[server]\nshutdown_delay = '1h'").await;
    rig.process().signal(Signal::TERM);
    rig.process().logged("health checks now fail").await;
    assert_eq!(rig.get("/_wix/health").await.expect(503).json()["status"], "draining");
    rig.internal("GET", "/readyz").fetch().await.expect(503);
    rig.internal("GET", "/healthz").fetch().await.expect(200);
    let site = rig.install().await;
    rig.token(&site).await;
    rig.process().signal(Signal::INT);
    assert_eq!(rig.process().exit_code().await, Some(1));

    rig.configure("[server]\nshutdown_delay = '50ms'");
    rig.run_binary().await;
    rig.stop().await;
}

#[tokio::test]
async fn a_proxy_that_does_not_say_https_is_warned_of_once() {
    const WARNING: &str = "sent no X-Forwarded-Proto";
    for (scheme, warnings) in [(Some("https"), 0), (None, 1)] {
        let mut rig = Rig::start_binary(Store::Sled, "[server]\ntrusted_proxies = ['127.0.0.1']").await;
        for _ in 0..2 {
            let headers =
                scheme.map(|scheme| ("x-forwarded-proto".parse().unwrap(), scheme.parse().unwrap()));
            rig.request("GET", "/").headers(headers.into_iter().collect()).fetch().await.expect(200);
        }
        assert_eq!(rig.process().terminate().await, Some(0));
        assert_eq!(rig.process().log().matches(WARNING).count(), warnings);
    }
}
