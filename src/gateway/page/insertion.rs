//! Finding the place for the script element in a page that arrives piece by piece.
//!
//! It goes after any byte-order mark, white space, comments, doctype, `<html>`, `<head>` and
//! `<meta charset>`. Earlier would put the page in quirks mode, or make the browser ignore one of those
//! tags. Later would let the page's own scripts run first.

use bytes::Bytes;

/// An *opener* is the start of something that the script must come after. Each is listed with the state that
/// it leads to. A space stands for any white space.
const OPENERS: [(&[u8], State); 13] = [
    (b"\xef\xbb\xbf", State::Between),
    (b"<!--", State::CommentStart { dash: false }),
    (b"<!doctype", State::Declaration),
    (b"<?", State::Declaration),
    (b"<html>", State::Between),
    (b"<html ", State::Tag),
    (b"<head>", State::Between),
    (b"<head ", State::Tag),
    (b"<meta charset", State::Tag),
    (b"<meta http-equiv=\"content-type\"", State::Tag),
    // UTF-16, in which our bytes would be garbage.
    (b"\xff\xfe", State::Done),
    (b"\xfe\xff", State::Done),
    // gzip that the headers do not declare.
    (b"\x1f\x8b", State::Done),
];

/// Reads a page's start piece by piece. It holds back only the few bytes of an unfinished opener.
pub(super) struct Inserter {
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
    /// Inside a tag, among its attributes.
    Tag,
    /// After an attribute's `=`.
    BeforeValue,
    /// Inside an attribute's value, which ends at this quote, or with no quote at white space.
    Value {
        quote: Option<u8>,
    },
    Done,
}

impl Inserter {
    pub(super) fn new() -> Self {
        Self { state: State::Between, held: Vec::new() }
    }

    /// The bytes to send now. If the script's place is in `data`, the second part is what follows it.
    pub(super) fn push(&mut self, data: Bytes) -> (Bytes, Option<Bytes>) {
        if self.state == State::Done {
            return (data, None);
        }
        let mut before = Vec::new();
        for (at, &byte) in data.iter().enumerate() {
            self.held.push(byte);
            match self.step(byte) {
                Held::BeforeScript => before.append(&mut self.held),
                Held::Undecided => {}
                Held::AfterScript => {
                    self.state = State::Done;
                    let after = [&std::mem::take(&mut self.held), &data[at + 1..]].concat();
                    return (before.into(), Some(after.into()));
                }
            }
        }
        (before.into(), None)
    }

    /// The bytes to send at the page's end. A page with no content needs no script.
    pub(super) fn finish(&mut self) -> Bytes {
        std::mem::take(&mut self.held).into()
    }

    /// Takes the last of the held bytes into account.
    fn step(&mut self, byte: u8) -> Held {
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
            (State::Value { quote: Some(quote) }, _) if byte == quote => State::Tag,
            (State::Tag | State::BeforeValue | State::Value { quote: None }, b'>') => State::Between,
            (State::Tag, b'=') => State::BeforeValue,
            (State::BeforeValue, b'"' | b'\'') => State::Value { quote: Some(byte) },
            (State::BeforeValue, _) if !byte.is_ascii_whitespace() => State::Value { quote: None },
            (State::Value { quote: None }, _) if byte.is_ascii_whitespace() => State::Tag,
            (other, _) => other,
        };
        Held::BeforeScript
    }

    fn open(&mut self) -> Held {
        let plain = |byte: &u8| if byte.is_ascii_whitespace() { b' ' } else { byte.to_ascii_lowercase() };
        let held: Vec<u8> = self.held.iter().map(plain).collect();
        let begins = |opener: &[u8]| opener.starts_with(&held);
        match OPENERS.into_iter().find(|(opener, _)| begins(opener)) {
            Some((opener, state)) if opener.len() == self.held.len() => {
                self.state = state;
                Held::BeforeScript
            }
            Some(_) => Held::Undecided,
            None if self.held.trim_ascii().is_empty() => Held::BeforeScript,
            None => Held::AfterScript,
        }
    }
}

/// Where the held bytes belong.
enum Held {
    BeforeScript,
    /// They may be the start of an opener.
    Undecided,
    AfterScript,
}

/// The page, cut into pieces of `size` bytes, with `tag` inserted.
#[cfg(any(test, feature = "demo"))]
fn inserted(page: &[u8], mut size: impl FnMut() -> usize, tag: &'static [u8]) -> Vec<u8> {
    let mut inserter = Inserter::new();
    let mut rest = page;
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let piece;
        (piece, rest) = rest.split_at(size().min(rest.len()));
        let (before, after) = inserter.push(Bytes::copy_from_slice(piece));
        pieces.push(before);
        pieces.extend(after.into_iter().flat_map(|after| [Bytes::from_static(tag), after]));
    }
    pieces.push(inserter.finish());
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
            tags in "(<(html|HEAD|meta charset=x)([ \n]a( ?= ?(\"[>'=]*\"|'[>\"]*'|b['\"=]*))?){0,3}>\n?){0,3}",
            content in "(<header>|<meta name=a>|<!d>|<!-a|text|é|<script>)[a<!> -]{0,12}",
            sizes in prop::collection::vec(0..9_usize, 0..40),
        ) {
            let page = format!("{bom}{prologue}{tags}{content}");
            let mut sizes = sizes.into_iter();
            let served = inserted(page.as_bytes(), || sizes.next().unwrap_or(usize::MAX), b"@");
            prop_assert_eq!(String::from_utf8(served).unwrap(), format!("{bom}{prologue}{tags}@{content}"));
        }
    }
}
