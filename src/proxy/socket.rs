//! A byte stream of any kind: TCP, TLS or Unix.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) trait Socket: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Socket for T {}

pub(super) type BoxedSocket = Box<dyn Socket + Send>;

/// The largest head and body that are copied into one buffer before they are written.
const JOINED: usize = 1024;

/// Does a vectored write. A small message is joined first, because `send` costs the kernel less than
/// `writev`, by more than the copy costs.
pub(crate) fn write_slices(
    socket: Pin<&mut dyn Socket>,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match slices {
        [only] => socket.poll_write(cx, only),
        [head, body] if head.len() + body.len() <= JOINED => {
            let mut buffer = [0; JOINED];
            let joined = &mut buffer[..head.len() + body.len()];
            joined[..head.len()].copy_from_slice(head);
            joined[head.len()..].copy_from_slice(body);
            socket.poll_write(cx, joined)
        }
        _ => socket.poll_write_vectored(cx, slices),
    }
}
