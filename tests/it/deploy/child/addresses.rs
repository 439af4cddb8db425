//! Where the app listens, and who else does.

use std::net::TcpListener;

use rustix::process::Signal;

use super::both::*;
use super::{WAIT, answer_ok};
use crate::harness::*;

const FLASK: &str = "import flask\napp = flask.Flask('app')\napp.get('/')(lambda: 'hello')";

#[tokio::test]
async fn an_app_on_ipv6_loopback_is_served_before_and_after_a_reload() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let mut gateway = folder.start(mode, &format!("echo given-port $PORT; {WAIT}"));
        let url = url(&mut gateway, mode).await;
        let held = folder.get(&url);
        let port = gateway.said("given-port ").await;
        answer_ok(tokio::net::TcpListener::bind(format!("[::1]:{port}")).await.unwrap(), "");
        held.await.unwrap().expect(200);
        signal(gateway.id(), Signal::HUP);
        gateway.said("reloaded the config").await;
        folder.get(&url).await.unwrap().expect(200);
    }
}

#[tokio::test]
#[ignore = "needs Flask"]
async fn an_app_on_another_address_of_the_host_is_served() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        folder.write("app.py", FLASK);
        let mut gateway = folder.start(mode, "flask run --host 127.0.0.2 --port $PORT; true");
        assert_eq!(folder.get(&url(&mut gateway, mode).await).await.unwrap().expect(200).text(), "hello");
    }
}

#[tokio::test]
#[ignore = "needs Flask"]
async fn an_app_that_ignores_its_port_gets_no_request_and_its_address_is_named() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        folder.write("app.py", FLASK);
        let mut gateway = folder.start(mode, "flask run --port 0; true");
        let reply = folder.get(&url(&mut gateway, mode).await).await.unwrap();
        assert!(reply.refused(502, "backend_failed").text().contains("another port"));
        let taken = gateway.said("Running on ").await;
        assert_eq!(gateway.said("or set `backend.url` to ").await, taken);
    }
}

#[tokio::test]
async fn a_port_that_the_platforms_shell_filled_in_is_named() {
    let folder = Folder::new("[backend]\nurl =\n[server]\nlisten =").await;
    for mode in ["run", "dev --port $PORT"] {
        // `dev` takes the next three ports too.
        let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
        let port = std::iter::repeat_with(free_port).find(|port| (1..=3).all(|n| is_free(port + n))).unwrap();
        let mut gateway =
            folder.shell(&format!("export PORT={port}; exec wixgate {mode} -- false -b :$PORT"));
        assert!(
            gateway.said(&format!("names port {port}, which is the gateway's own")).await.contains("sh -c")
        );
        assert_eq!(gateway.exit_code().await, Some(1));
    }
}

#[tokio::test]
async fn a_request_that_waits_for_an_app_that_exits_is_answered() {
    for mode in BOTH {
        let folder = Folder::without_backend().await;
        let mut gateway = folder.start(mode, "read line; exit 3");
        let url = url(&mut gateway, mode).await;
        let connection = tokio::net::TcpStream::connect(&url["http://".len()..url.len() - 1]).await.unwrap();
        // The gateway begins the second of these as it ends the first.
        let mut client = crate::proxy::wire::Wire::new(connection);
        client
            .send("GET /_wix/health HTTP/1.1\nHost: localhost\n\nGET / HTTP/1.1\nHost: localhost\n\n")
            .await;
        assert!(client.message().await.1.contains("starting"));
        gateway.type_in("\n");
        assert!(client.message().await.1.contains("The app exited before it began to listen"));
        assert_eq!(gateway.exit_code().await, Some(3));
    }
}

#[tokio::test]
async fn no_request_goes_to_an_older_app_at_the_backends_address() {
    // The rig's backend is the older app.
    let folder = Folder::new("[backend]\ntimeout = '200ms'").await;
    let mut gateway = folder.start("run", WAIT);
    gateway.said("is in use; waiting").await;
    folder.get(&url(&mut gateway, "run").await).await.unwrap().refused(502, "backend_failed");
    assert!(folder.0.backend.seen().is_empty());

    let mut dev = folder.start("dev --port 0", WAIT);
    dev.said(&format!("is in use by process {} (", std::process::id())).await;
    assert_eq!(dev.exit_code().await, Some(1));
}

#[tokio::test]
async fn an_older_app_on_the_backends_unix_socket_is_noticed_too() {
    let folder = Folder::new("[backend]\nurl = 'unix:app.sock'").await;
    let older = std::os::unix::net::UnixListener::bind(folder.0.directory.path().join("app.sock")).unwrap();
    folder.start("dev --port 0", WAIT).said("app.sock is in use by another process").await;
    let mut gateway = folder.start("run", WAIT);
    gateway.said("app.sock is in use; waiting").await;
    drop(older);
    gateway.said("app-is-up").await;
}

#[tokio::test]
async fn a_second_gateway_names_the_process_that_is_in_its_way() {
    for (mode, words) in BOTH.into_iter().zip(["another gateway, process", "stop process"]) {
        let folder = Folder::without_backend().await;
        let mut first = folder.start(mode, WAIT);
        first.said("app-is-up").await;
        let mut second = folder.shell(&format!("exec wixgate {mode} -- true"));
        second.said(&format!("{words} {}", first.id().as_raw_pid())).await;
    }
    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = other.local_addr().unwrap().port();
    let folder = Folder::new(&format!("[server]\nlisten = '127.0.0.1:{port}'")).await;
    for mode in ["run".into(), format!("dev --port {port}")] {
        folder.start(&mode, WAIT).said(&format!("process {} (", std::process::id())).await;
    }
}
