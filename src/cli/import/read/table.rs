//! Reads CSV, TSV and the tables that psql and mysql print.

use std::cmp::Reverse;
use std::io::{self, BufRead};

use super::columns::{MAX_COLUMNS, Name, Selection, Selector, describe};
use super::delimited::{Row, Rows};
use super::types::{EXPORT_AS_CSV, ReadError, Reason, Record, Sink, Summary};
use super::value;

const DELIMITERS: [u8; 4] = *b",;\t|";

/// How many rows from the top are searched for the header.
const SEARCH_ROWS: usize = 1000;

/// `preview` is the start of `text`.
pub(super) fn read(
    text: impl BufRead,
    preview: &str,
    selection: &Selection,
    sink: Sink<'_>,
) -> Result<Summary, ReadError> {
    refuse_box_drawing(preview)?;
    let Start { dialect, line: start, mut layout } =
        find_start(preview, selection).map_err(|error| aligned_columns_error(preview).unwrap_or(error))?;
    let description = describe(dialect.name(), &layout.id_label, layout.token_label.as_deref());
    let (mut rows, mut row_above) = (Rows::new(text, dialect.delimiter), None);
    while let Some(Row { line, cells }) = rows.next_row()? {
        let above_header = line < start && !by_number(selection);
        let record = match cells {
            Ok(record) => record,
            Err(_) if above_header => continue,
            Err(reason) => {
                sink(line, Record::Bad(reason))?;
                continue;
            }
        };
        let Some(cells) = dialect.cells(&record) else { continue };
        if dialect.delimiter == b'|' && line >= start {
            if row_above
                .is_some_and(|above| layout.continues(&dialect.cells(&above).unwrap_or_default(), &cells))
            {
                return Err(ReadError::Wrapped(line));
            }
            row_above = Some(record.clone());
        }
        match value::id(cell(&cells, layout.id)) {
            Ok(_) if above_header => sink(line, Record::Bad("the row is above the header"))?,
            Ok(id) => sink(line, Record::new(Ok(id), layout.token(&cells)))?,
            Err(_) if above_header || line == start || is_decoration(&cells, &layout) => {}
            Err(reason) if looks_like_data(&cells, &layout) => sink(line, Record::Bad(reason))?,
            // A title or a header, above the first row of a file whose columns are given by number.
            Err(_) if line < start => refuse_access_tokens(&cells, selection)?,
            Err(reason) => match repeated_header(&cells, &layout, selection)? {
                Some(next) => layout = next,
                None => sink(line, Record::Bad(reason))?,
            },
        }
    }
    Ok(Summary { description, warnings: Vec::new() })
}

/// The header or, when the columns are given by number, the first good row.
struct Start {
    dialect: Dialect,
    line: u64,
    layout: Layout,
}

/// Tries each delimiter. The one that finds the columns on the earliest line wins, and among those
/// the one that gives the most cells. If none finds them, the error is that of the widest row.
fn find_start(preview: &str, selection: &Selection) -> Result<Start, ReadError> {
    let mut starts = Vec::new();
    let (mut widest, mut error) = (0, selection.id.missing());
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
struct Dialect {
    delimiter: u8,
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
        let (mut rows, mut found) = (Rows::new(preview.as_bytes(), self.delimiter), Vec::new());
        while let Some(row) = rows.next_row()?.filter(|_| found.len() < SEARCH_ROWS) {
            found.extend(
                row.cells.ok().filter(|record| self.cells(record).is_some()).map(|record| (row.line, record)),
            );
        }
        Ok(found)
    }

    /// The row's trimmed cells without the frame, or `None` if all are empty.
    fn cells(self, record: &csv::StringRecord) -> Option<Vec<&str>> {
        let cells: Vec<_> = record.iter().take(MAX_COLUMNS).map(value::trim).collect();
        match cells.as_slice() {
            all if all.iter().all(|cell| cell.is_empty()) => None,
            ["", inner @ .., ""] if self.has_frame => Some(inner.to_vec()),
            _ => Some(cells),
        }
    }

    fn name(self) -> &'static str {
        match self.delimiter {
            b'\t' => "TSV",
            b';' => "CSV with semicolons",
            b'|' => "a table with pipes",
            _ => "CSV",
        }
    }
}

/// Where the two fields are in a row.
struct Layout {
    id: usize,
    token: Option<usize>,
    width: usize,
    id_label: String,
    token_label: Option<String>,
}

impl Layout {
    /// Returns `None` if the row has no id column, and an error if it has that but no token column.
    fn from_header(cells: &[&str], selection: &Selection) -> Result<Option<Self>, ReadError> {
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

    fn token(&self, cells: &[&str]) -> Result<Option<String>, Reason> {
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

    /// Whether `row` holds the rest of an id or a token that was wrapped in the row `above`.
    fn continues(&self, above: &[&str], row: &[&str]) -> bool {
        let (id_above, id) = (cell(above, self.id), cell(row, self.id));
        let (token_above, token) = (cell(above, self.token), cell(row, self.token));
        if value::id(id_above).is_err() {
            // psql marks both sides of a break with a dot, and sqlite3 marks neither.
            let marked = id_above.ends_with('.') && id.starts_with('.');
            return marked || (!id_above.is_empty() && value::id(&format!("{id_above}{id}")).is_ok());
        }
        // A row that merely lacks its id has a token of its own, which starts like the one above.
        let starts_alike = token.get(..6).is_some_and(|start| token_above.starts_with(start));
        let continues_token = id.is_empty() && !token.is_empty() && !token_above.is_empty() && !starts_alike;
        // psql's old-ascii style puts a semicolon in place of the pipe before a continued value.
        let has_semicolon = |cell: &&str| cell.starts_with("; ") || cell.contains(" ; ");
        continues_token || (row.len() < self.width && value::id(id).is_err() && row.iter().any(has_semicolon))
    }
}

/// sqlite3's `-box` output, and psql's with `linestyle=unicode`.
fn refuse_box_drawing(preview: &str) -> Result<(), ReadError> {
    if preview.lines().take(3).any(|line| line.starts_with("┌─") || line.contains("─┼─")) {
        let kind = "a table drawn with lines, as `sqlite3 -box` prints it";
        return Err(ReadError::WrongFormat { kind, fix: EXPORT_AS_CSV });
    }
    Ok(())
}

/// The better error for a file whose columns were not found because only spaces separate them.
fn aligned_columns_error(preview: &str) -> Option<ReadError> {
    let is_aligned = |line: &str| {
        let cells: Vec<_> = line.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect();
        cells.len() > 1 && !line.contains(['|', '\t']) && cells.iter().any(|cell| value::id(cell).is_ok())
    };
    let kind = "a table aligned with spaces, as `sqlite3 -column` prints it";
    let error = ReadError::WrongFormat { kind, fix: EXPORT_AS_CSV };
    preview.lines().take(SEARCH_ROWS).any(is_aligned).then_some(error)
}

/// Excel's `sep=;` on the first line.
fn declared_delimiter(text: &str) -> Option<u8> {
    let first = text.trim_start().trim_start_matches('"').as_bytes();
    let (key, rest) = first.split_at_checked(4)?;
    let usable = |byte: &u8| (byte.is_ascii_punctuation() && *byte != b'"') || matches!(byte, b'\t' | b' ');
    rest.first().copied().filter(|byte| key.eq_ignore_ascii_case(b"sep=") && usable(byte))
}

/// Whether the row is a horizontal rule, a comment, or a footer such as "(2 rows)".
fn is_decoration(cells: &[&str], layout: &Layout) -> bool {
    let first = cell(cells, 0);
    let alone = cells.iter().skip(1).all(|cell| cell.is_empty());
    let is_rule = cells.iter().all(|cell| cell.bytes().all(|byte| b"-+=: ".contains(&byte)));
    // Elsewhere than in the id column, `#12` may be a row's own number.
    let is_comment = first.starts_with('#') && (alone || layout.id == 0 || first.starts_with("# "));
    let mut words = first.trim_matches(['(', ')']).split_whitespace();
    let is_count = alone
        && words.next().is_some_and(|word| word.parse::<u64>().is_ok())
        && matches!(words.next(), Some("row" | "rows"));
    is_rule || is_comment || is_count
}

/// Whether a row without a valid id is damaged data, rather than a title or a header.
fn looks_like_data(cells: &[&str], layout: &Layout) -> bool {
    let id = cell(cells, layout.id);
    let id_characters = id.bytes().filter(|byte| byte.is_ascii_hexdigit() || *byte == b'-').count();
    let has_token = !cell(cells, layout.token).is_empty();
    let has_digit = |cell: &str| cell.contains(|c: char| c.is_ascii_digit());
    let is_secret = |cell: &str| value::is_token_like(cell) && has_digit(cell);
    (has_digit(id) && id_characters * 4 > id.len() * 3)
        || (has_token && (value::is_null(id) || cells.iter().any(|cell| is_secret(cell))))
        || cells.iter().any(|cell| value::id(cell).is_ok())
}

/// Joined exports repeat the header, and not always with its columns in the same order.
fn repeated_header(
    cells: &[&str],
    layout: &Layout,
    selection: &Selection,
) -> Result<Option<Layout>, ReadError> {
    let names_the_id = || matches!(Selector::USUAL_ID.find(&[name(cell(cells, layout.id))]), Ok(Some(_)));
    if selection.id.index().is_some() && !names_the_id() {
        return Ok(None);
    }
    Layout::from_header(cells, selection)
}

fn refuse_access_tokens(header: &[&str], selection: &Selection) -> Result<(), ReadError> {
    let names: Vec<_> = header.iter().map(|cell| name(cell)).collect();
    selection.find_token(&names, None).map(drop)
}

/// Whether the flags alone place the columns, so that the file needs no header.
fn by_number(selection: &Selection) -> bool {
    selection.id.index().is_some() && selection.token.as_ref().is_none_or(|token| token.index().is_some())
}

/// A missing cell reads as empty, because exports often drop the empty cells at the end of a row.
fn cell<'a>(cells: &[&'a str], index: impl Into<Option<usize>>) -> &'a str {
    index.into().and_then(|index| cells.get(index)).copied().unwrap_or_default()
}

fn name(cell: &str) -> Name {
    Name::new(value::clean(cell).to_owned())
}
