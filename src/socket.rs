//! A byte stream of any kind: TCP, TLS or Unix.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) trait Socket: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Socket for T {}

/// A vectored write. One slice goes out by `send`, which costs the kernel less than `writev`.
pub(crate) fn write_slices(
    socket: Pin<&mut dyn Socket>,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match slices {
        [only] => socket.poll_write(cx, only),
        _ => socket.poll_write_vectored(cx, slices),
    }
}
