//! Splits delimited text into rows of cells.
//!
//! The `csv` crate parses each row, but this file decides where the row ends. Given a whole file,
//! `csv` would let an unclosed quote swallow the rows below it. Here that costs one bad row.

use std::io::{self, BufRead, Cursor, SeekFrom};

use crate::import::read::types::Reason;
use crate::import::read::value;

/// A quote that stays open for this long is taken to be a mistake.
const MAX_MULTILINE_BYTES: usize = 16 * 1024 * 1024;

/// `csv` needs memory for each cell of a row, even an empty one.
const MAX_DELIMITERS: usize = 1_000_000;

pub(super) struct Row {
    /// The line on which the row starts.
    pub line: u64,
    pub cells: Result<csv::StringRecord, Reason>,
}

pub(super) struct Rows<R> {
    input: R,
    delimiter: char,
    /// Whole lines that were read from `input`. Those before the offset `next` have been returned.
    buffer: String,
    next: usize,
    line: u64,
    /// Reused for every row, because it is slow to build.
    parser: csv::Reader<Cursor<String>>,
}

impl<R: BufRead> Rows<R> {
    /// The delimiter must be ASCII.
    pub(super) fn new(input: R, delimiter: u8) -> Self {
        let mut builder = csv::ReaderBuilder::new();
        let parser =
            builder.delimiter(delimiter).has_headers(false).flexible(true).from_reader(Cursor::default());
        Self { input, delimiter: delimiter.into(), buffer: String::new(), next: 0, line: 1, parser }
    }

    pub(super) fn next_row(&mut self) -> io::Result<Option<Row>> {
        if self.next > self.buffer.len() / 2 {
            self.buffer.drain(..std::mem::take(&mut self.next));
        }
        let Some(mut end) = self.end_of_line(self.next)? else { return Ok(None) };
        let mut cells = self.parse(end)?;
        if cells == Err(UNCLOSED_QUOTE)
            && let Some(last) = self.end_of_multiline_row(end)?
            && let Ok(whole) = self.parse(last)?
            && !whole.iter().any(|cell| self.contains_rows(cell))
        {
            (cells, end) = (Ok(whole), last);
        }
        let line = self.line;
        self.line += self.buffer[self.next..end].matches('\n').count() as u64;
        self.next = end;
        Ok(Some(Row { line, cells }))
    }

    /// The offset just after the line that starts at `start`, or `None` at the end of the file.
    fn end_of_line(&mut self, start: usize) -> io::Result<Option<usize>> {
        if start == self.buffer.len()
            && self.input.read_line(&mut self.buffer)? > 0
            && !self.buffer.ends_with('\n')
        {
            self.buffer.push('\n');
        }
        Ok(self.buffer[start..].find('\n').map(|length| start + length + 1))
    }

    /// A row of several lines starts and ends with a line that has an odd number of quotes.
    fn end_of_multiline_row(&mut self, mut start: usize) -> io::Result<Option<usize>> {
        let has_odd_quotes = |line: &str| line.matches('"').count() % 2 == 1;
        if has_odd_quotes(&self.buffer[self.next..start]) {
            while let Some(end) = self.end_of_line(start)?.filter(|end| end - self.next < MAX_MULTILINE_BYTES)
            {
                if has_odd_quotes(&self.buffer[start..end]) {
                    return Ok(Some(end));
                }
                start = end;
            }
        }
        Ok(None)
    }

    /// Parses the lines from `self.next` to `end`, which must be exactly one row.
    fn parse(&mut self, end: usize) -> io::Result<Result<csv::StringRecord, Reason>> {
        let text = &self.buffer[self.next..end];
        if text.len() > MAX_DELIMITERS && text.matches(self.delimiter).count() > MAX_DELIMITERS {
            return Ok(Err("the row has more than a million cells"));
        }
        // `csv` does not report an open quote. So a marker row is appended: it comes back as a row of
        // its own only if every quote was closed.
        let text = normalise_quotes(text, self.delimiter) + "end";
        *self.parser.get_mut() = Cursor::new(text);
        self.parser.seek_raw(SeekFrom::Start(0), csv::Position::new())?;
        let rows: Vec<_> = self.parser.records().take(3).collect::<Result<_, _>>()?;
        let mut rows = rows.into_iter().rev();
        Ok(match (rows.next(), rows.next(), rows.next()) {
            (Some(last), row, None) if last == ["end"][..] => Ok(row.unwrap_or_default()),
            _ => Err(UNCLOSED_QUOTE),
        })
    }

    /// Two stray quotes turn the rows between them into one valid cell. Its instance ids reveal that.
    fn contains_rows(&self, cell: &str) -> bool {
        let has_id = |line: &str| line.split(self.delimiter).any(|piece| value::id(piece).is_ok());
        cell.contains('\n') && cell.lines().any(|line| line.contains(self.delimiter) && has_id(line))
    }
}

const UNCLOSED_QUOTE: Reason = "a quote is opened and never closed";

/// `csv` takes a cell for quoted exactly if its first character is a quote. This adjusts the start
/// of each cell to what was meant: `a, "b"` and Excel's `="b"` are quoted, but `"b"c` is not, and
/// must not be read as `bc`.
fn normalise_quotes(text: &str, delimiter: char) -> String {
    let is_padding = |c: char| c != delimiter && matches!(c, ' ' | '\t' | '\u{a0}' | '\u{feff}');
    let mut normalised = String::with_capacity(text.len());
    for piece in text.split_inclusive(delimiter) {
        let unpadded = piece.trim_start_matches(is_padding);
        let Some(body) = unpadded.strip_prefix('"').or(unpadded.strip_prefix("=\"")) else {
            normalised.push_str(piece);
            continue;
        };
        let after_quotes = body.split_once('"').map_or("", |(_, after)| after.trim_end_matches(delimiter));
        let is_quoted = after_quotes.starts_with('"') || value::trim(after_quotes).is_empty();
        normalised.extend([if is_quoted { "\"" } else { "\u{a0}\"" }, body]);
    }
    normalised
}
