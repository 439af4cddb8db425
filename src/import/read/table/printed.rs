//! Recognises tables that sqlite3 or psql printed for reading, and that cannot be imported.

use super::layout::{Layout, SEARCH_ROWS, cell};
use crate::import::read::types::{EXPORT_AS_CSV, ReadError};
use crate::import::read::value;

/// Whether `row` holds the rest of an id or a token that was wrapped in the row `above`.
pub(super) fn is_continuation(layout: &Layout, above: &[&str], row: &[&str]) -> bool {
    let id_above = cell(above, layout.id);
    let id = cell(row, layout.id);
    let token_above = cell(above, layout.token);
    let token = cell(row, layout.token);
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
    continues_token || (row.len() < layout.width && value::id(id).is_err() && row.iter().any(has_semicolon))
}

/// Refuses sqlite3's `-box` output, and psql's with `linestyle=unicode`.
pub(super) fn refuse_box_drawing(preview: &str) -> Result<(), ReadError> {
    if preview.lines().take(3).any(|line| line.starts_with("┌─") || line.contains("─┼─")) {
        let kind = "a table drawn with lines, as `sqlite3 -box` prints it";
        return Err(ReadError::WrongFormat { kind, fix: EXPORT_AS_CSV });
    }
    Ok(())
}

/// The better error for a file whose columns were not found because only spaces separate them.
pub(super) fn aligned_columns_error(preview: &str) -> Option<ReadError> {
    let is_aligned = |line: &str| {
        let cells: Vec<_> = line.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect();
        cells.len() > 1 && !line.contains(['|', '\t']) && cells.iter().any(|cell| value::id(cell).is_ok())
    };
    let kind = "a table aligned with spaces, as `sqlite3 -column` prints it";
    let error = ReadError::WrongFormat { kind, fix: EXPORT_AS_CSV };
    preview.lines().take(SEARCH_ROWS).any(is_aligned).then_some(error)
}
