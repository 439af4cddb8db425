//! Finds the records in JSON, and their two fields.
//!
//! A document is a record, a list of records, or an object that wraps such a list. Values stay
//! slices of the text until they are needed, because a slice's position gives its line.

mod fields;
mod syntax;

use std::io::BufRead;

use serde_json::value::RawValue;

use self::fields::{Fields, MAX_DEPTH, text_of, token_of};
pub(super) use self::syntax::detect;
use self::syntax::{Framing, Piece, SAMPLE, first_entries, for_each_entry, is_array, is_object};
use super::columns::{MAX_COLUMNS, Name, Selection, describe};
use super::types::{ReadError, Record, Sink, Summary};
use super::value;

pub(super) fn read(
    text: impl BufRead,
    framing: Framing,
    selection: &Selection,
    sink: Sink<'_>,
) -> Result<Summary, ReadError> {
    let mut findings = Findings::default();
    let format = syntax::split(text, framing, |line, piece| match piece {
        Piece::Invalid(reason) => Ok(sink(line, Record::Bad(reason))?),
        Piece::Item(value) | Piece::Document(value) => {
            let mut reader =
                PieceReader { selection, sink, findings: &mut findings, rest: value.get(), line };
            if matches!(piece, Piece::Item(_)) {
                reader.read_item(value)
            } else {
                reader.read_document(value)
            }
        }
    })?;
    findings.summarise(format, selection)
}

/// What the records so far have shown of the file as a whole.
#[derive(Default)]
struct Findings {
    /// Whether there was a record that `wixgate export` did not write.
    has_rows: bool,
    id_label: Option<String>,
    token_label: Option<String>,
    /// How many records have no token field at all, and the line of the first.
    without_token_field: Option<(u64, u64)>,
    /// The field with which the latest wrapped list points to another page.
    next_page_field: Option<&'static str>,
}

impl Findings {
    fn summarise(self, format: &str, selection: &Selection) -> Result<Summary, ReadError> {
        let mut warnings = Vec::from_iter(self.next_page_field.map(|field| {
            format!("this looks like one page of a longer export, because it has {field}; import the other pages too")
        }));
        if !self.has_rows {
            return Ok(Summary { description: format.to_owned(), warnings });
        }
        // One record may lack a field. If all lack it, it has a name that was not recognised.
        let id_label = self.id_label.ok_or_else(|| selection.id.missing())?;
        if let Some(selector) = &selection.token {
            let label = self.token_label.as_ref().ok_or_else(|| selector.missing())?;
            warnings.extend(self.without_token_field.map(|(count, line)| {
                format!(
                    "the token field ({label}) is missing from {count} of the records, first on line {line}; \
                     if they name it differently, import the file again with that name in --token-column"
                )
            }));
        }
        Ok(Summary { description: describe(format, &id_label, self.token_label.as_deref()), warnings })
    }
}

/// An array or an object whose entries are records.
#[derive(Clone, Copy)]
struct List<'a> {
    container: &'a RawValue,
    keys_are_ids: bool,
}

/// Reads one piece of the file.
struct PieceReader<'a> {
    selection: &'a Selection,
    sink: Sink<'a>,
    findings: &'a mut Findings,
    /// The piece's text from the last value whose line was asked for, and that line.
    rest: &'a str,
    line: u64,
}

impl PieceReader<'_> {
    fn read_document(&mut self, document: &RawValue) -> Result<(), ReadError> {
        if is_array(document) {
            return self.read_list(List { container: document, keys_are_ids: false });
        }
        let fields = Fields::of(document);
        if self.is_record(&fields) {
            return self.read_record(document, &fields, None);
        }
        self.findings.next_page_field = fields.next_page_field();
        match self.find_lists(document, 0)[..] {
            [list] => self.read_list(list),
            [one, other, ..] => {
                Err(ReadError::SeveralLists(self.line_of(one.container), self.line_of(other.container)))
            }
            [] if wraps_empty_list(document) => Ok(()),
            [] => self.read_record(document, &fields, None),
        }
    }

    /// Searches a wrapper for lists of records. A list of access tokens is passed over.
    fn find_lists<'v>(&self, container: &'v RawValue, depth: usize) -> Vec<List<'v>> {
        let entries = first_entries(container, MAX_COLUMNS);
        let sample = || entries.iter().take(SAMPLE);
        let keys_are_ids = sample().any(|(key, _)| value::id(key).is_ok());
        let holds_records = (is_array(container) || sample().all(|(_, item)| is_object(item)))
            && sample().any(|(_, item)| is_object(item) && self.is_record(&Fields::of(item)));
        if keys_are_ids || holds_records {
            return vec![List { container, keys_are_ids }];
        }
        if is_array(container) || depth == MAX_DEPTH {
            return Vec::new();
        }
        let members = entries.into_iter().filter(|(key, _)| !Name::new(key.clone()).is_access_token());
        members.flat_map(|(_, member)| self.find_lists(member, depth + 1)).collect()
    }

    fn is_record(&self, fields: &Fields<'_>) -> bool {
        let mut selectors = [&self.selection.id].into_iter().chain(&self.selection.token);
        fields.get("wixgate").is_some() || selectors.any(|it| !matches!(it.find(&fields.names), Ok(None)))
    }

    fn read_list(&mut self, list: List<'_>) -> Result<(), ReadError> {
        for_each_entry(list.container, |key, item| {
            if !list.keys_are_ids {
                self.read_item(item)
            } else if is_object(item) && text_of(item).is_none() {
                self.read_record(item, &Fields::of(item), Some(&key))
            } else {
                self.read_id_and_token(&key, item)
            }
        })
    }

    /// Reads an item of a list. In phpMyAdmin's export the items are a header, the database and the
    /// table, and the records are in the table's `data`.
    fn read_item(&mut self, item: &RawValue) -> Result<(), ReadError> {
        let fields = Fields::of(item);
        match fields.get("type").map(RawValue::get) {
            Some(r#""header""# | r#""database""# | r#""table""# | r#""raw""#) if !self.is_record(&fields) => {
                let Some(data) = fields.get("data").filter(|data| is_array(data)) else { return Ok(()) };
                for_each_entry(data, |_, record| self.read_record(record, &Fields::of(record), None))
            }
            _ => self.read_record(item, &fields, None),
        }
    }

    /// Reads a member of the form `"ID": "TOKEN"`.
    fn read_id_and_token(&mut self, id: &str, token: &RawValue) -> Result<(), ReadError> {
        let line = self.line_of(token);
        self.findings.has_rows = true;
        self.findings.id_label.get_or_insert_with(|| "the keys".to_owned());
        let token = self.selection.token.as_ref().map_or(Ok(None), |_| {
            self.findings.token_label.get_or_insert_with(|| "the values".to_owned());
            token_of(token)
        });
        Ok((self.sink)(line, Record::new(value::id(id), token))?)
    }

    /// `key` is the record's key in an object that is keyed by instance id.
    fn read_record(
        &mut self,
        record: &RawValue,
        fields: &Fields<'_>,
        key: Option<&str>,
    ) -> Result<(), ReadError> {
        let line = self.line_of(record);
        if fields.get("wixgate").is_some() {
            return Ok((self.sink)(line, Record::Exported(record.get()))?);
        }
        let Fields { names, values } = fields;
        let selection = self.selection;
        let findings = &mut *self.findings;
        findings.has_rows |= !names.is_empty() || key.is_some();
        let id_index = selection.id.find(names)?.filter(|&index| index < values.len());
        let token_index = selection.find_token(names, id_index)?.filter(|&index| index < values.len());
        let id = match (id_index, key) {
            (Some(index), _) => {
                findings.id_label.get_or_insert_with(|| selection.id.label(names, index));
                text_of(values[index])
                    .ok_or("the instance id is not a string")
                    .and_then(|text| value::id(&text))
            }
            (None, Some(key)) => {
                findings.id_label.get_or_insert_with(|| "the keys".to_owned());
                value::id(key)
            }
            (None, None) => Err("the instance id is missing"),
        };
        let mut token = Ok(None);
        if let Some((index, selector)) = token_index.zip(selection.token.as_ref()) {
            findings.token_label.get_or_insert_with(|| selector.label(names, index));
            token = token_of(values[index]);
        } else if id.is_ok() {
            findings.without_token_field.get_or_insert((0, line)).0 += 1;
        }
        Ok((self.sink)(line, Record::new(id, token))?)
    }

    /// The line on which a value starts. Values are asked for in order, so each byte is counted once.
    fn line_of(&mut self, value: &RawValue) -> u64 {
        let distance = value.get().as_ptr().addr().saturating_sub(self.rest.as_ptr().addr());
        let (passed, rest) = self.rest.split_at_checked(distance).unwrap_or(("", self.rest));
        self.line += passed.matches('\n').count() as u64;
        self.rest = rest;
        self.line
    }
}

/// Whether the document holds one empty list and no text, as `{"Items": [], "Count": 0}` does.
fn wraps_empty_list(document: &RawValue) -> bool {
    let mut members = first_entries(document, MAX_COLUMNS);
    members.retain(|(_, value)| value.get().starts_with(['[', '{', '"']));
    matches!(members[..], [(_, list)] if is_array(list) && first_entries(list, 1).is_empty())
}
