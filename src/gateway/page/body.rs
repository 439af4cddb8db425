//! A page's body, with the script element added as it streams.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame};

use super::gzip::Gzip;
use super::insertion::Inserter;
use crate::proxy::{ProxyError, ResponseBody};

/// gzip can expand to a thousand times its size, so this much is decompressed at a time.
const COMPRESSED_PIECE: usize = 2048;

pub(super) struct WithScript {
    body: ResponseBody,
    element: String,
    inserter: Inserter,
    /// Set if the page is compressed.
    gzip: Option<Box<Gzip>>,
    /// Bytes from the backend that have not been read yet.
    unread: Bytes,
    /// Set once the backend's body has ended, with the trailers that are still to be sent.
    end: Option<Option<Frame<Bytes>>>,
}

impl WithScript {
    pub(super) fn new(body: ResponseBody, element: String, is_gzip: bool) -> Self {
        let gzip = is_gzip.then(|| Box::new(Gzip::new()));
        Self { body, element, inserter: Inserter::new(), gzip, unread: Bytes::new(), end: None }
    }

    /// Reads some of `unread`, and returns the bytes to send for it.
    fn read_piece(&mut self) -> io::Result<Bytes> {
        let Some(gzip) = &mut self.gzip else {
            return Ok(match self.inserter.push(std::mem::take(&mut self.unread)) {
                (before, Some(after)) => [&before, self.element.as_bytes(), &after].concat().into(),
                (all, None) => all,
            });
        };
        let piece = self.unread.split_to(self.unread.len().min(COMPRESSED_PIECE));
        let (before, after) = self.inserter.push(gzip.decompress(&piece)?);
        gzip.compress(&before)?;
        if let Some(after) = after {
            gzip.compress_separately(self.element.as_bytes())?;
            gzip.compress(&after)?;
        }
        if self.unread.is_empty() {
            gzip.flush()?;
        }
        Ok(gzip.take_output())
    }

    fn finish(&mut self) -> io::Result<Bytes> {
        let rest = self.inserter.finish();
        let Some(gzip) = &mut self.gzip else { return Ok(rest) };
        gzip.compress(&rest)?;
        gzip.finish()?;
        Ok(gzip.take_output())
    }
}

impl Body for WithScript {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        loop {
            if let Some(trailers) = &mut self.end {
                return Poll::Ready(trailers.take().map(Ok));
            }
            let to_send = if self.unread.is_empty() {
                match std::task::ready!(Pin::new(&mut self.body).poll_frame(cx))
                    .transpose()?
                    .map(Frame::into_data)
                {
                    Some(Ok(data)) => {
                        self.unread = data;
                        continue;
                    }
                    end => {
                        self.end = Some(end.and_then(Result::err));
                        self.finish()
                    }
                }
            } else {
                self.read_piece()
            };
            let to_send = to_send
                .map_err(|error| ProxyError::Protocol(format!("a page's gzip is damaged: {error}")))?;
            if !to_send.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(to_send))));
            }
        }
    }
}
