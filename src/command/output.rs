//! Printing. `println!` panics when its reader has gone, and these do not.

use std::fmt;
use std::io::{self, Write};

use serde_json::Value;

use super::{Failure, Outcome};

/// A line of the result.
macro_rules! say {
    ($($format:tt)*) => { $crate::command::output::to_stdout(format_args!($($format)*)) };
}

/// A line of progress, warning or error.
macro_rules! note {
    ($($format:tt)*) => { $crate::command::output::to_stderr(format_args!($($format)*)) };
}

pub(crate) fn to_stdout(line: fmt::Arguments<'_>) -> Outcome {
    writeln!(io::stdout(), "{line}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::ReaderLeft,
        _ => Failure::Failed(format!("cannot write to standard output: {error}")),
    })
}

pub(crate) fn to_stderr(line: fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Prints rows in columns, each as wide as its widest cell. The first `unprinted` only set widths.
pub(crate) fn table(rows: &[Vec<String>], unprinted: usize) -> Outcome {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    rows.iter().skip(unprinted).try_for_each(|row| {
        // Not `format!("{cell:width$}")`, which panics at a width above 65535.
        let pad = |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width - cell.chars().count());
        let cells: Vec<String> = row.iter().zip(&widths).map(pad).collect();
        say!("{}", cells.join("  ").trim_end())
    })
}

/// A JSON value as a person would write it, with nothing that could steer a terminal.
pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::String(text) => text.replace(steers_terminal, " "),
        other => json_text(other),
    }
}

/// JSON in which every character that could steer a terminal is escaped. JSON itself asks that only of ASCII's.
pub(crate) fn json_text(value: &Value) -> String {
    let mut text = String::new();
    for c in value.to_string().chars() {
        if steers_terminal(c) { text += &format!("\\u{:04x}", u32::from(c)) } else { text.push(c) }
    }
    text
}

/// Control characters, Unicode's line breaks, and the marks that reorder the text after them.
fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// "1 row", "2 rows".
pub(crate) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A JSON string is a TOML string too.
pub(crate) fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}
