//! A request's head on its way to the backend. It is kept until the response comes, and so is also
//! the copy from which a request is sent again.
//!
//! hyper writes the head of a request that has a body, since the two must agree, and the gateway's
//! lines are joined to it. A plain head is written here, and needs no `Codec` until it is answered.
//! hyper reads a response only after a request, so it then gets a stand-in, which goes nowhere.

use std::io::{self, IoSlice};
use std::task::{Poll, ready};

use http::{Method, Request, Uri};

use super::Upload;
use crate::proxy::lines::{self, Lines};

const LINE_END: &[u8] = b"\r\n";
const HEAD_END: &[u8] = b"\r\n\r\n";

#[derive(Default)]
pub(super) struct Outbox {
    head: Head,
    /// hyper has written since it last flushed, and so may hold more of a body.
    unflushed: bool,
    /// hyper's next write is a stand-in for the head.
    stand_in: bool,
}

#[derive(Default)]
enum Head {
    #[default]
    None,
    /// hyper's next write is the head that these lines belong in.
    Awaited(Lines),
    Whole {
        bytes: Vec<u8>,
        written: usize,
    },
}

impl Outbox {
    /// Whether the last request has wholly gone. Only then can the next write be nothing but a head,
    /// so a token can never be joined to a piece of somebody else's request.
    pub(super) fn is_empty(&self) -> bool {
        matches!(self.head, Head::None) && !self.unflushed && !self.stand_in
    }

    pub(super) fn expect_head(&mut self, added: Lines) {
        self.head = Head::Awaited(added);
    }

    /// Takes the head of a request that has no body, and leaves its stand-in: the method alone.
    pub(super) fn take_head(&mut self, request: &mut Request<Upload>, added: Lines) {
        let target = std::mem::take(request.uri_mut());
        let bytes = lines::head(request.method(), &target, request.headers(), &added);
        request.headers_mut().clear();
        (self.head, self.stand_in) = (Head::Whole { bytes, written: 0 }, true);
    }

    pub(super) fn awaits_stand_in(&self) -> bool {
        self.stand_in
    }

    /// If this write by hyper is the stand-in, its length.
    pub(super) fn take_stand_in(&mut self, slices: &[IoSlice<'_>]) -> Option<usize> {
        std::mem::take(&mut self.stand_in).then(|| slices.iter().map(|slice| slice.len()).sum())
    }

    /// Lets go of the copy. A head that is only partly written stays, and the link is not used again.
    pub(super) fn answered(&mut self) {
        if matches!(&self.head, Head::Whole { bytes, written } if *written == bytes.len()) {
            self.head = Head::None;
        }
    }

    /// The lines of a request that hyper has handed back unwritten.
    pub(super) fn take_lines(&mut self) -> Option<Lines> {
        if let Head::Awaited(added) = std::mem::take(&mut self.head) { Some(added) } else { None }
    }

    /// The request that was written, with the gateway's lines among its headers and with no body.
    pub(super) fn replay(&self) -> Option<Request<Upload>> {
        let Head::Whole { bytes, .. } = &self.head else { return None };
        let (first, headers) = bytes.split_at(memchr::memchr(b'\n', bytes)?);
        let (mut words, mut request) = (first.split(|byte| *byte == b' '), Request::default());
        *request.method_mut() = Method::from_bytes(words.next()?).ok()?;
        *request.uri_mut() = Uri::try_from(words.next()?).ok()?;
        for (name, value) in lines::read(headers) {
            request.headers_mut().try_append(name, value).ok()?;
        }
        Some(request)
    }

    /// A vectored write by hyper. A head is taken whole, and goes out with the body's first piece,
    /// or at the flush.
    pub(super) fn write(
        &mut self,
        slices: &[IoSlice<'_>],
        mut socket: impl FnMut(&[IoSlice<'_>]) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.unflushed = true;
        if let (Head::Awaited(added), [head, ..]) = (&self.head, slices) {
            let bytes = joined(head, added).ok_or(io::ErrorKind::InvalidInput)?;
            self.head = Head::Whole { bytes, written: 0 };
            return Poll::Ready(Ok(head.len()));
        }
        match ready!(self.drain(slices, &mut socket))? {
            0 => socket(slices),
            taken => Poll::Ready(Ok(taken)),
        }
    }

    pub(super) fn flush(
        &mut self,
        socket: impl FnMut(&[IoSlice<'_>]) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<()>> {
        ready!(self.drain(&[], socket))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    /// Writes what is left of the head. Returns how much of `body` went with it.
    fn drain(
        &mut self,
        body: &[IoSlice<'_>],
        mut socket: impl FnMut(&[IoSlice<'_>]) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let Head::Whole { bytes, written } = &mut self.head else { return Poll::Ready(Ok(0)) };
        while let Some(rest @ [_, ..]) = bytes.get(*written..) {
            // A chunk is three slices.
            let (mut slices, pieces) = ([IoSlice::new(rest); 4], body.len().min(3));
            slices[1..=pieces].copy_from_slice(&body[..pieces]);
            let count = ready!(socket(&slices[..=pieces]))?;
            *written += count.min(rest.len());
            match count.checked_sub(rest.len()) {
                Some(of_body) => return Poll::Ready(Ok(of_body)),
                None if count == 0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                None => {}
            }
        }
        Poll::Ready(Ok(0))
    }
}

/// `None` unless `head` ends as a head does.
fn joined(head: &[u8], added: &Lines) -> Option<Vec<u8>> {
    let open = head.strip_suffix(LINE_END).filter(|_| head.ends_with(HEAD_END))?;
    Some([open, added.as_bytes(), LINE_END].concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::web::names;

    const HEAD: &[u8] = b"POST /a?b HTTP/1.1\r\nHost: app\r\n\r\n";

    fn expecting() -> Outbox {
        let (mut outbox, mut added) = (Outbox::default(), Lines::default());
        added.add(&names::ROLE, b"owner");
        outbox.expect_head(added);
        outbox
    }

    #[test]
    fn lines_join_nothing_but_a_head() {
        let written = expecting().write(&[IoSlice::new(b"the end of a body\r\n")], |_| unreachable!());
        assert!(matches!(written, Poll::Ready(Err(_))));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), cases: 1000, ..Default::default() })]

        /// A socket's room of 0 stands for one that would block.
        #[test]
        fn however_the_socket_cuts_it_the_request_arrives_whole_and_only_then_is_the_outbox_empty(
            body in prop::collection::vec("[a\r\n]{1,9}", 0..6),
            rooms in prop::collection::vec(0..70_usize, 0..20),
        ) {
            let (mut outbox, mut wire, mut rooms) = (expecting(), Vec::new(), rooms.into_iter());
            let mut socket = |slices: &[IoSlice<'_>]| {
                let (before, room) = (wire.len(), rooms.next().unwrap_or(usize::MAX));
                wire.extend(slices.iter().flat_map(|slice| slice.iter().copied()).take(room));
                if room == 0 { Poll::Pending } else { Poll::Ready(Ok(wire.len() - before)) }
            };
            let mut slices: Vec<_> = [HEAD].into_iter().chain(body.iter().map(String::as_bytes)).map(IoSlice::new).collect();
            let mut rest = &mut slices[..];
            while !rest.is_empty() {
                if let Poll::Ready(count) = outbox.write(rest, &mut socket) {
                    IoSlice::advance_slices(&mut rest, count.unwrap());
                }
                outbox.answered();
                prop_assert!(!outbox.is_empty());
            }
            while outbox.flush(&mut socket).is_pending() {
                outbox.answered();
                prop_assert!(!outbox.is_empty());
            }
            outbox.answered();
            prop_assert!(outbox.is_empty());
            let expected = format!("POST /a?b HTTP/1.1\r\nHost: app\r\nX-Wixgate-Role: owner\r\n\r\n{}", body.concat());
            prop_assert_eq!(String::from_utf8(wire).unwrap(), expected);
        }
    }
}
