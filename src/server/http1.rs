//! An HTTP/1 connection. hyper serves it in spells: between them it is only a socket, so an idle
//! connection holds no buffers.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{CONNECTION, HeaderValue};
use http::{Request, Response, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::activity::Overdue;
use super::client::{Client, HEAD_SLACK, ReplyBody};
use super::loan::Loan;
use super::transport::Transport;
use crate::proxy::{Download, Tunnel, Upload};
use crate::web::reply::{Audience, Code, Refusal};

/// The most that is read ahead of a slow backend, or queued for a slow client.
const BUFFER: usize = 128 * 1024;

/// How a spell ended.
enum End {
    /// The connection is between requests, and stays open.
    Rest,
    Close {
        linger: bool,
    },
    Reset,
    LateHead,
    Tunnel(Box<(Tunnel, ReplyBody)>),
}

/// What the requests of one spell tell their connection.
struct ActivePeriod<'c> {
    client: &'c Client,
    transport: RefCell<Transport>,
    /// With the 101's own body, which keeps the request in flight.
    tunnel: RefCell<Option<Box<(Tunnel, ReplyBody)>>>,
    /// The last response came before the end of its request.
    answered_early: Cell<bool>,
}

pub(super) async fn serve(client: &Client, mut transport: Transport) {
    let end = loop {
        if client.activity.during(|cx| transport.poll_first_bytes(cx)).await != Ok(true) {
            break End::Close { linger: false };
        }
        let end;
        (transport, end) = Box::pin(spell(client, transport)).await;
        if !matches!(end, End::Rest) {
            break end;
        }
    };
    Box::pin(finish(client, transport, end)).await;
}

async fn spell(client: &Client, transport: Transport) -> (Transport, End) {
    let spell = ActivePeriod {
        client,
        transport: transport.into(),
        tunnel: None.into(),
        answered_early: false.into(),
    };
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let (spell, mut request) = (&spell, request.map(Upload::from_client));
        async move { Ok::<_, Infallible>(spell.answer(&mut request).await) }
    });
    let head_size = client.config().limits.header_size + HEAD_SLACK;
    let mut connection = Builder::new()
        // `Activity` keeps the time.
        .header_read_timeout(None)
        // To watch for a close, hyper would take a second read buffer for each request.
        .half_close(true)
        .title_case_headers(true)
        .max_header_size(head_size)
        .max_buf_size(BUFFER.max(head_size))
        .serve_connection(TokioIo::new(Loan(&spell.transport)), service);

    client.activity.buffered.set(true);
    let served = client.activity.during(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Pending if spell.is_abandoned(cx) => Poll::Ready(Err(None)),
        polled => polled.map_err(Some),
    });
    let end = match served.await {
        Ok(Ok(())) => {
            spell.tunnel.take().map_or(End::Close { linger: spell.answered_early.get() }, End::Tunnel)
        }
        Ok(Err(Some(error))) if error.is_parse() => {
            // hyper has answered it.
            let code = if error.is_parse_too_large() { Code::HeadersTooLarge } else { Code::BadRequest };
            client.worker.recorder.count_unread(client.listener, code);
            End::Close { linger: true }
        }
        Ok(Err(_)) if !client.activity.is_http10.get() => End::Close { linger: false },
        Ok(Err(_)) | Err(Overdue::Stalled) => End::Reset,
        Err(Overdue::Head) => End::LateHead,
        Err(Overdue::Idle) => End::Close { linger: false },
        Err(Overdue::Quiet) => {
            // hyper lets go at once only if it too is between requests.
            Pin::new(&mut connection).graceful_shutdown();
            match poll_fn(|cx| Poll::Ready(Pin::new(&mut connection).poll(cx))).await {
                Poll::Ready(Ok(())) => End::Rest,
                _ => End::Close { linger: true },
            }
        }
    };
    client.activity.buffered.set(false);
    client.activity.is_http10.set(false);
    let unread = connection.into_parts().read_buf;
    let mut transport = spell.transport.into_inner();
    // Some clients end a body with a spare line break.
    transport.unread(if matches!(end, End::Rest) { unread.trim_ascii_start() } else { &unread });
    (transport, end)
}

impl ActivePeriod<'_> {
    /// Whether the client has gone while it was being answered.
    fn is_abandoned(&self, cx: &mut Context<'_>) -> bool {
        self.client.activity.is_answering()
            && self.transport.borrow_mut().poll_first_bytes(cx) == Poll::Ready(false)
    }

    async fn answer(&self, request: &mut Request<Upload>) -> Response<ReplyBody> {
        let is_http10 = request.version() == Version::HTTP_10;
        self.client.activity.is_http10.set(is_http10);
        let upload = request.body().progress();
        let mut response = self.client.respond(request).await;

        let unfinished = upload.is_some_and(|upload| !upload.is_complete());
        self.answered_early.set(unfinished);
        if let Some(handed_over) = response.body_mut().take_tunnel() {
            self.tunnel.replace(Some(handed_over));
        } else if self.client.worker.is_draining()
            || (unfinished && matches!(response.body().download, Download::Own(_)))
        {
            // The body behind one of our refusals is never read, and so never taken for a request.
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // Or hyper would promise keep-alive on a connection that it is about to close.
        if is_http10
            && (response.body().size_hint().exact().is_none() || response.headers().contains_key(CONNECTION))
        {
            *response.version_mut() = Version::HTTP_10;
        }
        response
    }
}

async fn finish(client: &Client, mut transport: Transport, end: End) {
    match end {
        End::Rest => {}
        End::Close { linger } => transport.close(linger).await,
        End::Reset => transport.reset(),
        End::LateHead => {
            client.worker.recorder.count_unread(client.listener, Code::RequestTimeout);
            let refusal = Refusal::new(
                Code::RequestTimeout,
                "The request's headers took longer than limits.header_timeout.",
            );
            let reply = written(&refusal.respond(&Audience::default(), ""));
            let _ = tokio::time::timeout(client.config().limits.header_timeout, transport.write_all(&reply))
                .await;
            transport.close(true).await;
        }
        End::Tunnel(handed_over) => {
            let (tunnel, _in_flight) = *handed_over;
            tunnel.join(transport, client.config().limits.stream_idle_timeout).await;
        }
    }
}

/// hyper answers only requests that it has read, so this one reply is written by hand.
fn written(response: &Response<Bytes>) -> Vec<u8> {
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
