//! Adding a script element at the top of a streamed HTML page.
//!
//! It goes after any byte-order mark, white space, comments and doctype. Earlier would put the page
//! in quirks mode, and later would let the page's own scripts run first.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame};

use crate::proxy::{ProxyError, ResponseBody};

/// What may come before the script, and the state that each opens.
const OPENERS: [(&[u8], State); 7] = [
    (b"\xef\xbb\xbf", State::Between),
    (b"<!--", State::CommentStart { dash: false }),
    (b"<!doctype", State::Declaration),
    (b"<?", State::Declaration),
    // UTF-16, in which our bytes would be garbage.
    (b"\xff\xfe", State::Done),
    (b"\xfe\xff", State::Done),
    // gzip that the headers do not declare.
    (b"\x1f\x8b", State::Done),
];

pub(super) struct WithScript {
    body: ResponseBody,
    inserter: Inserter,
    ready: VecDeque<Frame<Bytes>>,
    ended: bool,
}

impl WithScript {
    pub(super) fn new(body: ResponseBody, tag: Bytes) -> Self {
        Self { body, inserter: Inserter::new(tag), ready: VecDeque::new(), ended: false }
    }

    fn queue(&mut self, pieces: Vec<Bytes>) {
        self.ready.extend(pieces.into_iter().filter(|piece| !piece.is_empty()).map(Frame::data));
    }
}

impl Body for WithScript {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        while self.ready.is_empty() && !self.ended {
            match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => {
                    let pieces = self.inserter.push(data);
                    self.queue(pieces);
                }
                end => {
                    let pieces = self.inserter.finish();
                    self.queue(pieces);
                    self.ready.extend(end.and_then(Result::err));
                    self.ended = true;
                }
            }
        }
        Poll::Ready(self.ready.pop_front().map(Ok))
    }
}

/// Reads a page's start piece by piece. It holds back only the few bytes of an unfinished opener.
struct Inserter {
    tag: Bytes,
    state: State,
    held: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Between,
    /// Right after `<!--`, or `<!---`. A `>` here ends the comment.
    CommentStart {
        dash: bool,
    },
    /// Inside a comment, after this many dashes, or after `--!`.
    Comment {
        dashes: u8,
        bang: bool,
    },
    /// Inside the doctype or an XML declaration.
    Declaration,
    Done,
}

impl Inserter {
    fn new(tag: Bytes) -> Self {
        Self { tag, state: State::Between, held: Vec::new() }
    }

    /// The pieces to send for `data`.
    fn push(&mut self, data: Bytes) -> Vec<Bytes> {
        let mut before = Vec::new();
        for (at, &byte) in data.iter().enumerate() {
            if self.state == State::Done {
                return vec![before.into(), data.slice(at..)];
            }
            self.held.push(byte);
            match self.step(byte) {
                Step::Pass => before.append(&mut self.held),
                Step::Hold => {}
                Step::Insert => {
                    self.state = State::Done;
                    return vec![
                        before.into(),
                        self.tag.clone(),
                        std::mem::take(&mut self.held).into(),
                        data.slice(at + 1..),
                    ];
                }
            }
        }
        vec![before.into()]
    }

    /// The pieces to send at the page's end. A page with no content needs no script.
    fn finish(&mut self) -> Vec<Bytes> {
        vec![std::mem::take(&mut self.held).into()]
    }

    /// Takes the last of the held bytes into account.
    fn step(&mut self, byte: u8) -> Step {
        self.state = match (self.state, byte) {
            (State::Between, _) => return self.open(),
            (
                State::Comment { dashes: 2, .. } | State::Comment { bang: true, .. } | State::Declaration,
                b'>',
            ) => State::Between,
            (State::CommentStart { .. }, b'>') => State::Between,
            (State::CommentStart { dash: false }, b'-') => State::CommentStart { dash: true },
            (State::CommentStart { .. }, _) => {
                State::Comment { dashes: if byte == b'-' { 2 } else { 0 }, bang: false }
            }
            (State::Comment { dashes, .. }, b'-') => {
                State::Comment { dashes: (dashes + 1).min(2), bang: false }
            }
            (State::Comment { dashes, .. }, _) => {
                State::Comment { dashes: 0, bang: dashes == 2 && byte == b'!' }
            }
            (other, _) => other,
        };
        Step::Pass
    }

    fn open(&mut self) -> Step {
        let begins = |opener: &[u8]| {
            opener.get(..self.held.len()).is_some_and(|start| start.eq_ignore_ascii_case(&self.held))
        };
        match OPENERS.into_iter().find(|(opener, _)| begins(opener)) {
            Some((opener, state)) if opener.len() == self.held.len() => {
                self.state = state;
                Step::Pass
            }
            Some(_) => Step::Hold,
            None if self.held.trim_ascii().is_empty() => Step::Pass,
            None => Step::Insert,
        }
    }
}

/// What becomes of the held bytes.
enum Step {
    /// They come before the script.
    Pass,
    /// They may be the start of an opener.
    Hold,
    /// They are the start of the page's content.
    Insert,
}

/// The page, cut into pieces of `size` bytes, with `tag` inserted.
#[cfg(any(test, feature = "demo"))]
fn inserted(page: &[u8], mut size: impl FnMut() -> usize, tag: &'static [u8]) -> Vec<u8> {
    let mut inserter = Inserter::new(Bytes::from_static(tag));
    let mut rest = page;
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let piece;
        (piece, rest) = rest.split_at(size().min(rest.len()));
        pieces.extend(inserter.push(Bytes::copy_from_slice(piece)));
    }
    pieces.extend(inserter.finish());
    pieces.concat()
}

/// For the fuzzer: the page's own bytes are all kept, and how it is cut makes no difference.
#[cfg(feature = "demo")]
pub(crate) fn fuzz(page: &[u8]) {
    assert_eq!(inserted(page, || 3, b""), page);
    let whole = inserted(page, || usize::MAX, b"@");
    assert!(whole.len() <= page.len() + 1);
    for size in [1, 2, 7] {
        assert_eq!(inserted(page, || size, b"@"), whole);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_page_that_cannot_take_the_script_passes_unchanged() {
        for page in
            [&b""[..], b"<!doc", b"<!doctype html> ", b"<!-- <p>", b"\xff\xfe<\0p\0", b"\x1f\x8b\x08<p>"]
        {
            assert_eq!(inserted(page, || 1, b"@"), page);
        }
    }

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), cases: 2000, ..Default::default() })]

            #[test]
            fn the_script_follows_the_prologue_however_the_bytes_are_split(
                bom in "\u{feff}?",
                prologue in "([ \t\r\n]|<!--[ a!]([a<>!]-?){0,4} -->|<!-->|<!--->|<!-- a --!>|<!(doctype|DOCTYPE) html>|<\\?xml a\\?>){0,5}",
                content in "(<html>|<!d>|<!-a|text|é|<script>)[a<!> -]{0,12}",
                sizes in prop::collection::vec(0..9_usize, 0..40),
            ) {
                let page = format!("{bom}{prologue}{content}");
    let mut sizes = sizes.into_iter();
                let served = inserted(page.as_bytes(), || sizes.next().unwrap_or(usize::MAX), b"@");
                prop_assert_eq!(String::from_utf8(served).unwrap(), format!("{bom}{prologue}@{content}"));
            }
        }
}
