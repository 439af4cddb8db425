//! One HTTP/1.1 connection to the backend: a socket, and the hyper client that runs on it in a task
//! of its own.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinHandle;
use tokio::time::{Instant, Sleep};

use super::error::ProxyError;
use super::head::MAX_HEADERS;
use super::socket::{BoxedSocket, write_slices};
use super::tunnel::Tunnel;
use super::upload::Upload;

/// The most that is read ahead of a slow client, or queued for a slow backend, on one connection.
/// It limits the size of a response's head too.
const BUFFER: usize = 128 * 1024;

/// hyper hands the request back inside this error if it wrote none of it.
pub(super) type SendError = TrySendError<Request<Upload>>;

/// Dropping this closes the socket, which is how the backend learns that a client has gone.
pub(super) struct BackendConnection {
    sender: SendRequest<Upload>,
    task: JoinHandle<hyper::Result<()>>,
    /// One timer serves all of the connection's requests, since moving a timer costs less than making one.
    timer: Pin<Box<Sleep>>,
    pub opened_at: Instant,
    /// Cleared by a response after which the connection must not carry another request.
    pub reusable: bool,
}

impl BackendConnection {
    pub(super) async fn open(socket: BoxedSocket) -> hyper::Result<Self> {
        let (sender, connection) = Builder::new()
            // PHP's getallheaders() keeps the case of names, and apps look for `Authorization`.
            .title_case_headers(true)
            .max_buf_size(BUFFER)
            .max_headers(MAX_HEADERS)
            // A line that is not a header is dropped. The next two options keep that from happening
            // to a real header, such as `Content-Length : 2` or a policy that is folded over lines.
            .ignore_invalid_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(BackendSocket { socket, write_failed: false }))
            .await?;
        let task = tokio::task::spawn_local(connection.with_upgrades());
        let opened_at = Instant::now();
        let timer = Box::pin(tokio::time::sleep_until(opened_at));
        Ok(Self { sender, task, timer, opened_at, reusable: true })
    }

    pub(super) fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        self.sender.try_send_request(request)
    }

    /// A hint that the connection is open and between requests. [`Self::send`] can fail even so.
    pub(super) fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    /// Ready when hyper can take another request. An error means that the connection has closed.
    pub(super) fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.sender.poll_ready(cx)
    }

    /// Ready once `deadline` has passed. A timer that is set too early, by an earlier request, is moved
    /// only when it fires, so that most requests do not move it at all.
    pub(super) fn poll_deadline(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        loop {
            let set_for = self.timer.deadline();
            if set_for <= deadline {
                ready!(self.timer.as_mut().poll(cx));
            }
            if set_for == deadline {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(deadline);
        }
    }

    /// Takes the socket back from hyper after `response`, which is a 101.
    pub(super) async fn into_tunnel(self, response: &mut Response<Incoming>) -> Result<Tunnel, ProxyError> {
        let parts = hyper::upgrade::on(response)
            .await?
            .downcast::<TokioIo<BackendSocket>>()
            .map_err(|_| ProxyError::Protocol("the upgraded connection has an unknown type".into()))?;
        Ok(Tunnel::new(parts.io.into_inner().socket, parts.read_buf))
    }
}

impl Drop for BackendConnection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A socket that hides write errors from hyper.
///
/// A backend may answer (with 413, say) and close while an upload is still being written. A write
/// error would end the connection before that answer is read. So after one, writes stay pending, and
/// reading reports the outcome: either the answer or the close.
///
/// Such a write needs no waker, because it will never succeed. hyper reads and writes in one task, and
/// a socket that has failed is readable, so that task is woken to read.
struct BackendSocket {
    socket: BoxedSocket,
    write_failed: bool,
}

impl BackendSocket {
    fn write_with<T>(
        &mut self,
        write: impl FnOnce(Pin<&mut BoxedSocket>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if !self.write_failed {
            match write(Pin::new(&mut self.socket)) {
                Poll::Ready(Err(_)) => self.write_failed = true,
                other => return other,
            }
        }
        Poll::Pending
    }
}

impl AsyncRead for BackendSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for BackendSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.write_with(|socket| socket.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write_with(|socket| write_slices(socket, cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write_with(|socket| socket.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
