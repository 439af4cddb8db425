//! Reads CSV, TSV and the tables that psql and mysql print.

mod layout;
mod printed;
mod rows;

use std::io::BufRead;

use self::layout::{Layout, Start, by_number, cell, find_start, name};
use self::printed::{aligned_columns_error, is_continuation, refuse_box_drawing};
use self::rows::{Row, Rows};
use super::columns::{Selection, Selector, describe};
use super::types::{ReadError, Record, Sink, Summary};
use super::value;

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
    let mut rows = Rows::new(text, dialect.delimiter);
    let mut row_above = None;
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
        // Only printed tables are wrapped, and their delimiter is the pipe.
        if dialect.delimiter == b'|' && line >= start {
            let above = row_above.as_ref().and_then(|above| dialect.cells(above));
            if above.is_some_and(|above| is_continuation(&layout, &above, &cells)) {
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

/// The new layout, if the row is a header.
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

/// Fails if this header shows that the numbered token column holds access tokens.
fn refuse_access_tokens(header: &[&str], selection: &Selection) -> Result<(), ReadError> {
    let names: Vec<_> = header.iter().map(|cell| name(cell)).collect();
    selection.find_token(&names, None).map(drop)
}
