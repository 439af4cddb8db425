//! Bodies, event streams and WebSockets, piece by piece.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wixgate::sim::Role;

use super::wire::*;
use crate::harness::soon;

const CHUNKED_PUT: &str = "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n";
const CHUNKED_OK: &str = "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n";

#[tokio::test]
async fn both_bodies_flow_at_once_piece_by_piece() {
    for tls in ["", TLS] {
        let scene = Scene::start(tls).await;
        let (mut client, mut backend) = scene.begin(CHUNKED_PUT, CHUNKED_OK).await;
        for piece in ["1\na\n", "2\nbc\n", "0\n\n"] {
            client.send(piece).await;
            assert_eq!(backend.until(piece).await, piece);
            backend.send(piece).await;
            assert_eq!(client.until(piece).await, piece);
        }
    }
}

#[tokio::test]
async fn large_bodies_arrive_whole() {
    let body: String = (0..600_000).map(|number| format!("{number},")).collect();
    let rest = format!("Content-Length: {}\n\n{body}", body.len());
    for tls in ["", TLS] {
        let scene = Scene::start(tls).await;
        let mut client = scene.client("PUT / HTTP/1.1\nHost: a\n").await;
        let echo = async {
            let mut backend = scene.backend().await;
            assert!(backend.message().await.1 == body);
            backend.send(&format!("HTTP/1.1 200 OK\n{rest}")).await;
        };
        tokio::join!(echo, async {
            client.send(&rest).await;
            assert!(client.message().await.1 == body);
        });
    }
}

#[tokio::test]
async fn a_slow_client_gets_all_of_a_reply_that_ended_its_upload() {
    let scene = Scene::start("").await;
    // With some of these sizes, the reply ends while the gateway's socket is full.
    for size in (1 << 20..5 << 20).step_by(60_000) {
        let request = "PUT / HTTP/1.1\nHost: a\nConnection: close\nContent-Length: 9\n\nhi";
        let mut client = scene.client(request).await;
        let reply = format!("HTTP/1.1 200 OK\nConnection: close\nContent-Length: {size}\n\n");
        let (mut backend, _) = scene.answer(&reply).await;
        backend.until("hi").await;
        client.head().await;
        let body = vec![b'x'; size];
        let mut got = vec![0; size];
        let send = async move { backend.0.write_all(&body).await };
        let read = async {
            for _ in 0..10 {
                scene.catch_up().await;
            }
            client.0.read_exact(&mut got).await
        };
        soon(async { tokio::try_join!(send, read) }).await.unwrap();
    }
}

#[tokio::test]
async fn a_client_that_expects_100_continue_gets_it() {
    let scene = Scene::start("").await;
    let mut client =
        scene.client("PUT / HTTP/1.1\nHost: a\nExpect: 100-continue\nContent-Length: 2\n\n").await;
    assert_eq!(client.head().await, "HTTP/1.1 100 Continue\n\n");
    client.send("hi").await;
    let mut backend = scene.backend().await;
    assert_eq!(backend.message().await.1, "hi");
    backend.send(OK).await;
    assert_eq!(client.status().await, 200);
}

#[tokio::test]
async fn a_backend_that_answers_and_hangs_up_during_an_upload_is_heard() {
    let scene = Scene::start("").await;
    for _ in 0..20 {
        let client = scene.client("PUT / HTTP/1.1\nHost: a\nContent-Length: 9999999999\n\n").await;
        let (read, write) = tokio::io::split(client.0);
        let mut reader = Wire::new(tokio::io::join(read, tokio::io::sink()));
        let mut writer = Wire::new(tokio::io::join(tokio::io::empty(), write));
        let upload = tokio::spawn(async move { writer.flood().await });
        let mut backend = Wire::new({
            // A close with unread bytes resets, and drops what has not been sent by then.
            let socket = scene.accept().await;
            socket.set_nodelay(true).unwrap();
            socket
        });
        backend.until("xxxx").await;
        backend.send("HTTP/1.1 413 Too Large\nContent-Length: 2\n\nno").await;
        drop(backend);
        let (head, body) = reader.message().await;
        assert_eq!((&head[9..12], &*body), ("413", "no"));
        upload.abort();
    }
}

#[tokio::test]
async fn a_backend_that_answers_early_still_gets_the_whole_upload() {
    let scene = Scene::start("").await;
    let (mut client, mut backend) = scene.begin(CHUNKED_PUT, OK_KEPT).await;
    client.until("ok").await;
    client.send("2\nhi\n0\n\n").await;
    assert_eq!(backend.head().await, "2\nhi\n0\n\n");
}

#[tokio::test]
async fn a_reply_cut_short_arrives_cut_short() {
    let scene = Scene::start("").await;
    for (head, body) in [("HTTP/1.1 200 OK\nContent-Length: 9\n\n", "hi"), (CHUNKED_OK, "2\nhi\n")] {
        let mut client = scene.client(GET).await;
        scene.answer(&format!("{head}{body}")).await;
        assert!(client.head().await.starts_with("HTTP/1.1 200"));
        assert_eq!(client.rest().await, body);
    }
    // Here a plain close would mean that the body is whole.
    let (mut client, backend) = scene.begin("GET / HTTP/1.0\n\n", CHUNKED_OK).await;
    drop(backend);
    assert!(client.is_reset().await);
}

#[tokio::test]
async fn an_upload_cut_short_or_malformed_arrives_cut_short() {
    let scene = Scene::start("").await;
    for ending in ["", "zz\n"] {
        let mut client = scene.client(&format!("{CHUNKED_PUT}2\nhi\n")).await;
        let mut backend = scene.backend().await;
        backend.until("hi\n").await;
        client.send(ending).await;
        if ending.is_empty() {
            drop(client);
        } else {
            assert_eq!(client.status().await, 400);
        }
        assert_eq!(backend.rest().await, "");
    }
}

#[tokio::test]
async fn the_backend_learns_that_the_client_has_gone() {
    for tls in ["", TLS] {
        let scene = Scene::start(tls).await;
        for (request, end) in [(GET, ""), (CHUNKED_PUT, "2\nhi\n0\n\n")] {
            for reply in ["", EVENTS] {
                let mut client = scene.client(request).await;
                let (mut backend, _) = scene.answer(reply).await;
                client.send(end).await;
                backend.until(end).await;
                drop(client);
                assert_eq!(backend.rest().await, "");
            }
        }
    }
}

#[tokio::test]
async fn requests_sent_while_one_is_being_answered_wait_their_turn() {
    for tls in ["", TLS] {
        let scene = Scene::start(tls).await;
        let (mut client, mut backend) = scene.begin(GET, CHUNKED_OK).await;
        client.send("GET /second HTTP/1.1\nHost: a\n\nGET /thi").await;
        backend.send("2\nhi\n").await;
        client.until("hi\n").await;
        client.send("rd HTTP/1.1\nHost: a\n\n").await;
        backend.send("0\n\n").await;
        client.until("0\n\n").await;
        for path in ["GET /second ", "GET /third "] {
            assert!(backend.head().await.starts_with(path));
            backend.send(OK_KEPT).await;
            assert_eq!(client.status().await, 200);
        }
    }
}

#[tokio::test]
async fn event_streams_and_websockets_outlast_every_limit_but_their_own() {
    let mut scene = Scene::start("[backend]\ntimeout = '1s'\n[limits]\nstall_timeout = '500ms'").await;
    // On a busy machine, this test's own answer can miss the timeout. It then tries again.
    let begin = async |request, reply: &str| loop {
        let mut client = scene.client(request).await;
        let (backend, _) = scene.answer(reply).await;
        if !client.head().await.starts_with("HTTP/1.1 504") {
            break (client, backend);
        }
    };
    let mut streams = soon(async { [begin(GET, EVENTS).await, begin(UPGRADE, SWITCHED).await] }).await;
    let mut waiting = scene.client(GET).await;
    let _silent = scene.backend().await;
    assert_eq!(waiting.status().await, 504);
    for (client, backend) in &mut streams {
        backend.send("2\nhi\n").await;
        assert_eq!(client.until("hi\n").await, "2\nhi\n");
    }

    scene.rig.reload("[backend]\ntimeout = '5m'\n[limits]\nstall_timeout = '5m'").await.unwrap();
    scene.rig.reload("[limits]\nstream_idle_timeout = '200ms'").await.unwrap();
    for (request, reply) in [(GET, EVENTS), (UPGRADE, SWITCHED)] {
        let (mut client, mut backend) = scene.begin(request, reply).await;
        assert_eq!((client.rest().await, backend.rest().await), Default::default());
    }
}

#[tokio::test]
async fn a_websocket_is_authenticated_and_opens_only_after_the_backends_101() {
    let scene = Scene::start("[access]\ndefault = 'admin'").await;
    assert_eq!(scene.client(UPGRADE).await.status().await, 401);

    let site = scene.rig.install().await;
    let request = UPGRADE.replacen('/', &scene.rig.signed("/", &site, Role::Owner), 1);
    let mut client = scene.client(&format!("{request}early")).await;
    let (mut backend, head) = scene.answer(&format!("{SWITCHED}hello")).await;
    assert_eq!(
        scene.rig.sim.inspect_token(header(&head, "authorization").unwrap()).unwrap().instance_id,
        site
    );
    assert_eq!(header(&head, "upgrade"), Some("websocket"));
    assert_eq!(header(&client.head().await, "connection"), Some("Upgrade"));
    assert_eq!((&*client.exactly(5).await, &*backend.exactly(5).await), ("hello", "early"));
    client.0.shutdown().await.unwrap();
    assert_eq!(backend.rest().await, "");
    backend.send("bye").await;
    drop(backend);
    assert_eq!(client.rest().await, "bye");

    // With no 101, what follows is a request like any other.
    let mut client = scene.client(&format!("{request}{GET}")).await;
    let (mut backend, _) = scene.answer(OK).await;
    assert_eq!((client.status().await, client.status().await), (200, 401));
    assert_eq!(backend.rest().await, "");

    let mut client = scene.client(&request).await;
    let _backend = scene.answer(&SWITCHED.replace("websocket", "h2c")).await;
    assert_eq!(client.status().await, 502);
}
