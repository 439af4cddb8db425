//! What the reader is told, and what it reports.

use std::io;

use uuid::Uuid;

/// `--id-column` and `--token-column`: a name, a dotted path into JSON, or a number counted from 1.
/// The token column may also be `none`.
#[derive(Debug, Default)]
pub(crate) struct Columns {
    pub id: Option<String>,
    pub token: Option<String>,
}

impl Columns {
    pub(crate) fn ids_only(&self) -> bool {
        self.token.as_ref().is_some_and(|flag| flag.trim().eq_ignore_ascii_case("none"))
    }
}

/// Receives each record, with the number of the line on which it starts.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(u64, Record<'_>) -> io::Result<()>;

/// Why a row is bad. It is fixed text, so it cannot quote a token.
pub(crate) type Reason = &'static str;

pub(crate) enum Record<'a> {
    /// An instance id, and its refresh token if it has one.
    Row(Uuid, Option<String>),
    /// A line that `wixgate export` wrote, as unchecked JSON.
    Exported(&'a str),
    Bad(Reason),
}

impl Record<'_> {
    pub(super) fn new(id: Result<Uuid, Reason>, token: Result<Option<String>, Reason>) -> Self {
        match (id, token) {
            (Ok(id), Ok(token)) => Self::Row(id, token),
            (Err(reason), _) | (_, Err(reason)) => Self::Bad(reason),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Summary {
    /// How the file was understood, for the user to check.
    pub description: String,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Id,
    Token,
}

impl Field {
    fn flag(self) -> &'static str {
        match self {
            Self::Id => "--id-column",
            Self::Token => "--token-column",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Id => "instance id",
            Self::Token => "refresh token",
        }
    }
}

pub(super) const EXPORT_AS_CSV: &str = "export it as CSV, with `sqlite3 -csv -header` or `psql --csv`";

/// Why the file as a whole cannot be read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the file is empty; check that the export succeeded")]
    Empty,
    #[error("this is {kind}, not CSV or JSON; {fix}")]
    WrongFormat { kind: &'static str, fix: &'static str },
    #[error("line {0} continues the row above it, so this table's values are wrapped; {EXPORT_AS_CSV}")]
    Wrapped(u64),
    #[error("line {line}, column {column}: {problem}")]
    Json { problem: &'static str, line: u64, column: u64 },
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
