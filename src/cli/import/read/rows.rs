//! Gathers the rows of a file, and settles instance ids that occur more than once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use uuid::Uuid;

use super::value::Fault;
use super::{BadRow, Parsed, Row};

#[derive(Default)]
pub(super) struct Rows {
    rows: Vec<Row>,
    index_of: HashMap<Uuid, usize>,
    repeats: HashMap<Uuid, Repeats>,
    native: Vec<(u64, String)>,
    bad: Vec<BadRow>,
}

/// The later rows of one id.
#[derive(Default)]
struct Repeats {
    lines: Vec<u64>,
    /// The first two lines whose tokens differ.
    conflict: Option<(u64, u64)>,
}

impl Rows {
    pub(super) fn add(&mut self, line: u64, id: Result<Uuid, Fault>, token: Result<Option<String>, Fault>) {
        match (id, token) {
            (Ok(id), Ok(refresh_token)) => self.add_good(Row { line, id, refresh_token }),
            (Err(fault), _) | (_, Err(fault)) => self.add_bad(line, fault),
        }
    }

    pub(super) fn add_bad(&mut self, line: u64, fault: Fault) {
        self.bad.push(BadRow { line, reason: fault.to_owned() });
    }

    pub(super) fn add_native(&mut self, line: u64, json: &str) {
        self.native.push((line, json.to_owned()));
    }

    pub(super) fn finish(self, description: String) -> Parsed {
        let Self { mut rows, repeats, native, mut bad, .. } = self;
        let mut repeated = 0;
        rows.retain(|row| match repeats.get(&row.id) {
            None => true,
            Some(Repeats { lines, conflict: None }) => {
                repeated += lines.len();
                true
            }
            Some(Repeats { lines, conflict: Some((one, other)) }) => {
                let reason =
                    format!("lines {one} and {other} give this instance id different refresh tokens");
                let lines = lines.iter().chain([&row.line]);
                bad.extend(lines.map(|&line| BadRow { line, reason: reason.clone() }));
                false
            }
        });
        rows.sort_by_key(|row| row.line);
        bad.sort_by_key(|row| row.line);
        Parsed { rows, native, bad, repeated, description }
    }

    fn add_good(&mut self, mut row: Row) {
        let kept = match self.index_of.entry(row.id) {
            Entry::Occupied(entry) => &mut self.rows[*entry.get()],
            Entry::Vacant(entry) => {
                entry.insert(self.rows.len());
                return self.rows.push(row);
            }
        };
        let repeats = self.repeats.entry(row.id).or_default();
        match (&kept.refresh_token, &row.refresh_token) {
            (None, Some(_)) => std::mem::swap(kept, &mut row),
            (Some(one), Some(other)) if one != other => {
                repeats.conflict.get_or_insert((kept.line, row.line));
            }
            _ => {}
        }
        repeats.lines.push(row.line);
    }
}
