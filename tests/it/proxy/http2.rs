//! TLS, and HTTP/2 as the backend sees it.

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, SendStream};
use http::Request;
use http::request::Builder;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinHandle;

use super::wire::*;
use crate::harness::*;

pub struct Client {
    sender: SendRequest<Bytes>,
    pub connection: JoinHandle<Result<(), h2::Error>>,
}

impl Client {
    pub async fn connect(scene: &Scene) -> Self {
        let (sender, connection) = h2::client::handshake(scene.tls("h2").await.unwrap()).await.unwrap();
        Self { sender, connection: tokio::spawn(connection) }
    }

    pub fn get(&mut self, request: Builder) -> ResponseFuture {
        self.sender.send_request(request.body(()).unwrap(), true).unwrap().0
    }

    /// Sends the first piece of a body, and leaves it open.
    fn post(&mut self, request: Builder) -> (ResponseFuture, SendStream<Bytes>) {
        let (response, mut body) =
            self.sender.send_request(request.method("POST").body(()).unwrap(), false).unwrap();
        body.send_data("hi".into(), false).unwrap();
        (response, body)
    }
}

pub fn to(path: &str) -> Builder {
    Request::builder().uri(format!("https://a.test{path}"))
}

pub async fn status(response: ResponseFuture) -> u16 {
    soon(response).await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_request_becomes_plain_http_1_1() {
    let scene = Scene::start(TLS).await;
    let mut client = Client::connect(&scene).await;
    let response = client.get(to("/a%2f?b").header("cookie", "a=1").header("cookie", "b=2"));
    let (_, head) =
        scene.answer("HTTP/1.1 200 OK\nSet-Cookie: a=1\nSet-Cookie: b=2\nConnection: close\n\n").await;
    assert!(head.starts_with("GET /a%2f?b HTTP/1.1\n"));
    assert_eq!(
        ["host", "cookie", "x-forwarded-proto", "transfer-encoding", "content-length"]
            .map(|name| header(&head, name)),
        [Some("a.test"), Some("a=1; b=2"), Some("https"), None, None]
    );
    assert_eq!(soon(response).await.unwrap().headers().get_all("set-cookie").iter().count(), 2);

    let (response, mut body) = client.post(to("/"));
    body.send_data("!".into(), true).unwrap();
    let mut backend = scene.backend().await;
    assert_eq!(backend.message().await.1, "hi!");
    backend.send(OK).await;
    assert_eq!(status(response).await, 200);
}

#[tokio::test]
async fn the_gateways_own_replies_to_head_have_no_body() {
    let scene = Scene::start(&format!("{TLS}[access]\ndefault = 'admin'")).await;
    let mut client = Client::connect(&scene).await;
    for (path, status) in [("/_wix/health", 200), ("/", 401)] {
        let response = soon(client.get(to(path).method("HEAD"))).await.unwrap();
        assert_eq!(response.status(), status);
        assert_ne!(response.headers()["content-length"], "0");
        assert!(soon(response.into_body().data()).await.is_none());

        let mut old = scene.client(&format!("HEAD {path} HTTP/1.1\nHost: a\nConnection: close\n\n")).await;
        assert!(header(&old.head().await, "content-length").is_some_and(|length| length != "0"));
        assert_eq!(old.rest().await, "");
    }
}

#[tokio::test]
async fn an_upload_that_is_reset_arrives_cut_short() {
    let scene = Scene::start(TLS).await;
    let mut client = Client::connect(&scene).await;
    for reason in [Reason::CANCEL, Reason::NO_ERROR, Reason::INTERNAL_ERROR] {
        let (_response, mut body) = client.post(to("/"));
        let mut backend = scene.backend().await;
        backend.until("hi\n").await;
        body.send_reset(reason);
        assert_eq!(backend.rest().await, "", "{reason:?}");
    }
}

#[tokio::test]
async fn a_reply_cut_short_resets_its_stream() {
    let scene = Scene::start(TLS).await;
    let response = Client::connect(&scene).await.get(to("/"));
    let (backend, _) = scene.answer(&format!("{EVENTS}2\nhi\n")).await;
    let mut body = soon(response).await.unwrap().into_body();
    assert_eq!(soon(body.data()).await.unwrap().unwrap(), "hi");
    drop(backend);
    assert_eq!(soon(body.data()).await.unwrap().unwrap_err().reason(), Some(Reason::INTERNAL_ERROR));
}

#[tokio::test]
async fn sizes_are_limited_as_on_http_1() {
    let scene = Scene::start(&format!("{TLS}[[route]]\npath = '/hook'\naccess = 'webhook'")).await;
    let mut client = Client::connect(&scene).await;
    let padded = |size: usize| to("/").header("x-pad", "a".repeat(size));
    let response = client.get(padded(63 << 10));
    scene.answer(OK).await;
    assert_eq!(status(response).await, 200);
    assert_eq!(status(client.get(padded(64 << 10))).await, 431);
    assert_eq!(status(client.get(to(&"/a".repeat(17 << 10)))).await, 414);
    let (response, mut body) = client.post(to("/hook"));
    body.send_data(vec![b'a'; 1 << 20].into(), true).unwrap();
    assert_eq!(status(response).await, 413);
    assert_eq!(status(client.get(padded(80 << 10))).await, 431);
}

#[tokio::test]
async fn a_stalled_stream_ends_alone() {
    let scene = Scene::start(&format!("{TLS}[limits]\nstall_timeout = '1s'")).await;
    let mut client = Client::connect(&scene).await;
    let (response, _body) = client.post(to("/"));
    let _backend = scene.backend().await;
    assert_eq!(status(response).await, 408);

    let unread = client.get(to("/"));
    let (mut backend, _) = scene.answer("HTTP/1.1 200 OK\nContent-Type: text/event-stream\n\n").await;
    assert!(backend.flood().await < 64 << 20);
    drop(unread);
    assert_eq!(status(client.get(to("/_wix/health"))).await, 200);
}

#[tokio::test]
async fn an_idle_connection_is_sent_away_but_not_a_waiting_one() {
    let toml = format!("{TLS}[backend]\ntimeout = '1s'\n[limits]\nidle_timeout = '200ms'");
    let scene = Scene::start(&toml).await;
    let mut client = Client::connect(&scene).await;
    assert_eq!(status(client.get(to("/"))).await, 504);
    soon(client.connection).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_slow_reader_gets_the_end_of_its_reply_after_goaway() {
    let mut scene = Scene::start(&format!("{TLS}[limits]\nidle_timeout = '200ms'")).await;
    let mut client = Client::connect(&scene).await;
    let response = client.get(to("/"));
    // A little more than the client's window.
    let _backend =
        scene.answer(&format!("HTTP/1.1 200 OK\nContent-Length: 66000\n\n{}", "a".repeat(66_000))).await;
    let mut body = soon(response).await.unwrap().into_body();
    scene.rig.reload("[limits]\nheader_timeout = '1s'").await.unwrap();
    // This one is sent away later, and does not answer.
    let _ = soon(tokio::io::copy(&mut scene.tls("h2").await.unwrap(), &mut tokio::io::sink())).await;
    let mut length = 0;
    while let Some(piece) = soon(body.data()).await {
        let size = piece.unwrap().len();
        body.flow_control().release_capacity(size).unwrap();
        length += size;
    }
    assert_eq!(length, 66_000);
}

#[tokio::test]
async fn frames_that_cross_the_close_cause_no_reset() {
    const SETTINGS: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
    const GOAWAY: &[u8] = &[0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    const WINDOW_UPDATE: &[u8] = &[0, 0, 4, 8, 0, 0, 0, 0, 0, 0, 0, 0, 1];
    let scene = Scene::start(TLS).await;
    let mut client = scene.tls("h2").await.unwrap();
    client.write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", SETTINGS, GOAWAY].concat()).await.unwrap();
    soon(tokio::io::copy(&mut client, &mut tokio::io::sink())).await.unwrap();
    // More than the kernel would take for a socket that nobody reads.
    soon(client.write_all(&WINDOW_UPDATE.repeat(1 << 20))).await.unwrap();
}

#[tokio::test]
async fn a_client_that_never_begins_is_dropped() {
    let mut scene = Scene::start(&format!("{TLS}[limits]\nheader_timeout = '200ms'")).await;
    let mut silent = scene.tls("h2").await.unwrap();
    let _ = soon(tokio::io::copy(&mut silent, &mut tokio::io::sink())).await;
    scene.rig.reload("[limits]\nheader_timeout = '5m'\nhandshake_timeout = '200ms'").await.unwrap();
    assert_eq!(Wire::new(scene.tcp().await).rest().await, "");
}

#[tokio::test]
async fn a_renewed_certificate_is_taken_up_and_a_broken_one_is_not() {
    let mut scene = Scene::stopped(TLS).await;
    scene.rig.run_binary().await;
    std::fs::write(scene.rig.directory.path().join("key.pem"), "half written").unwrap();
    scene.rig.process().logged("the old certificate stays").await;
    scene.assert_serves().await;

    scene.identity = Identity::new();
    assert!(scene.tls("h2").await.is_err());
    scene.identity.write(scene.rig.directory.path());
    scene.rig.process().logged("took up a new certificate").await;
    scene.assert_serves().await;
}
