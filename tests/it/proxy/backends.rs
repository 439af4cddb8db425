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
    let scene = Scene::start("[[route]]\npath = '/brief'\naccess = 'public'\ntimeout = '200ms'").await;
    let (mut client, mut backend) = pooled(&scene).await;
    client.send("GET /brief HTTP/1.1\nHost: a\n\n").await;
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
    scene
        .rig
        .reload(&format!("[backend]\nurl = 'unix:{}'\nconnect_timeout = '200ms'", path.display()))
        .await
        .unwrap();
    scene.rig.get("/").await.refused(502, "backend_failed");
    let listener = UnixListener::bind(path).unwrap();
    scene.rig.reload("[backend]\nconnect_timeout = '5m'").await.unwrap();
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

#[tokio::test]
async fn a_post_waits_for_a_backend_that_is_restarting() {
    let mut scene = Scene::start("").await;
    scene.rig.reload("[backend]\nurl = 'unix:app.sock'\nconnect_timeout = '5m'").await.unwrap();
    let mut client = scene.client("POST / HTTP/1.1\nHost: a\nContent-Length: 2\n\nhi").await;
    scene.catch_up().await;
    let listener = UnixListener::bind(scene.rig.directory.path().join("app.sock")).unwrap();
    let mut backend = Wire::new(soon(listener.accept()).await.unwrap().0);
    assert_eq!(backend.message().await.1, "hi");
    backend.send(OK).await;
    assert_eq!(client.status().await, 200);
}

#[tokio::test]
async fn later_in_an_outage_a_request_makes_one_attempt_and_fails() {
    let mut scene = Scene::start("").await;
    // A TLS backend that hangs up is down as far as the gateway can tell, and can count the attempts.
    let toml = format!(
        "[backend]\nurl = 'https://127.0.0.1:{}'\nca_file = 'cert.pem'\nconnect_timeout = '5m'",
        scene.backend_port()
    );
    scene.rig.reload(&toml).await.unwrap();
    // Attempts are 50 ms apart, so after these the outage is older than the limit that is set next.
    let _first = scene.client(GET).await;
    for _ in 0..10 {
        drop(scene.accept().await);
    }
    let _unanswered = scene.accept().await;
    scene.rig.reload("[backend]\nconnect_timeout = '400ms'").await.unwrap();

    let mut client = scene.client(GET).await;
    let mut attempts = 0;
    let hang_up = async {
        loop {
            drop(scene.accept().await);
            attempts += 1;
        }
    };
    tokio::select! { biased; () = hang_up => {}, status = client.status() => assert_eq!(status, 502) }
    assert_eq!(attempts, 1);
}

#[tokio::test]
async fn a_redirect_that_names_the_backend_is_mapped_to_public_url() {
    let mut scene = Scene::start("").await;
    let own = format!("127.0.0.1:{}", scene.backend_port());
    for (host, path, sent, expected) in [
        ("backend", "", "http://OWN/a?b=/c#d", "PUBLIC/a?b=/c#d"),
        ("backend", "", "HTTPS://OWN?b", "PUBLIC?b"),
        ("backend", "", "//OWN//other.test", "PUBLIC//other.test"),
        ("backend", "/app", "http://OWN/apple", "PUBLIC/app/apple"),
        ("backend", "/app", "http://OWN/app/x", "PUBLIC/app/x"),
        ("backend", "", "http://127.0.0.1:1/a", "http://127.0.0.1:1/a"),
        ("backend", "", "http://OWN@other.test/", "http://OWN@other.test/"),
        ("backend", "", "/a?next=http://OWN/", "/a?next=http://OWN/"),
        ("client", "", "http://OWN/a", "http://OWN/a"),
    ] {
        let fill = |text: &str| text.replace("OWN", &own).replace("PUBLIC", PUBLIC_URL);
        scene
            .rig
            .reload(&format!("[server]\npublic_url = '{PUBLIC_URL}{path}'\n[backend]\nhost = '{host}'"))
            .await
            .unwrap();
        let mut client = scene.client(GET).await;
        scene.answer(&format!("HTTP/1.1 302 Found\nContent-Length: 0\nLocation: {}\n\n", fill(sent))).await;
        assert_eq!(header(&client.head().await, "location"), Some(&*fill(expected)));
    }
}

#[tokio::test]
async fn a_routes_timeout_replaces_the_backends_for_the_head_and_for_silence_in_the_body() {
    let scene = Scene::start(
        "[backend]\ntimeout = '100ms'\n[limits]\nstall_timeout = '100ms'\n\
         [[route]]\npath = '/poll'\naccess = 'public'\ntimeout = '5m'",
    )
    .await;
    let let_the_usual_limits_pass = async || {
        for _ in 0..2 {
            let mut other = scene.client(GET).await;
            let _silent = scene.backend().await;
            assert_eq!(other.status().await, 504);
        }
    };
    let mut client = scene.client("GET /poll HTTP/1.1\nHost: a\n\n").await;
    let (mut backend, _) = scene.answer("").await;
    let_the_usual_limits_pass().await;
    backend.send("HTTP/1.1 200 OK\nContent-Length: 2\n\no").await;
    let_the_usual_limits_pass().await;
    backend.send("k").await;
    assert_eq!(client.message().await.1, "ok");
}

#[tokio::test]
#[ignore = "needs unshare, for a hosts file of its own"]
async fn a_backend_whose_name_moves_to_another_address_is_followed() {
    let mut scene = Scene::stopped("").await;
    let port = scene.backend_port();
    let hosts = scene.rig.directory.path().join("hosts");
    let old = tokio::net::TcpListener::bind(("127.0.0.2", port)).await.unwrap();
    std::fs::write(&hosts, "127.0.0.2 localhost\n").unwrap();
    scene.rig.configure(&format!("[backend]\nurl = 'http://localhost:{port}'\nconnect_timeout = '5m'"));
    let mut unshare = std::process::Command::new("unshare");
    unshare.args(["-rm", "sh", "-c", "mount --bind hosts /etc/hosts && exec \"$0\" run", Process::BINARY]);
    let process = Process::serve_by(unshare.current_dir(scene.rig.directory.path())).await;
    scene.rig.adopt(process);

    let mut client = scene.client(GET).await;
    let mut backend = Wire::new(soon(old.accept()).await.unwrap().0);
    backend.head().await;
    backend.send(OK).await;
    assert_eq!(client.status().await, 200);

    // The file is changed in place, so that the name resolves at every moment.
    let file = std::fs::File::options().write(true).open(&hosts).unwrap();
    std::os::unix::fs::FileExt::write_at(&file, b"127.0.0.1", 0).unwrap();
    drop(old);
    scene.assert_serves().await;
}
