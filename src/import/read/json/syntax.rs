//! Splits JSON text into pieces with `serde_json`, so that a long file is never in memory at once.
//!
//! `serde_json`'s own messages can quote the input, so none is passed on.

use std::cell::RefCell;
use std::fmt;
use std::io::{self, BufRead, Read};
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::import::read::types::{ReadError, Reason};
use crate::import::read::value;

/// How many of a list's items, or of a file's lines, are examined to tell what it is.
pub(super) const SAMPLE: usize = 100;

#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// One document on each line. A syntax error spoils only its line.
    Lines,
    /// One or more documents, laid out in any way. A syntax error spoils the file.
    Documents,
}

#[derive(Clone, Copy)]
pub(super) enum Piece<'a> {
    /// A top-level value.
    Document(&'a RawValue),
    /// An item of a top-level array, which is then not reported as a document.
    Item(&'a RawValue),
    Invalid(Reason),
}

/// Tells from the start of a file whether it is JSON, and how its documents are separated.
pub(crate) fn detect(preview: &str, is_whole_file: bool) -> Option<Framing> {
    let lines: Vec<_> = preview.lines().filter_map(content_of).take(SAMPLE).collect();
    let is_object = |line: &&str| line.starts_with('{') && serde_json::from_str::<IgnoredAny>(line).is_ok();
    // A table may start with a bracket too: `{5b1c...}` or `[instance_id]`.
    let mut characters = lines.iter().flat_map(|line| line.chars()).filter(|c| !c.is_whitespace());
    let starts_as_json = matches!(
        (characters.next(), characters.next()),
        (Some('{'), Some('"' | '}') | None) | (Some('['), Some('{' | '[' | ']' | '"') | None)
    );
    if !starts_as_json && !lines.get(1).is_some_and(is_object) {
        return None;
    }
    // A broken document is not JSON Lines, even if it has a record on each line.
    let opens_document =
        lines.first().is_some_and(|line| line.starts_with('[') || line.ends_with(['[', '{']));
    let mut documents = serde_json::Deserializer::from_str(preview).into_iter::<IgnoredAny>();
    let is_broken = documents.any(|result| result.is_err_and(|error| is_whole_file || !error.is_eof()));
    // An error may come after the preview, whose last line is probably cut short.
    let may_break_later = !is_whole_file && lines.iter().rev().skip(1).all(is_object);
    let by_line = !opens_document && lines.iter().any(is_object) && (is_broken || may_break_later);
    Some(if by_line { Framing::Lines } else { Framing::Documents })
}

/// A line without its trailing comma, or `None` if it is blank or a comment.
fn content_of(line: &str) -> Option<&str> {
    let content = value::trim(line).trim_end_matches(',');
    (!content.is_empty() && !content.starts_with('#') && !content.starts_with("//")).then_some(content)
}

/// Gives each piece to `visit` with the line on which it starts, and returns the format's name.
pub(super) fn split(
    text: impl BufRead,
    framing: Framing,
    mut visit: impl FnMut(u64, Piece<'_>) -> Result<(), ReadError>,
) -> Result<&'static str, ReadError> {
    if let Framing::Documents = framing {
        return split_documents(PositionedText { text, line: 1, column: 0, recent: Vec::new() }, visit);
    }
    for (number, line) in (1..).zip(text.lines()) {
        let line = line?;
        let Some(content) = content_of(&line) else { continue };
        // A line holds several documents where files without a final line break were joined.
        match serde_json::Deserializer::from_str(content).into_iter().collect::<Result<Vec<_>, _>>() {
            Ok(documents) => documents.into_iter().try_for_each(|it| visit(number, Piece::Document(it)))?,
            Err(error) => {
                let before = &content[..content.floor_char_boundary(error.column())];
                visit(number, Piece::Invalid(explain(before, &error)))?;
            }
        }
    }
    Ok("JSON Lines")
}

fn split_documents(
    text: PositionedText<impl BufRead>,
    mut visit: impl FnMut(u64, Piece<'_>) -> Result<(), ReadError>,
) -> Result<&'static str, ReadError> {
    let text = RefCell::new(text);
    let mut count = 0;
    // A value has just been read, so it starts as many lines up as it has line breaks.
    let line_of = |value: &RawValue| text.borrow().line - value.get().matches('\n').count() as u64;
    loop {
        let Some(first) = text.borrow_mut().skip_space()? else {
            return Ok(if count > 1 { "JSON Lines" } else { "JSON" });
        };
        count += 1;
        let mut parser = serde_json::Deserializer::from_reader(SharedText(&text));
        let parsed = match first {
            b'[' => entries(&mut parser, |_, item: Box<RawValue>| visit(line_of(&item), Piece::Item(&item))),
            _ => {
                Box::<RawValue>::deserialize(&mut parser).map(|it| visit(line_of(&it), Piece::Document(&it)))
            }
        };
        parsed.map_err(|error| text.borrow().locate(error))??;
    }
}

/// Keeps track of the position in the text. `serde_json` tells it only for errors, and only from
/// the start of the current document.
struct PositionedText<R> {
    text: R,
    /// The position of the last byte that was read.
    line: u64,
    column: u64,
    /// The last bytes that were read, for explaining an error.
    recent: Vec<u8>,
}

impl<R: BufRead> PositionedText<R> {
    const RECENT_BYTES: usize = 4096;

    fn next_byte(&mut self) -> io::Result<Option<u8>> {
        let Some(&byte) = self.text.fill_buf()?.first() else { return Ok(None) };
        self.text.consume(1);
        if self.recent.last() == Some(&b'\n') {
            (self.line, self.column) = (self.line + 1, 0);
        }
        if self.recent.len() == 2 * Self::RECENT_BYTES {
            self.recent.drain(..Self::RECENT_BYTES);
        }
        self.recent.push(byte);
        self.column += 1;
        Ok(Some(byte))
    }

    /// Skips white space and DOS's Ctrl-Z, and returns the next byte without consuming it.
    fn skip_space(&mut self) -> io::Result<Option<u8>> {
        while let Some(b' ' | b'\t' | b'\n' | 0x1A) = self.text.fill_buf()?.first() {
            self.next_byte()?;
        }
        Ok(self.text.fill_buf()?.first().copied())
    }

    fn locate(&self, error: serde_json::Error) -> ReadError {
        if error.is_io() {
            return ReadError::Io(error.into());
        }
        let problem = explain(&String::from_utf8_lossy(&self.recent), &error);
        ReadError::Json { problem, line: self.line, column: self.column }
    }
}

/// Lets the position be asked for while `serde_json`, which does no buffering, holds the reader.
struct SharedText<'a, R>(&'a RefCell<PositionedText<R>>);

impl<R: BufRead> Read for SharedText<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(slot) = buffer.first_mut() else { return Ok(0) };
        let Some(byte) = self.0.borrow_mut().next_byte()? else { return Ok(0) };
        *slot = byte;
        Ok(1)
    }
}

/// Describes a syntax error. `before` is the text up to and including the offending character.
fn explain(before: &str, error: &serde_json::Error) -> Reason {
    let line = before.lines().last().unwrap_or_default();
    if before.strip_suffix([']', '}']).is_some_and(|rest| rest.trim_end().ends_with(',')) {
        "the JSON has a comma before a closing bracket; remove it"
    } else if line.contains(char::REPLACEMENT_CHARACTER) && line.contains('\\') {
        // In Shift JIS and similar code pages, the second byte of a letter can be a backslash.
        "the JSON is in a legacy code page; save the file as UTF-8"
    } else if error.is_eof() {
        "the JSON is cut short; export it again"
    } else {
        "the JSON is not valid; correct it or export it again"
    }
}

pub(super) fn is_object(value: &RawValue) -> bool {
    value.get().starts_with('{')
}

pub(super) fn is_array(value: &RawValue) -> bool {
    value.get().starts_with('[')
}

/// Calls `visit` on each member of an object, in order and with repeated keys, or on each item of
/// an array, with an empty key. Any other value has no entries.
pub(super) fn for_each_entry<'a, E>(
    container: &'a RawValue,
    visit: impl FnMut(String, &'a RawValue) -> Result<(), E>,
) -> Result<(), E> {
    if !container.get().starts_with(['[', '{']) {
        return Ok(());
    }
    entries(container, visit).unwrap_or(Ok(()))
}

/// The first `limit` entries that [`for_each_entry`] would visit.
pub(super) fn first_entries(container: &RawValue, limit: usize) -> Vec<(String, &RawValue)> {
    let mut found = Vec::new();
    let _ = for_each_entry(container, |key, value| {
        (found.len() < limit).then(|| found.push((key, value))).ok_or(())
    });
    found
}

/// Parses a container one entry at a time. The outer error is the parser's, and the inner `visit`'s.
fn entries<'de, D: Deserializer<'de>, T: Deserialize<'de>, E>(
    parser: D,
    mut visit: impl FnMut(String, T) -> Result<(), E>,
) -> Result<Result<(), E>, D::Error> {
    let mut outcome = Ok(());
    let go_on = |key, value| {
        outcome = visit(key, value);
        outcome.is_ok()
    };
    let parsed = parser.deserialize_any(EntryVisitor(go_on, PhantomData));
    // After `visit` has stopped it, the parser complains of the entries that are left.
    if outcome.is_err() { Ok(outcome) } else { parsed.map(Ok) }
}

/// Passes entries to a function for as long as that returns true.
struct EntryVisitor<F, T>(F, PhantomData<T>);

impl<'de, T: Deserialize<'de>, F: FnMut(String, T) -> bool> Visitor<'de> for EntryVisitor<F, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while items.next_element()?.is_some_and(|item| self.0(String::new(), item)) {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        // A key is parsed on its own, so that half a surrogate pair in it does not hide later members.
        let text = |key: Box<RawValue>| serde_json::from_str(key.get()).unwrap_or_default();
        while members.next_entry()?.is_some_and(|(key, value)| self.0(text(key), value)) {}
        Ok(())
    }
}
