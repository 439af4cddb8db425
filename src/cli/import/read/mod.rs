//! Reads instance ids and refresh tokens out of whatever a database or a spreadsheet exported.
//!
//! Pure parsing, which uses only `text`. `table` and `json` find the records, `columns` picks their
//! two fields, `value` judges those, and `rows` gathers the result. Any cell may be a token, so
//! messages are made of fixed words, positions and recognised column names only.

mod columns;
mod json;
mod rows;
mod split;
mod table;
#[cfg(test)]
mod tests;
mod value;

use std::fmt;

use uuid::Uuid;

use self::columns::{Field, Selection};

/// `--id-column` and `--token-column`: a name, a dotted path into JSON, or a number counted from 1.
/// The token column may also be `none`.
#[derive(Debug, Default)]
pub(crate) struct Columns {
    pub id: Option<String>,
    pub token: Option<String>,
}

/// What a file holds. Each list is in the order of the file.
pub(crate) struct Parsed {
    /// One for each instance id.
    pub rows: Vec<Row>,
    /// Records written by `wixgate export`, each as its line and its unexamined JSON.
    pub native: Vec<(u64, String)>,
    pub bad: Vec<BadRow>,
    /// How many rows were dropped because another says the same.
    pub repeated: usize,
    /// How the file was understood, for the user to check.
    pub description: String,
}

pub(crate) struct Row {
    pub line: u64,
    pub id: Uuid,
    pub refresh_token: Option<String>,
}

#[derive(Debug)]
pub(crate) struct BadRow {
    pub line: u64,
    pub reason: String,
}

/// Why the file as a whole cannot be read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the file is empty; check that the export succeeded")]
    Empty,
    #[error("this is {kind}, not CSV or JSON; {fix}")]
    NotText { kind: &'static str, fix: &'static str },
    #[error("line {line}, column {column}: {problem}")]
    Json { problem: &'static str, line: usize, column: usize },
    #[error("the JSON has separate lists of installations at lines {0} and {1}; put each in its own file")]
    SeveralLists(u64, u64),
    #[error(
        "found no instance id column; give its name, its dotted path in JSON or its number with \
         --id-column (a file with no header needs numbers for both --id-column and --token-column)"
    )]
    NoIdColumn,
    #[error(
        "found no refresh token column; give its name, its dotted path in JSON or its number with \
         --token-column, or import the ids alone with --token-column none"
    )]
    NoTokenColumn,
    #[error("found no {} in the column that {} names; check it against the file", .0.noun(), .0.flag())]
    NoSuchColumn(Field),
    #[error("{first} and {second} could each be the {}; choose one with {}", .field.noun(), .field.flag())]
    Ambiguous { field: Field, first: String, second: String },
    #[error("--token-column names a column of access tokens; name the refresh tokens, or give none")]
    AccessTokenColumn,
    #[error("ids and tokens cannot share a column; check --id-column and --token-column")]
    SameColumn,
    #[error("{} takes a column's name, or its number counted from 1", .0.flag())]
    BadFlag(Field),
}

/// Reads a whole file.
pub(crate) fn read(bytes: &[u8], columns: &Columns) -> Result<Parsed, ReadError> {
    let selection = Selection::new(columns)?;
    refuse_binary(bytes)?;
    let text = crate::config::text::decode_lossy(bytes);
    // DOS tools end a file with Ctrl-Z.
    let text = unfence(text.trim_end_matches('\u{1a}'));
    if text.trim().is_empty() {
        Err(ReadError::Empty)
    } else if json::is_json(text) {
        json::read(text, &selection)
    } else {
        table::read(text, &selection)
    }
}

/// Drops the Markdown fence around text copied from a chat. Its line break stays, so lines keep their numbers.
fn unfence(text: &str) -> &str {
    let inside = text.strip_prefix("```").and_then(|rest| rest.trim_end().strip_suffix("```"));
    inside.and_then(|inside| inside.find('\n').map(|end| &inside[end..])).unwrap_or(text)
}

fn refuse_binary(bytes: &[u8]) -> Result<(), ReadError> {
    const UNPACK: &str = "unpack it first";
    const EXPORT: &str = "export the table as CSV with a header";
    const SIGNATURES: [(&[u8], &str, &str); 7] = [
        (b"PK\x03\x04", "an xlsx workbook or a zip archive", "save the sheet as CSV, or unpack the archive"),
        (b"\xD0\xCF\x11\xE0", "an xls workbook", "save the sheet as CSV"),
        (b"\x1F\x8B", "a gzip file", UNPACK),
        (b"\x28\xB5\x2F\xFD", "a zstd file", UNPACK),
        (b"\xFD7zXZ\0", "an xz file", UNPACK),
        (b"SQLite format 3\0", "an SQLite database", EXPORT),
        (b"PGDMP", "a PostgreSQL dump", EXPORT),
    ];
    match SIGNATURES.into_iter().find(|(signature, ..)| bytes.starts_with(signature)) {
        Some((_, kind, fix)) => Err(ReadError::NotText { kind, fix }),
        None => Ok(()),
    }
}

impl fmt::Debug for Parsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Parsed").field("rows", &self.rows).field("bad", &self.bad).finish_non_exhaustive()
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Row").field("line", &self.line).field("id", &self.id).finish_non_exhaustive()
    }
}
