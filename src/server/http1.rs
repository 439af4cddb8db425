//! An HTTP/1 connection.
//!
//! hyper's buffers take several times the memory of the socket itself. So hyper serves a connection
//! only during an *active period*, which begins when bytes arrive and ends when the client has been
//! quiet for a moment. hyper only borrows the socket, and is taken apart at the end of the period.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::Pin;

use bytes::Bytes;
use http::header::{CONNECTION, HeaderValue};
use http::{Request, Response, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::activity::{Overdue, Protocol};
use super::client::{Client, HEAD_SLACK};
use super::malformed;
use super::reply_body::{ReplyBody, Upgrade};
use super::transport::Transport;
use crate::proxy::head::MAX_HEADERS;
use crate::proxy::{ResponseBody, Upload};
use crate::web::reply::{Audience, Code, Refusal};

/// The most that is read ahead of a slow backend, or queued for a slow client.
const BUFFER: usize = 128 * 1024;

/// What to do with the socket after an active period.
enum Next {
    /// Keep it open, and wait for another request.
    Wait,
    /// With `linger`, first read and drop what the client is still sending.
    Close {
        linger: bool,
    },
    Reset,
    /// Answer 408, because a request's head took too long.
    RefuseLateHead,
    /// Join it to the backend's socket, after a 101.
    Tunnel(Box<Upgrade>),
}

pub(super) async fn serve(client: &Client, mut transport: Transport) {
    let mut next = Next::Wait;
    while let Next::Wait = next {
        next = match client.activity.during(|cx| transport.poll_first_bytes(cx)).await {
            Ok(true) => Box::pin(serve_active_period(client, &mut transport)).await,
            Ok(false) | Err(_) => Next::Close { linger: false },
        };
    }
    Box::pin(finish(client, transport, next)).await;
}

async fn serve_active_period(client: &Client, transport: &mut Transport) -> Next {
    let activity = &client.activity;
    let hint = malformed::hint_for(transport.peek());
    let upgrade = Cell::new(None);
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let upgrade = &upgrade;
        let mut request = request.map(Upload::from_client);
        async move { Ok::<_, Infallible>(answer(client, &mut request, upgrade).await) }
    });
    let mut connection = builder(client).serve_connection(TokioIo::new(&mut *transport), service);
    let served = activity.during(|cx| Pin::new(&mut connection).poll(cx)).await;

    // The bytes that hyper has read and not parsed. hyper's manual warns that `into_parts` can lose a
    // reply that is not flushed, which `Overdue::Quiet` rules out. The tests below pin the rest.
    let unread = connection.into_parts().read_buf;
    let next = match (served, upgrade.take()) {
        // hyper finishes even if the socket had no room for the 101. No tunnel may begin without it.
        (Ok(Ok(())), Some(_)) if !activity.is_flushed() => Next::Reset,
        (Ok(Ok(())), Some(upgrade)) => {
            transport.put_back(&unread);
            Next::Tunnel(upgrade)
        }
        (Ok(Ok(())), None) => Next::Close { linger: activity.answered_early() },
        (Ok(Err(error)), _) => after_error(client, &error, hint),
        (Err(Overdue::Quiet), _) => {
            activity.note_buffers_freed();
            // Some clients end a body with a spare line break, which does not begin a request.
            transport.put_back(unread.trim_ascii_start());
            Next::Wait
        }
        (Err(Overdue::Stalled), _) => Next::Reset,
        (Err(Overdue::Head), _) => Next::RefuseLateHead,
        (Err(Overdue::Idle), _) => Next::Close { linger: false },
    };
    // No reply is under way now, so a close need not be a reset.
    activity.protocol.set(Protocol::Http1);
    next
}

/// Answers one request, and decides whether the connection can carry another. A 101 fills `upgrade`.
async fn answer(
    client: &Client,
    request: &mut Request<Upload>,
    upgrade: &Cell<Option<Box<Upgrade>>>,
) -> Response<ReplyBody> {
    let is_http10 = request.version() == Version::HTTP_10;
    client.activity.protocol.set(if is_http10 { Protocol::Http10 } else { Protocol::Http1 });
    let mut response = client.respond(request).await;

    // The body of a refused request is never read, and must not be taken for the next request.
    let leaves_body =
        client.activity.answered_early() && matches!(response.body().body, ResponseBody::Own(_));
    if let Some(accepted) = response.body_mut().take_upgrade() {
        upgrade.set(Some(accepted));
    } else if leaves_body || client.worker.counts.is_draining() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    // hyper is about to close this connection. On an HTTP/1.1 reply it would still promise keep-alive.
    if is_http10
        && (response.body().size_hint().exact().is_none() || response.headers().contains_key(CONNECTION))
    {
        *response.version_mut() = Version::HTTP_10;
    }
    response
}

fn builder(client: &Client) -> Builder {
    let head_size = client.worker.config().limits.header_size + HEAD_SLACK;
    let mut builder = Builder::new();
    builder
        // The watchdog enforces this limit.
        .header_read_timeout(None)
        // A client that closes its sending side counts as gone, and its request is cancelled.
        .half_close(false)
        .title_case_headers(true)
        .max_headers(MAX_HEADERS)
        .max_header_size(head_size)
        .max_buf_size(BUFFER.max(head_size));
    builder
}

fn after_error(client: &Client, error: &hyper::Error, hint: Option<&str>) -> Next {
    if error.is_parse() {
        // hyper has already sent the error response.
        let code = if error.is_parse_too_large() { Code::HeadersTooLarge } else { Code::BadRequest };
        client.worker.recorder.count_unread(client.listener, code);
        client.worker.malformed.warn(client.peer.address, error, hint);
        Next::Close { linger: true }
    } else if client.activity.protocol.get() == Protocol::Http10 {
        Next::Reset
    } else {
        Next::Close { linger: false }
    }
}

async fn finish(client: &Client, mut transport: Transport, next: Next) {
    let config = client.worker.config();
    match next {
        Next::Wait => {}
        Next::Close { linger } => transport.close(linger).await,
        Next::Reset => transport.reset(),
        Next::RefuseLateHead => {
            client.worker.recorder.count_unread(client.listener, Code::RequestTimeout);
            let refusal = Refusal::new(
                Code::RequestTimeout,
                "The request's headers took longer than limits.header_timeout.",
            );
            let reply = serialize(&refusal.respond(&Audience::default(), ""));
            let _ = tokio::time::timeout(config.limits.header_timeout, transport.write_all(&reply)).await;
            transport.close(true).await;
        }
        Next::Tunnel(upgrade) => upgrade.tunnel.join(transport, config.limits.stream_idle_timeout).await,
    }
}

/// hyper answers only requests that it has read, so this one reply is written by hand.
fn serialize(response: &Response<Bytes>) -> Vec<u8> {
    let mut head = format!(
        "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
        response.status(),
        response.body().len()
    );
    for (name, value) in response.headers().iter().filter(|(_, value)| !value.is_empty()) {
        head += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
    }
    [head.as_bytes(), b"\r\n", response.body()].concat()
}

/// What [`serve_active_period`] needs of hyper, beyond what hyper's manual promises. If an update of
/// hyper fails one of these, connections would lose requests.
#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use tokio::io::AsyncReadExt;

    use super::*;

    /// Has hyper answer `sent` with `status`, and takes it apart. Returns whether hyper had finished,
    /// the bytes that it gave back, and all that the client got, up to a `!` that is written afterwards.
    async fn take_apart(sent: &str, status: u16) -> (bool, Bytes, String) {
        let (mut client, mut socket) = tokio::io::duplex(1024);
        client.write_all(sent.as_bytes()).await.unwrap();
        let service =
            hyper::service::service_fn(async |_| Response::builder().status(status).body(String::new()));
        let mut connection = Builder::new().serve_connection(TokioIo::new(&mut socket), service);
        let polled = Pin::new(&mut connection).poll(&mut Context::from_waker(Waker::noop()));
        let unread = connection.into_parts().read_buf;
        socket.write_all(b"!").await.expect("hyper shut the socket down");
        drop(socket);
        let mut received = String::new();
        client.read_to_string(&mut received).await.unwrap();
        (polled.map(Result::unwrap).is_ready(), unread, received)
    }

    #[tokio::test]
    async fn between_requests_hyper_gives_back_all_of_an_unfinished_head() {
        let next = "GET /next HTTP/1.1\r\nHost: a\r\n\r";
        for begun in (0..=next.len()).map(|length| &next[..length]) {
            let (finished, unread, received) =
                take_apart(&format!("GET / HTTP/1.1\r\n\r\n{begun}"), 200).await;
            assert!(!finished);
            assert_eq!(unread, begun);
            assert!(received.starts_with("HTTP/1.1 200") && received.ends_with("\r\n\r\n!"), "{received}");
        }
    }

    #[tokio::test]
    async fn after_a_101_hyper_leaves_the_socket_open_and_gives_back_what_followed() {
        let request = "GET / HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n\r\nearly";
        let (finished, unread, received) = take_apart(request, 101).await;
        assert!(finished);
        assert_eq!(unread, "\r\nearly");
        assert!(received.starts_with("HTTP/1.1 101") && received.ends_with("\r\n\r\n!"), "{received}");
    }
}
