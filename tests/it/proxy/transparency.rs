//! What each end sends, and exactly what the other gets.

use super::wire::*;

/// Without the headers that the gateway always adds, and with the others in order of name.
fn shown((head, body): (String, String)) -> String {
    let added =
        |line: &&str| ["X-Forwarded-", "X-Request-Id", "Date"].iter().any(|name| line.starts_with(name));
    let mut lines: Vec<_> = head.trim_end().lines().filter(|line| !added(line)).collect();
    lines[1..].sort_by_key(|line| line.split(':').next());
    format!("{}\n\n{body}", lines.join("\n"))
}

#[tokio::test]
async fn requests_reach_the_backend_as_they_were_sent() {
    let same = |text| (text, text);
    let scene = Scene::start("").await;
    for (sent, expected) in [
        same("GET /a%2Fb//c;d=%7e/%zz?x=%20+&x=&&y=%ff HTTP/1.1\nHost: App.example:8443\n\n"),
        same("GET /a? HTTP/1.1\nHost: [::1]:80\n\n"),
        same("GET //a/{b}|[c]^é?q={d}|[e]^`\\'é HTTP/1.1\nHost: a\n\n"),
        same("GET /?url=http://b/../c? HTTP/1.1\nHost: a\n\n"),
        same("OPTIONS * HTTP/1.1\nHost: a\n\n"),
        same("PROPFIND / HTTP/1.1\nHost: a\n\n"),
        same("POST / HTTP/1.1\nHost: a\n\n"),
        same("POST / HTTP/1.1\nContent-Length: 0\nHost: a\n\n"),
        same("GET / HTTP/1.1\nContent-Length: 2\nHost: a\n\nhi"),
        same("GET / HTTP/1.1\nAccept-Encoding: br\nHost: a\nIf-None-Match: \"1\"\nRange: bytes=1-\n\n"),
        same("GET / HTTP/1.1\nAuthorization: Basic eDp5\nHost: a\nX-A: 2\nX-A: 1\nX-B: é\nX_c: 3\n\n"),
        ("GET / HTTP/1.1\nhost: a\nX-API-key: k\n\n", "GET / HTTP/1.1\nHost: a\nX-Api-Key: k\n\n"),
        ("GET / HTTP/1.0\nHost: a\n\n", GET),
        ("GET http://b.test?q HTTP/1.1\nHost: a\n\n", "GET /?q HTTP/1.1\nHost: b.test\n\n"),
        (
            "GET / HTTP/1.1\nHost: a\nConnection: x-hop, host\nX-Hop: 1\nKeep-Alive: 5\nTE: gzip\n\
             Proxy-Authorization: x\nProxy-Connection: close\n\n",
            GET,
        ),
        (
            "GET / HTTP/1.1\nHost: a\nConnection: Upgrade, HTTP2-Settings\nUpgrade: h2c\nHTTP2-Settings: A\n\n",
            GET,
        ),
        ("GET / HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: TLS/1.2\n\n", GET),
        (
            "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n1;x=y\nh\n1\ni\n0\n\n",
            "GET / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\nhi",
        ),
        (
            "PUT / HTTP/1.1\nHost: a\nTrailer: X-Sum\nTransfer-Encoding: chunked\n\n2\nhi\n0\nX-Sum: 1\n\n",
            "PUT / HTTP/1.1\nHost: a\nTrailer: X-Sum\nTransfer-Encoding: chunked\n\nhi|X-Sum: 1",
        ),
        (
            "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n2\nhi\n0\nX-Unannounced: 1\n\n",
            "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\nhi",
        ),
        (
            "PUT / HTTP/1.1\nHost: a\nContent-Length: 1\nTransfer-Encoding: chunked\n\n2\nhi\n0\n\n",
            "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\nhi",
        ),
        (
            "PUT / HTTP/1.1\nHost: a\nConnection: content-length\nContent-Length: 2\nContent-Length: 2\n\nhi",
            "PUT / HTTP/1.1\nContent-Length: 2\nHost: a\n\nhi",
        ),
    ] {
        let mut client = scene.client(sent).await;
        let mut backend = tokio::select! {
            backend = scene.backend() => backend,
            refusal = client.head() => panic!("{sent:?} got {refusal}"),
        };
        assert_eq!(shown(backend.message().await), expected);
        backend.send(OK).await;
        assert_eq!(client.status().await, 200, "{sent}");
    }
}

#[tokio::test]
async fn replies_reach_the_client_as_they_were_sent() {
    const HEAD: &str = "HEAD / HTTP/1.1\nHost: a\n\n";
    const CHUNKED: &str = "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\nhi";
    const SIZED: &str = "HTTP/1.1 200 OK\nContent-Length: 2\n\nhi";
    let same = |request, text| (request, text, text);
    let mut scene = Scene::start("").await;
    for (request, sent, expected) in [
        same(GET, "HTTP/1.1 299 Quite Fine\nContent-Length: 0\nServer: app\n\n"),
        same(GET, "HTTP/1.1 204 No Content\n\n"),
        same(GET, "HTTP/1.1 304 Not Modified\nEtag: \"1\"\n\n"),
        same(GET, "HTTP/1.1 206 Partial Content\nContent-Length: 2\nContent-Range: bytes 1-2/9\n\nhi"),
        same(GET, "HTTP/1.1 302 Found\nContent-Length: 0\nLocation: /elsewhere\n\n"),
        same(GET, "HTTP/1.1 200 OK\nContent-Encoding: gzip\nContent-Length: 2\n\nhi"),
        same(GET, "HTTP/1.1 500 Oops\nContent-Length: 0\nSet-Cookie: b=1, 2\nSet-Cookie: a=3\n\n"),
        same(HEAD, "HTTP/1.1 200 OK\nContent-Length: 99\n\n"),
        (HEAD, "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n", "HTTP/1.1 200 OK\n\n"),
        (GET, "HTTP/1.1 304 Not Modified\nContent-Length: 9\n\n", "HTTP/1.1 304 Not Modified\n\n"),
        (GET, "HTTP/1.0 200 OK\n\nhi", CHUNKED),
        same(
            GET,
            "HTTP/1.1 426 Upgrade Required\nConnection: Upgrade\nContent-Length: 0\nUpgrade: websocket\n\n",
        ),
        (GET, "HTTP/1.1 200 OK\nno colon here\nX-A[0]: 1\nContent-Length: 2\n\nhi", SIZED),
        (GET, "HTTP/1.1 200 OK\nContent-Length : 2\n\nhi", SIZED),
        (GET, "HTTP/1.1 200 OK\nTransfer-Encoding:\n chunked\n\n2\nhi\n0\n\n", CHUNKED),
        (GET, "HTTP/1.1 204 No Content\nX-A: 1;\n 2\n\n", "HTTP/1.1 204 No Content\nX-A: 1; 2\n\n"),
        (GET, "HTTP/1.1 200 OK\nContent-Length: 9\nTransfer-Encoding: chunked\n\n2\nhi\n0\n\n", CHUNKED),
        (GET, "HTTP/1.1 200 OK\nContent-Length: 2\nContent-Length: 2\n\nhi", SIZED),
        (GET, "HTTP/1.1 200 OK\nContent-Length: 2, 2\n\nhi", SIZED),
        (GET, "HTTP/1.1 103 Early Hints\nLink: </a>\n\nHTTP/1.1 200 OK\nContent-Length: 2\n\nhi", SIZED),
        (
            GET,
            "HTTP/1.1 200 OK\nConnection: close, x-hop\nX-Hop: 1\nKeep-Alive: 5\nUpgrade: h2\nContent-Length: 2\n\nhi",
            SIZED,
        ),
        (
            "GET / HTTP/1.1\nHost: a\nTE: trailers\n\n",
            "HTTP/1.1 200 OK\nTrailer: X-Sum\nTransfer-Encoding: chunked\n\n2\nhi\n0\nX-Sum: 1\n\n",
            "HTTP/1.1 200 OK\nTrailer: X-Sum\nTransfer-Encoding: chunked\n\nhi|X-Sum: 1",
        ),
    ] {
        let mut client = scene.client(request).await;
        scene.answer(sent).await;
        let got = if request == HEAD { (client.head().await, String::new()) } else { client.message().await };
        assert_eq!(shown(got), expected, "{sent}");
        // Nothing is left over on the connection.
        client.send("GET /_wix/health HTTP/1.1\nHost: a\n\n").await;
        assert!(client.head().await.starts_with("HTTP/1.1 200 OK\n"), "{sent}");
        // This empties the pool.
        scene.rig.reload("").await.unwrap();
    }
}

#[tokio::test]
async fn an_http_1_0_client_needs_no_host_and_gets_no_chunks() {
    let scene = Scene::start("").await;
    let mut client = scene.client("GET / HTTP/1.0\nConnection: keep-alive\n\n").await;
    let (_backend, head) = scene.answer("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nhi\n0\n\n").await;
    assert_eq!(header(&head, "host").unwrap(), format!("127.0.0.1:{}", scene.backend_port()));
    assert_eq!(shown((client.head().await, client.rest().await)), "HTTP/1.0 200 OK\n\nhi");
}

#[tokio::test]
async fn malformed_and_ambiguous_requests_never_reach_the_backend() {
    let scene = Scene::start("").await;
    for (request, status) in [
        ("GET / HTTP/1.1\n\n", 400),
        ("GET / HTTP/1.1\nHost: a\nHost: a\n\n", 400),
        ("GET / HTTP/1.1\nHost: a/b\n\n", 400),
        ("GET / HTTP/1.1\nHost : a\n\n", 400),
        ("GET / HTTP/1.1\nHost: a\nX: 1\n 2\n\n", 400),
        ("GET http://user@b.test/ HTTP/1.1\nHost: a\n\n", 400),
        ("GET b.test:80 HTTP/1.1\nHost: a\n\n", 400),
        ("GET * HTTP/1.1\nHost: a\n\n", 400),
        ("GET /<a> HTTP/1.1\nHost: a\n\n", 400),
        ("PUT / HTTP/1.1\nHost: a\nContent-Length: 1\nContent-Length: 2\n\nhi", 400),
        ("PUT / HTTP/1.1\nHost: a\nContent-Length: +2\n\nhi", 400),
        ("PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: gzip, chunked\n\n0\n\n", 400),
        ("PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\nTransfer-Encoding: chunked\n\n0\n\n", 400),
        ("PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: identity\n\n", 400),
        ("PUT / HTTP/1.0\nHost: a\nTransfer-Encoding: chunked\n\n0\n\n", 400),
        ("CONNECT b.test:443 HTTP/1.1\nHost: b.test\n\n", 405),
        ("TRACE / HTTP/1.1\nHost: a\n\n", 405),
    ] {
        assert_eq!(scene.client(request).await.status().await, status, "{request}");
    }
    scene.assert_serves().await;
}

#[tokio::test]
async fn a_body_behind_a_refusal_never_becomes_a_request() {
    let scene = Scene::start("[[route]]\npath = '/admin'\naccess = 'admin'").await;
    let head = format!("POST /admin HTTP/1.1\nHost: a\nContent-Length: {}\n", GET.len() + 3);
    for (first, later) in [(format!("{head}\n{GET}"), ""), (format!("{head}Expect: 100-continue\n\n"), GET)] {
        let mut client = scene.client(&first).await;
        assert_eq!(client.status().await, 401);
        client.send(later).await;
        assert_eq!(client.rest().await, "");
    }
    scene.assert_serves().await;
}

#[tokio::test]
async fn a_reply_that_is_not_plain_http_is_a_bad_gateway() {
    let scene = Scene::start("").await;
    for reply in [
        "",
        "hello\n\n",
        "HTTP/1.1 200 OK\nContent-Le",
        "HTTP/1.1 200 OK\nContent-Length: 1\nContent-Length: 2\n\nhi",
        "HTTP/1.1 200 OK\nTransfer-Encoding: gzip, chunked\n\n0\n\n",
        "HTTP/1.1 200 OK\nContent-Length: 1\nContent-Length : 2\n\nhi",
        "HTTP/1.1 200 OK\nContent-Length: 1\n 2\n\nhi",
        "HTTP/1.1 200 OK\nTransfer-Encoding:\n\n0\n\n",
        SWITCHED,
    ] {
        let mut client = scene.client(GET).await;
        scene.answer(reply).await;
        assert_eq!(client.status().await, 502, "{reply}");
    }
}

#[tokio::test]
async fn a_connection_works_after_freeing_its_buffers_even_with_half_a_head_pipelined() {
    for tls in ["", TLS] {
        let scene = Scene::start(&format!("{tls}[limits]\nstream_idle_timeout = '1500ms'")).await;
        let mut clients = Vec::new();
        for (before, after) in [("", GET), ("\n", GET), GET.split_at(2), GET.split_at(20)] {
            let (mut client, _) = scene.begin(&format!("{GET}{before}"), OK).await;
            client.until("ok").await;
            clients.push((client, after));
        }
        clients.push((scene.client(&GET[..20]).await, &GET[20..]));
        // The worker ends this stream well after it has freed the buffers of the others.
        let (mut events, _silent) = scene.begin(GET, EVENTS).await;
        events.rest().await;
        for (mut client, after) in clients {
            client.send(&format!("{after}GET /2 HTTP/1.1\nHost: a\n\n")).await;
            for line in ["GET / HTTP/1.1\nHost: a\n", "GET /2 HTTP/1.1\nHost: a\n"] {
                assert!(scene.answer(OK).await.1.starts_with(line));
                assert_eq!(client.status().await, 200);
            }
        }
    }
}

#[tokio::test]
async fn a_reply_may_set_150_cookies() {
    let scene = Scene::start("").await;
    let cookies: String = (0..150).map(|number| format!("Set-Cookie: c{number}=1\n")).collect();
    let mut client = scene.client(GET).await;
    scene.answer(&format!("HTTP/1.1 204 No Content\n{cookies}\n")).await;
    assert!(client.head().await.starts_with(&format!("HTTP/1.1 204 No Content\n{cookies}")));
}

#[tokio::test]
async fn a_request_with_a_length_beside_chunked_is_the_last_on_its_connection() {
    let scene = Scene::start("").await;
    let request = "PUT / HTTP/1.1\nHost: a\nContent-Length: 1\nTransfer-Encoding: chunked\n\n0\n\n";
    let (mut client, _backend) = scene.begin(&format!("{request}{GET}"), OK).await;
    assert_eq!(client.rest().await, "ok");
    scene.assert_serves().await;
}

#[tokio::test]
async fn what_the_parser_refuses_is_logged_with_a_hint_and_at_a_bounded_rate() {
    let mut scene = Scene::stopped("").await;
    scene.rig.run_binary().await;
    for (bytes, logged) in [
        ("\x16\x03\x01\x02\0\x01", "these bytes are TLS"),
        ("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n", "these bytes are the PROXY protocol"),
        ("GET /hush HTTP/1.1\nhush\n\n", "invalid HTTP header"),
    ] {
        assert_eq!(scene.client(bytes).await.status().await, 400);
        assert!(scene.rig.process().logged(logged).await.contains("client=127.0.0.1"));
    }
    for _ in 0..200 {
        assert_eq!(scene.client("?\n\n").await.status().await, 400);
    }
    scene.rig.process().terminate().await;
    let log = scene.rig.process().log();
    assert!(log.matches("cannot be parsed").count() < 100 && !log.contains("hush"), "{log}");
}
