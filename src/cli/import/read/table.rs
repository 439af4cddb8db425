//! Reads CSV, TSV and the tables that psql and mysql print.

use std::cmp::Reverse;

use super::columns::{Name, Selection, Selector, describe};
use super::rows::Rows;
use super::split::{Record, Records, unescape};
use super::value::{self, Fault};
use super::{Parsed, ReadError};

const DELIMITERS: [u8; 4] = *b",;\t|";

/// How many records from the top are searched for the header.
const SEARCH_DEPTH: usize = 1000;

pub(super) fn read(text: &str, selection: &Selection) -> Result<Parsed, ReadError> {
    let Start { delimiter, line: start, mut layout } = find_start(text, selection)?;
    let description = describe(format_name(delimiter), &layout.id_label, layout.token_label.as_deref());
    let mut rows = Rows::default();
    for Record { line, cells } in records(text, delimiter) {
        let above_header = line < start && !by_number(selection);
        let cells = match cells {
            Ok(cells) => cells,
            Err(_) if above_header => continue,
            Err(fault) => {
                rows.add_bad(line, fault);
                continue;
            }
        };
        match value::id(&unescape(cell(&cells, layout.id))) {
            Ok(_) if above_header => rows.add_bad(line, "the row is above the header"),
            Ok(id) => rows.add(line, Ok(id), layout.token(&cells)),
            Err(_) if above_header || line == start || is_decoration(&cells, &layout) => {}
            Err(fault) if looks_like_data(&cells, &layout) => rows.add_bad(line, fault),
            // A title or a header, above the first row of a file whose columns are given by number.
            Err(_) if line < start => refuse_access_tokens(&cells, selection)?,
            Err(fault) => match repeated_header(&cells, &layout, selection)? {
                Some(next) => layout = next,
                None => rows.add_bad(line, fault),
            },
        }
    }
    Ok(rows.finish(description))
}

/// The header or, when the columns are given by number, the first good row.
struct Start {
    delimiter: u8,
    line: u64,
    layout: Layout,
}

/// Tries each delimiter. The one that shows the columns soonest wins, and then the one with most cells.
fn find_start(text: &str, selection: &Selection) -> Result<Start, ReadError> {
    let declared = declared_delimiter(text);
    let mut starts = Vec::new();
    let mut nearest_miss = None;
    for &delimiter in declared.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
        for Record { line, cells } in records(text, delimiter).take(SEARCH_DEPTH) {
            let Ok(cells) = cells else { continue };
            if by_number(selection) && value::id(&unescape(cell(&cells, selection.id.index()))).is_err() {
                continue;
            }
            match Layout::from_header(&cells, selection) {
                Ok(Some(layout)) => {
                    starts.push(Start { delimiter, line, layout });
                    break;
                }
                Ok(None) => {}
                Err(error) => {
                    if nearest_miss.as_ref().is_none_or(|(width, _)| cells.len() > *width) {
                        nearest_miss = Some((cells.len(), error));
                    }
                }
            }
        }
    }
    let best = starts.into_iter().min_by_key(|start| (start.line, Reverse(start.layout.width)));
    best.ok_or_else(|| nearest_miss.map_or_else(|| selection.id.missing(), |(_, error)| error))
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
    /// Gives nothing for a line with no id column, and an error for one that has only that.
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

    fn token(&self, cells: &[&str]) -> Result<Option<String>, Fault> {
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
        value::token(&unescape(token))
    }
}

/// The records that hold anything, less the frame around a `| boxed | table |`.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record<'_>> {
    let is_rule = |line: &str| line.contains("--") && line.starts_with(['+', '|']);
    let boxed = delimiter == b'|' && text.lines().take(SEARCH_DEPTH).any(is_rule);
    Records::new(text, delimiter).filter_map(move |mut record| {
        if let Ok(cells) = &mut record.cells {
            if cells.iter().all(|cell| cell.is_empty()) {
                return None;
            }
            if boxed && let ["", inner @ .., ""] = cells.as_slice() {
                *cells = inner.to_vec();
            }
        }
        Some(record)
    })
}

/// Excel's `sep=;` on the first line.
fn declared_delimiter(text: &str) -> Option<u8> {
    let first = text.trim_start().trim_start_matches('"').as_bytes();
    let (key, rest) = first.split_at_checked(4)?;
    let usable = |byte: &u8| (byte.is_ascii_punctuation() && *byte != b'"') || matches!(byte, b'\t' | b' ');
    rest.first().copied().filter(|byte| key.eq_ignore_ascii_case(b"sep=") && usable(byte))
}

/// A rule, a comment or a count of rows.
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

/// Tells a row with a bad id from a title or a header.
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

/// Exports often drop the empty cells at the end of a row.
fn cell<'a>(cells: &[&'a str], index: impl Into<Option<usize>>) -> &'a str {
    index.into().and_then(|index| cells.get(index)).copied().unwrap_or_default()
}

fn name(cell: &str) -> Name {
    Name::new(value::clean(&unescape(cell)).to_owned())
}

fn format_name(delimiter: u8) -> &'static str {
    match delimiter {
        b'\t' => "TSV",
        b';' => "CSV with semicolons",
        b'|' => "a table with pipes",
        _ => "CSV",
    }
}
