//! The kinds of backend, the pool, and when a request is sent again.

use tokio::net::UnixListener;

use super::wire::*;
use crate::harness::*;

/// A client and a backend connection that have served one request.
async fn pooled(scene: &Scene) -> (Wire, Wire) {
    let (mut client, backend) = scene.begin(GET, OK_KEPT).await;
    client.until("ok").await;
    (client, backend)
}

#[tokio::test]
async fn only_a_bodiless_idempotent_request_is_repeated_when_a_reused_connection_dies() {
    let scene = Scene::start("").await;
    for (request, repeated) in [
        (GET, true),
        ("DELETE //a/é?b=%zz HTTP/1.1\nHost: a\nX-A: 1\nX-B:\nX-A: é\n\n", true),
        ("OPTIONS * HTTP/1.1\nHost: a\n\n", true),
        ("POST / HTTP/1.1\nHost: a\n\n", false),
        ("PATCH / HTTP/1.1\nHost: a\n\n", false),
        ("PUT / HTTP/1.1\nHost: a\nContent-Length: 2\n\nhi", false),
    ] {
        let (mut client, mut backend) = pooled(&scene).await;
        client.send(request).await;
        let (first, _) = backend.message().await;
        drop(backend);
        if repeated {
            assert_eq!(scene.answer(OK).await.1, first);
        }
        assert_eq!(client.status().await, if repeated { 200 } else { 502 }, "{request}");
        scene.assert_serves().await;
    }
}

#[tokio::test]
async fn a_reused_connection_times_out_as_a_new_one_does() {
    let scene = Scene::start("[backend]\ntimeout = '1s'\nidle_timeout = '60s'").await;
    let (mut client, mut backend) = pooled(&scene).await;
    client.send(GET).await;
    backend.head().await;
    assert_eq!(client.status().await, 504);
}

#[tokio::test]
async fn a_request_is_repeated_only_once() {
    let scene = Scene::start("").await;
    let (mut client, mut backend) = pooled(&scene).await;
    client.send(GET).await;
    backend.head().await;
    drop(backend);
    scene.answer("").await;
    assert_eq!(client.status().await, 502);
    scene.assert_serves().await;
}

#[tokio::test]
async fn a_post_avoids_a_pooled_connection_that_has_closed_or_spoken_out_of_turn() {
    let scene = Scene::start("").await;
    for last_words in ["", "HTTP/1.1 408 Request Timeout\nContent-Length: 0\n\n"] {
        let (mut client, mut backend) = pooled(&scene).await;
        backend.send(last_words).await;
        drop(backend);
        scene.catch_up().await;
        client.send("POST / HTTP/1.1\nHost: a\nContent-Length: 2\n\nhi").await;
        let mut backend = scene.backend().await;
        assert_eq!(backend.message().await.1, "hi");
        backend.send(OK).await;
        assert_eq!(client.status().await, 200);
    }
}

#[tokio::test]
async fn the_pool_closes_idle_connections() {
    let scene = Scene::start("[backend]\nidle_timeout = '50ms'").await;
    assert_eq!(pooled(&scene).await.1.rest().await, "");
}

#[tokio::test]
async fn a_backend_may_be_named_and_may_get_its_own_host() {
    let mut scene = Scene::start("").await;
    let host = format!("localhost:{}", scene.backend_port());
    scene.rig.reload(&format!("[backend]\nurl = 'http://{host}'\nhost = 'backend'")).await.unwrap();
    let mut client = scene.client(GET).await;
    let (_, head) = scene.answer(OK).await;
    assert_eq!((header(&head, "host"), header(&head, "x-forwarded-host")), (Some(&*host), Some("a")));
    assert_eq!(client.status().await, 200);
}

#[tokio::test]
async fn a_unix_backend_is_used_as_soon_as_it_is_there() {
    let mut scene = Scene::start("").await;
    let path = scene.rig.directory.path().join("app.sock");
    scene.rig.reload(&format!("[backend]\nurl = 'unix:{}'", path.display())).await.unwrap();
    scene.rig.get("/").await.refused(502, "backend_failed");
    let listener = UnixListener::bind(path).unwrap();
    let mut client = scene.client(GET).await;
    let mut backend = Wire::new(soon(listener.accept()).await.unwrap().0);
    assert_eq!(header(&backend.head().await, "host"), Some("a"));
    backend.send(OK).await;
    assert_eq!(client.status().await, 200);
}

#[tokio::test]
async fn an_https_backend_needs_a_certificate_from_the_ca_file_for_its_name() {
    let mut scene = Scene::start("").await;
    for (host, impostor, status) in
        [("localhost", None, 200), ("127.0.0.1", None, 502), ("localhost", Some(Identity::new()), 502)]
    {
        let url = format!("https://{host}:{}", scene.backend_port());
        scene.rig.reload(&format!("[backend]\nurl = '{url}'\nca_file = 'cert.pem'")).await.unwrap();
        let mut client = scene.client(GET).await;
        let acceptor = impostor.as_ref().unwrap_or(&scene.identity).acceptor();
        if let Ok(tls) = soon(acceptor.accept(scene.accept().await)).await {
            let mut backend = Wire::new(tls);
            backend.head().await;
            backend.send(OK).await;
        }
        assert_eq!(client.status().await, status, "{url}");
    }
}
