//! Works out a table's delimiter, its header, and which cells hold the id and the token.

use std::cmp::Reverse;
use std::io;

use super::rows::Rows;
use crate::import::read::columns::{MAX_COLUMNS, Name, Selection};
use crate::import::read::types::{ReadError, Reason};
use crate::import::read::value;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// How many rows from the top are searched for the header.
pub(super) const SEARCH_ROWS: usize = 1000;

/// The header or, when the columns are given by number, the first good row.
pub(super) struct Start {
    pub(super) dialect: Dialect,
    pub(super) line: u64,
    pub(super) layout: Layout,
}

/// Tries each delimiter. The one that finds the columns on the earliest line wins, and among those
/// the one that gives the most cells. If none finds them, the error is that of the widest row.
pub(super) fn find_start(preview: &str, selection: &Selection) -> Result<Start, ReadError> {
    let mut starts = Vec::new();
    let mut widest = 0;
    let mut error = selection.id.missing();
    for dialect in Dialect::candidates(preview) {
        for (line, record) in dialect.first_rows(preview)? {
            let Some(cells) = dialect.cells(&record) else { continue };
            if by_number(selection) && value::id(cell(&cells, selection.id.index())).is_err() {
                continue;
            }
            match Layout::from_header(&cells, selection) {
                Ok(Some(layout)) => {
                    starts.push(Start { dialect, line, layout });
                    break;
                }
                Err(found) if cells.len() > widest => (widest, error) = (cells.len(), found),
                _ => {}
            }
        }
    }
    starts.into_iter().min_by_key(|start| (start.line, Reverse(start.layout.width))).ok_or(error)
}

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    /// Whether rows also start and end with the delimiter, as in `| a | b |`.
    has_frame: bool,
}

impl Dialect {
    fn candidates(preview: &str) -> impl Iterator<Item = Self> {
        let is_rule = |line: &str| line.contains("--") && line.starts_with(['+', '|']);
        let has_rule = preview.lines().take(SEARCH_ROWS).any(is_rule);
        let delimiters = declared_delimiter(preview).map_or(DELIMITERS.to_vec(), |declared| vec![declared]);
        delimiters
            .into_iter()
            .map(move |delimiter| Self { delimiter, has_frame: has_rule && delimiter == b'|' })
    }

    /// The rows to search for the header, each with its line.
    fn first_rows(self, preview: &str) -> io::Result<Vec<(u64, csv::StringRecord)>> {
        let mut rows = Rows::new(preview.as_bytes(), self.delimiter);
        let mut found = Vec::new();
        while let Some(row) = rows.next_row()?.filter(|_| found.len() < SEARCH_ROWS) {
            found.extend(
                row.cells.ok().filter(|record| self.cells(record).is_some()).map(|record| (row.line, record)),
            );
        }
        Ok(found)
    }

    /// The row's trimmed cells without the frame, or `None` if all are empty.
    pub(super) fn cells(self, record: &csv::StringRecord) -> Option<Vec<&str>> {
        let cells: Vec<_> = record.iter().take(MAX_COLUMNS).map(value::trim).collect();
        match cells.as_slice() {
            all if all.iter().all(|cell| cell.is_empty()) => None,
            ["", inner @ .., ""] if self.has_frame => Some(inner.to_vec()),
            _ => Some(cells),
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self.delimiter {
            b'\t' => "TSV",
            b';' => "CSV with semicolons",
            b'|' => "a table with pipes",
            _ => "CSV",
        }
    }
}

/// Where the two fields are in a row.
pub(super) struct Layout {
    pub(super) id: usize,
    pub(super) token: Option<usize>,
    pub(super) width: usize,
    pub(super) id_label: String,
    pub(super) token_label: Option<String>,
}

impl Layout {
    /// Returns `None` if the row has no id column, and an error if it has that but no token column.
    pub(super) fn from_header(cells: &[&str], selection: &Selection) -> Result<Option<Self>, ReadError> {
        let names: Vec<_> = cells.iter().map(|cell| name(cell)).collect();
        let Some(id) = selection.id.find(&names)?.filter(|&id| id < names.len()) else { return Ok(None) };
        let (token, token_label) = match (&selection.token, selection.find_token(&names, Some(id))?) {
            (None, _) => (None, None),
            (Some(selector), Some(index)) if index < names.len() => {
                (Some(index), Some(selector.label(&names, index)))
            }
            (Some(selector), _) => return Err(selector.missing()),
        };
        let id_label = selection.id.label(&names, id);
        Ok(Some(Self { id, token, width: cells.len(), id_label, token_label }))
    }

    pub(super) fn token(&self, cells: &[&str]) -> Result<Option<String>, Reason> {
        let Some(index) = self.token else { return Ok(None) };
        let token = cell(cells, index);
        // An unquoted delimiter between the id and the token pushes the token to the right.
        let surplus = cells.len().saturating_sub(self.width);
        if surplus > 0 && index > self.id + 1 {
            let rival = cells.iter().skip(index + 1).take(surplus).any(|cell| value::is_token_like(cell));
            if rival || !(value::is_token_like(token) || value::is_null(token)) {
                return Err(
                    "the row has too many cells to tell which is the token; quote any delimiter in them",
                );
            }
        }
        value::token(token)
    }
}

/// Excel's `sep=;` on the first line.
fn declared_delimiter(text: &str) -> Option<u8> {
    let first = text.trim_start().trim_start_matches('"').as_bytes();
    let (key, rest) = first.split_at_checked(4)?;
    let usable = |byte: &u8| (byte.is_ascii_punctuation() && *byte != b'"') || matches!(byte, b'\t' | b' ');
    rest.first().copied().filter(|byte| key.eq_ignore_ascii_case(b"sep=") && usable(byte))
}

/// Whether the flags alone place the columns, so that the file needs no header.
pub(super) fn by_number(selection: &Selection) -> bool {
    selection.id.index().is_some() && selection.token.as_ref().is_none_or(|token| token.index().is_some())
}

/// A missing cell reads as empty, because exports often drop the empty cells at the end of a row.
pub(super) fn cell<'a>(cells: &[&'a str], index: impl Into<Option<usize>>) -> &'a str {
    index.into().and_then(|index| cells.get(index)).copied().unwrap_or_default()
}

pub(super) fn name(cell: &str) -> Name {
    Name::new(value::clean(cell).to_owned())
}
