//! Finds instance ids and refresh tokens in whatever a database or a spreadsheet exported.
//!
//! The file is read once, as a stream. Its start decides the format. `table` or `json` then finds
//! the records, `columns` picks their two fields, and `value` checks those. Any cell may hold a
//! token, so messages contain only fixed words, positions and recognised column names.

mod columns;
mod json;
mod table;
mod types;
pub(super) mod value;

use std::io::{BufRead, Read};

use self::columns::Selection;
pub(crate) use self::types::{Columns, ReadError, Record, Sink, Summary};
use crate::config::text::LossyReader;

/// How much of the text is examined to find the format and the header.
const PREVIEW_BYTES: usize = 1024 * 1024;

/// Reads a whole file, and gives each record to `sink`.
pub(crate) fn read(mut input: impl Read, columns: &Columns, sink: Sink<'_>) -> Result<Summary, ReadError> {
    let selection = Selection::new(columns)?;
    let mut signature = Vec::new();
    input.by_ref().take(16).read_to_end(&mut signature)?;
    refuse_binary(&signature)?;

    let mut text = LossyReader::new(signature.chain(input))?;
    let mut preview = Vec::new();
    text.by_ref().take(PREVIEW_BYTES as u64).read_to_end(&mut preview)?;
    // The limit may have cut a character in two, so its remaining bytes are taken as well.
    while let Some(&byte @ 0x80..0xC0) = text.fill_buf()?.first() {
        preview.push(byte);
        text.consume(1);
    }
    let is_whole_file = text.fill_buf()?.is_empty();
    let preview = String::from_utf8_lossy(&preview);
    let preview = if is_whole_file { without_markdown_fence(&preview) } else { &preview };

    let text = preview.as_bytes().chain(text);
    if is_whole_file && value::trim(preview).is_empty() {
        Err(ReadError::Empty)
    } else if let Some(framing) = json::detect(preview, is_whole_file) {
        json::read(text, framing, &selection, sink)
    } else {
        table::read(text, preview, &selection, sink)
    }
}

/// Drops the ``` lines around text copied from a chat. The other lines keep their numbers.
fn without_markdown_fence(text: &str) -> &str {
    let inside = text.strip_prefix("```").and_then(|rest| value::trim(rest).strip_suffix("```"));
    match (inside, text.find('\n'), text.rfind("```")) {
        (Some(_), Some(start), Some(end)) if start < end => &text[start..end],
        _ => text,
    }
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
        Some((_, kind, fix)) => Err(ReadError::WrongFormat { kind, fix }),
        None => Ok(()),
    }
}
