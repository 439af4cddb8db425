//! A client's socket, which tells its [`Activity`] how reads and writes are going.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::activity::{Activity, Protocol};
use crate::proxy::socket::{Socket, write_slices};

/// How long a closing connection goes on reading, so that the client can read our last reply.
const LINGER: Duration = Duration::from_secs(5);
/// Most requests' heads fit in one read of this size.
const FIRST_READ: usize = 4096;
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(super) enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

pub(super) struct Transport {
    stream: Stream,
    /// Bytes that have been read from the stream, and that hyper has not taken yet.
    unread: Bytes,
    activity: Rc<Activity>,
    is_shut_down: bool,
}

impl Transport {
    pub(super) fn new(stream: Stream, activity: Rc<Activity>) -> Self {
        if matches!(&stream, Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2")) {
            activity.note_http2();
        }
        Self { stream, unread: Bytes::new(), activity, is_shut_down: false }
    }

    /// Finds out which protocol the client speaks. TLS has settled that in its handshake. Without TLS,
    /// a client that knows the server to speak HTTP/2 begins with that protocol's preface.
    pub(super) fn poll_is_http2(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        while matches!(self.stream, Stream::Plain(_)) {
            if self.unread.starts_with(HTTP2_PREFACE) {
                self.activity.note_http2();
                break;
            }
            if !HTTP2_PREFACE.starts_with(&self.unread) || !ready!(self.poll_read_ahead(cx)) {
                break;
            }
        }
        Poll::Ready(self.activity.is_http2())
    }

    /// The bytes that the next read will return.
    pub(super) fn peek(&self) -> &[u8] {
        &self.unread
    }

    /// Puts back bytes that were read and not used. They are copied, so that their buffer can be freed.
    pub(super) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
            self.activity.note_bytes_received();
        }
    }

    /// Waits for the client to send something, and holds no buffer meanwhile. Returns false if the
    /// client has closed.
    pub(super) fn poll_first_bytes(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.unread.is_empty() { self.poll_read_ahead(cx) } else { Poll::Ready(true) }
    }

    /// Adds what the socket has to the unread bytes. Returns false if the client has closed.
    fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut space = [std::mem::MaybeUninit::uninit(); FIRST_READ];
        let mut read = ReadBuf::uninit(&mut space);
        if ready!(self.socket().poll_read(cx, &mut read)).is_err() || read.filled().is_empty() {
            return Poll::Ready(false);
        }
        self.unread = [&self.unread, read.filled()].concat().into();
        self.activity.note_bytes_received();
        Poll::Ready(true)
    }

    /// Closing a socket that has unread bytes resets it, and the client may then lose our reply.
    /// So if more has come or may be coming, that is read and dropped first.
    pub(super) async fn close(mut self, linger: bool) {
        // This takes one look at the socket, and does not wait.
        let linger =
            linger || poll_fn(|cx| Poll::Ready(self.poll_first_bytes(cx))).await == Poll::Ready(true);
        let closing = async {
            self.shutdown().await?;
            if linger { tokio::io::copy(&mut self, &mut tokio::io::sink()).await.map(drop) } else { Ok(()) }
        };
        let _ = tokio::time::timeout(LINGER, closing).await;
    }

    /// Makes the drop of the socket send a TCP reset, which no client can take for the end of a body.
    pub(super) fn reset(&self) {
        let tcp = match &self.stream {
            Stream::Plain(tcp) => tcp,
            Stream::Tls(tls) => tls.get_ref().0,
        };
        let _ = rustix::net::sockopt::set_socket_linger(tcp, Some(Duration::ZERO));
    }

    fn socket(&mut self) -> Pin<&mut dyn Socket> {
        match &mut self.stream {
            Stream::Plain(tcp) => Pin::new(tcp),
            Stream::Tls(tls) => Pin::new(&mut **tls),
        }
    }

    fn note_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.activity.set_blocked(written.is_pending());
        written
    }
}

impl Drop for Transport {
    /// At the drain's deadline a connection is dropped, perhaps in the middle of a reply.
    fn drop(&mut self) {
        if self.activity.protocol.get() == Protocol::Http10 {
            self.reset();
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let count = buf.remaining().min(self.unread.len());
            buf.put_slice(&self.unread[..count]);
            self.unread.advance(count);
            if self.unread.is_empty() {
                // An empty `Bytes` can still hold on to its allocation.
                self.unread = Bytes::new();
            }
            return Poll::Ready(Ok(()));
        }
        ready!(self.socket().poll_read(cx, buf))?;
        self.activity.note_bytes_received();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = self.socket().poll_write(cx, buf);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = write_slices(self.socket(), cx, bufs);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // TLS accepts bytes that the socket has no room for, so a slow client shows only here.
        if let Stream::Tls(tls) = &mut self.stream
            && tls.get_ref().1.wants_write()
        {
            let flushed = Pin::new(&mut **tls).poll_flush(cx);
            self.activity.set_blocked(flushed.is_pending());
            ready!(flushed)?;
        }
        self.activity.note_flushed();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_shut_down {
            let shut_down = self.socket().poll_shutdown(cx);
            self.activity.set_blocked(shut_down.is_pending());
            ready!(shut_down)?;
            self.is_shut_down = true;
        }
        // An HTTP/2 client sends window updates for as long as it reads. On a closed socket the
        // first of them would cause a reset, and the end of the reply would be lost.
        while self.activity.is_http2() && ready!(self.poll_first_bytes(cx)) {
            self.unread.clear();
        }
        Poll::Ready(Ok(()))
    }
}
