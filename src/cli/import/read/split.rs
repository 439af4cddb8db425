//! Splits delimited text into records.
//!
//! A general CSV reader lets an unclosed quote run over the rows below it, and does not see a quote
//! after padding. Here the first costs one bad row, and the second is read as it was meant.

use super::value::{self, Fault};

pub(super) struct Record<'a> {
    /// The line on which the record starts.
    pub line: u64,
    /// Trimmed and unquoted. Doubled quotes stay doubled; `unescape` is for the cells that matter.
    pub cells: Result<Vec<&'a str>, Fault>,
}

pub(super) struct Records<'a> {
    rest: &'a str,
    line: u64,
    delimiter: u8,
}

const UNCLOSED: Fault = "a quote is opened and never closed";

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let line = self.line;
        let cells = self.cells();
        self.rest = self.rest.split_once('\n').map_or("", |(_, below)| below);
        self.line += 1;
        Some(Record { line, cells })
    }
}

impl<'a> Records<'a> {
    /// The delimiter is ASCII.
    pub(super) fn new(text: &'a str, delimiter: u8) -> Self {
        Self { rest: text, line: 1, delimiter }
    }

    fn cells(&mut self) -> Result<Vec<&'a str>, Fault> {
        let mut cells = Vec::new();
        loop {
            let cell = match self.quoted_cell()? {
                Some(cell) => cell,
                None => self.plain_cell(),
            };
            cells.push(value::trim(cell));
            match self.rest.strip_prefix(char::from(self.delimiter)) {
                Some(rest) => self.rest = rest,
                None => return Ok(cells),
            }
        }
    }

    fn plain_cell(&mut self) -> &'a str {
        let end = self.rest.bytes().position(|byte| self.ends_cell(byte));
        let (cell, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        cell
    }

    /// Takes the next cell if quotes enclose it. In `"Best" Shoes` they are only text.
    fn quoted_cell(&mut self) -> Result<Option<&'a str>, Fault> {
        let start = self.skip_padding(self.rest);
        let Some(body) = start.strip_prefix('"').or_else(|| start.strip_prefix("=\"")) else {
            return Ok(None);
        };
        let end = closing_quote(body).ok_or(UNCLOSED)?;
        let (cell, after) = (&body[..end], self.skip_padding(&body[end + 1..]));
        let encloses = after.bytes().next().is_none_or(|byte| self.ends_cell(byte));
        if cell.contains('\n') {
            if !encloses || self.holds_rows(cell) {
                return Err(UNCLOSED);
            }
            self.line += cell.matches('\n').count() as u64;
        } else if !encloses {
            return Ok(None);
        }
        self.rest = after;
        Ok(Some(cell))
    }

    /// Two stray quotes make a well-formed cell of the rows between them. The ids give it away.
    fn holds_rows(&self, cell: &str) -> bool {
        let delimiter = char::from(self.delimiter);
        let is_row = |line: &str| line.split(delimiter).any(|piece| value::id(piece).is_ok());
        cell.lines().filter(|line| line.contains(delimiter)).any(is_row)
    }

    fn skip_padding(&self, text: &'a str) -> &'a str {
        let delimiter = char::from(self.delimiter);
        text.trim_start_matches(|c| c != delimiter && matches!(c, ' ' | '\t' | '\u{a0}' | '\u{feff}'))
    }

    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n'
    }
}

pub(super) fn unescape(cell: &str) -> std::borrow::Cow<'_, str> {
    if cell.contains('"') { cell.replace("\"\"", "\"").into() } else { cell.into() }
}

fn closing_quote(body: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let at = from + body[from..].find('"')?;
        if !body[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}
