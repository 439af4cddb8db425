//! SIGTERM, with the real binary.

use rustix::process::Signal;
use tokio::net::TcpStream;

use super::http2::{Client, status, to};
use super::wire::*;

#[tokio::test]
async fn sigterm_stops_accepting_finishes_requests_and_exits_0() {
    let mut scene = Scene::stopped(&format!("{TLS}[limits]\ndrain_timeout = '5m'")).await;
    scene.rig.run_binary().await;
    let (mut idle, _) = scene.begin(GET, OK).await;
    let (mut streaming, mut stream) = scene.begin(GET, EVENTS).await;
    let mut waiting = scene.client(GET).await;
    let (mut first, _) = scene.answer("").await;
    let mut http2 = Client::connect(&scene).await;
    let response = http2.get(to("/"));
    let (mut second, _) = scene.answer("").await;

    scene.rig.process().signal(Signal::TERM);
    assert_eq!(idle.rest().await, "ok");
    assert!(TcpStream::connect(scene.rig.address()).await.is_err());
    first.send(OK_KEPT).await;
    assert_eq!(header(&waiting.message().await.0, "connection"), Some("close"));
    second.send(OK).await;
    assert_eq!(status(response).await, 200);
    stream.send("2\nhi\n0\n\n").await;
    assert_eq!(streaming.rest().await, "2\nhi\n0\n\n");
    assert_eq!(scene.rig.process().exit_code().await, Some(0));
}

#[tokio::test]
async fn the_deadline_closes_tunnels_and_cuts_replies_short_and_installs_are_kept() {
    let mut scene = Scene::stopped("[limits]\ndrain_timeout = '300ms'").await;
    scene.rig.run_binary().await;
    let site = scene.rig.install().await;
    let (mut client, mut backend) = scene.begin(UPGRADE, SWITCHED).await;
    let (mut old_client, _stream) = scene.begin("GET / HTTP/1.0\n\n", EVENTS).await;
    assert_eq!(scene.rig.process().terminate().await, Some(0));
    assert_eq!((client.rest().await, backend.rest().await), Default::default());
    assert!(old_client.is_reset().await);
    scene.rig.command(&["installs", "list"]).await.expect(0).says(&site);
}

#[tokio::test]
async fn an_idle_stream_does_not_use_up_the_drain_but_the_answer_to_a_post_is_awaited() {
    let mut scene = Scene::stopped(&format!("{TLS}[limits]\ndrain_timeout = '1h'")).await;
    scene.rig.run_binary().await;
    let (mut posting, mut answer) =
        scene.begin("POST / HTTP/1.1\nHost: a\nContent-Length: 0\n\n", EVENTS).await;
    let (mut socket, mut socket_backend) = scene.begin(UPGRADE, SWITCHED).await;
    let (mut listening, _events) = scene.begin(GET, EVENTS).await;
    let mut http2 = Client::connect(&scene).await;
    let response = http2.get(to("/"));
    let (_http2_events, _) = scene.answer(EVENTS).await;
    let mut http2_body = response.await.unwrap().into_body();

    scene.rig.process().signal(Signal::TERM);
    assert_eq!((socket.rest().await, socket_backend.rest().await), Default::default());
    assert_eq!(listening.rest().await, "0\n\n");
    while let Some(data) = crate::harness::soon(http2_body.data()).await {
        assert!(data.unwrap().is_empty());
    }
    answer.send("2\nhi\n0\n\n").await;
    assert_eq!(posting.rest().await, "2\nhi\n0\n\n");
    assert_eq!(scene.rig.process().exit_code().await, Some(0));
}
