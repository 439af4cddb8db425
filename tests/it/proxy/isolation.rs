//! Exchanges stay apart: nothing of one request or response may show in another.

use tokio::io::AsyncWriteExt;

use super::wire::*;
use crate::harness::*;

const FORGED: &str = "HTTP/1.1 200 OK\nContent-Length: 6\n\nforged";
const HEAD: &str = "HEAD / HTTP/1.1\nHost: a\n\n";

/// A client, and the backend connection that has its request.
async fn asked(scene: &Scene, request: &str) -> (Wire, Wire) {
    (scene.client(request).await, scene.answer("").await.0)
}

#[tokio::test]
async fn bytes_behind_a_response_reach_no_other_request() {
    let scene = Scene::start("").await;
    for (request, reply) in [
        (GET, OK_KEPT),
        (GET, "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nok\n0\n\n"),
        (GET, "HTTP/1.1 204 No Content\n\n"),
        (HEAD, "HTTP/1.1 200 OK\nContent-Length: 44\n\n"),
        ("POST / HTTP/1.1\nHost: a\n\n", OK_KEPT),
    ] {
        for surplus in [FORGED, "H"] {
            let (mut client, mut backend) = asked(&scene, request).await;
            let (mut other, mut others_backend) = asked(&scene, GET).await;
            backend.send(&format!("{reply}{surplus}")).await;
            assert_eq!(client.head().await[9..12], reply[9..12]);
            assert_eq!(backend.rest().await, "", "{reply}");
            others_backend.send(OK).await;
            assert_eq!(other.message().await.1, "ok", "{reply}");
        }
    }
}

#[tokio::test]
async fn replies_that_come_in_pieces_and_in_any_order_reach_their_own_clients() {
    let scene = Scene::start("").await;
    let mut random = fastrand::Rng::with_seed(11);
    for round in 0..20 {
        let mut clients = Vec::new();
        let mut sending = Vec::new();
        for number in 0..6 {
            let body = format!("{round}-{number},").repeat(random.usize(1..9));
            let size = body.len();
            let name = format!("{round}-{number}");
            let (request, rest, body) = match random.u8(..3) {
                0 => (HEAD, format!("Content-Length: {size}\n\n"), None),
                1 => (GET, format!("Content-Length: {size}\n\n{body}"), Some(body)),
                _ => (GET, format!("Transfer-Encoding: chunked\n\n{size:x}\n{body}\n0\n\n"), Some(body)),
            };
            let reply = format!("HTTP/1.1 200 OK\nX-For: {name}\n{rest}").replace('\n', "\r\n");
            let client = scene.client(request).await;
            let socket = scene.accept().await;
            socket.set_nodelay(true).unwrap();
            let mut backend = Wire::new(socket);
            backend.head().await;
            clients.push((client, name, body));
            sending.push((backend, reply));
        }
        while let Some((backend, rest)) = {
            let unfinished: Vec<_> = sending.iter_mut().filter(|(_, rest)| !rest.is_empty()).collect();
            random.choice(unfinished)
        } {
            let piece: String = rest.drain(..random.usize(1..=rest.len())).collect();
            backend.0.write_all(piece.as_bytes()).await.unwrap();
            scene.catch_up().await;
        }
        for (mut client, name, body) in clients {
            let (head, got) = match body {
                Some(_) => client.message().await,
                None => (client.head().await, String::new()),
            };
            assert_eq!((header(&head, "x-for"), got), (Some(&*name), body.unwrap_or_default()));
        }
        // The next round is to find the pool empty.
        for (mut backend, _) in sending {
            backend.0.shutdown().await.unwrap();
        }
        scene.catch_up().await;
    }
}

#[tokio::test]
async fn a_reply_in_http_1_0_changes_no_later_request() {
    let scene = Scene::start("").await;
    let (mut client, mut backend) = asked(&scene, GET).await;
    backend.send("HTTP/1.0 200 OK\nConnection: keep-alive\nContent-Length: 2\n\nok").await;
    client.message().await;
    client.send("POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n2\nhi\n0\n\n").await;
    let (head, body) = scene.backend().await.message().await;
    assert_eq!((head.lines().next(), &*body), (Some("POST / HTTP/1.1"), "hi"));
}

#[tokio::test]
async fn the_method_changes_nothing_else_in_a_head() {
    let scene = Scene::start("").await;
    let mut heads = Vec::new();
    for method in ["DELETE", "POST"] {
        let rest = "//a/é?b=%zz HTTP/1.1\nhOST: a\nx-a: 1\nX_b-2c:\nX-A: é\nCookie: a=b\nX-Request-Id: r\n\n";
        let mut client = scene.client(&format!("{method} {rest}")).await;
        let head = scene.answer(OK).await.1;
        let id = header(&head, "x-request-id").unwrap();
        heads.push(head.strip_prefix(method).unwrap().replace(&format!("Id: {id}\n"), ""));
        assert_eq!(client.status().await, 200);
    }
    assert_eq!(heads[0], heads[1]);
}

#[tokio::test]
async fn a_head_that_the_socket_cannot_take_at_once_arrives_whole() {
    let mut scene = Scene::start("[limits]\nheader_size = '1MiB'").await;
    // Its buffer is far smaller than that of TCP on loopback.
    let path = scene.rig.directory.path().join("app.sock");
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    scene.rig.reload(&format!("[backend]\nurl = 'unix:{}'", path.display())).await.unwrap();
    let long: String = (0..120_000).map(|number| format!("{number},")).collect();
    let mut client = scene.client(&format!("GET / HTTP/1.1\nHost: a\nX-Long: {long}\n\n")).await;
    let mut backend = Wire::new(soon(listener.accept()).await.unwrap().0);
    assert!(header(&backend.head().await, "x-long") == Some(&long));
    backend.send(OK).await;
    assert_eq!(client.status().await, 200);
}

#[test]
fn no_request_is_lost_repeated_or_given_anothers_reply_however_it_arrives() {
    let mut random = fastrand::Rng::with_seed(24);
    for _ in 0..1000 {
        let script: Vec<_> = (0..random.usize(6..62)).map(|_| random.u8(..)).collect();
        wixgate::testing::fuzz::connection::run(&script);
    }
}
