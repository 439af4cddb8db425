//! Reads JSON and JSON Lines.
//!
//! Values stay slices of the file until they are needed. That keeps memory low, and a slice's place
//! in the file gives its line. serde_json's messages can quote the input, so none is passed on.

use std::fmt;

use base64::Engine;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::columns::{MAX_NAME_BYTES, Name, Selection, describe};
use super::rows::Rows;
use super::value::{self, Fault};
use super::{Parsed, ReadError};

/// How deep lists and fields are looked for. Each level reads its text again, so this bounds the work.
const MAX_DEPTH: usize = 6;

/// How many of a list's items, or of a file's lines, are examined to tell what it is.
const SAMPLE: usize = 100;

pub(super) fn is_json(text: &str) -> bool {
    let mut lines = content_lines(text);
    let Some(first) = lines.next() else { return false };
    // A table may start with a bracket too: `{5b1c...}` or `[instance_id]`.
    let mut marks = text[offset(text, first)..].chars().filter(|c| !c.is_whitespace());
    let opens = matches!(
        (marks.next(), marks.next()),
        (Some('{'), Some('"' | '}') | None) | (Some('['), Some('{' | '[' | ']' | '"') | None)
    );
    opens || lines.next().is_some_and(is_whole_object)
}

pub(super) fn read(text: &str, selection: &Selection) -> Result<Parsed, ReadError> {
    let mut reader = Reader::new(text, selection);
    let stream = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    match stream.collect::<Result<Vec<_>, _>>() {
        Ok(values) => {
            values.iter().try_for_each(|value| reader.document(value))?;
            reader.finish(if values.len() > 1 { "JSON Lines" } else { "JSON" })
        }
        Err(_) if is_json_lines(text) => {
            for line in content_lines(text) {
                match serde_json::from_str(line) {
                    Ok(value) => reader.document(value)?,
                    Err(error) => reader.bad(line, diagnose(line, &error)),
                }
            }
            reader.finish("JSON Lines")
        }
        Err(error) => {
            let problem = diagnose(text, &error);
            Err(ReadError::Json { problem, line: error.line(), column: error.column() })
        }
    }
}

/// Puts a syntax error in words of our own.
fn diagnose(text: &str, error: &serde_json::Error) -> Fault {
    let above: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let before = &text[..text.floor_char_boundary(above + error.column())];
    let line_so_far = before.get(above..).unwrap_or_default();
    if before.strip_suffix([']', '}']).is_some_and(|rest| rest.trim_end().ends_with(',')) {
        "the JSON has a comma before a closing bracket; remove it"
    } else if line_so_far.contains(char::REPLACEMENT_CHARACTER) && line_so_far.contains('\\') {
        // In Shift JIS and its kin, the second byte of a letter can be a backslash.
        "the JSON is in a legacy code page; save the file as UTF-8"
    } else if error.is_eof() {
        "the JSON is cut short; export it again"
    } else {
        "the JSON is not valid; correct it or export it again"
    }
}

/// A broken document is no JSON Lines file, even if it has a record on each line.
fn is_json_lines(text: &str) -> bool {
    let opens_document = |first: &str| first.starts_with('[') || first.ends_with(['[', '{']);
    !content_lines(text).next().is_some_and(opens_document)
        && content_lines(text).take(SAMPLE).any(is_whole_object)
}

fn content_lines(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.lines().map(|line| value::trim(line).trim_end_matches(','));
    lines.filter(|line| !line.is_empty() && !line.starts_with('#') && !line.starts_with("//"))
}

fn is_whole_object(line: &str) -> bool {
    line.starts_with('{') && serde_json::from_str::<&RawValue>(line).is_ok()
}

type Member<'a> = (String, &'a RawValue);

/// A collection of records.
enum List<'a> {
    Items(Vec<&'a RawValue>),
    KeyedById(Vec<Member<'a>>),
}

struct Reader<'a> {
    text: &'a str,
    selection: &'a Selection,
    rows: Rows,
    /// The last offset whose line was asked for, and that line.
    position: (usize, u64),
    /// Whether there was a record that `wixgate export` did not write.
    foreign: bool,
    id_label: Option<String>,
    token_label: Option<String>,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str, selection: &'a Selection) -> Self {
        let rows = Rows::default();
        Self { text, selection, rows, position: (0, 1), foreign: false, id_label: None, token_label: None }
    }

    /// A record may lack a field, but if all do, the field has a name that we do not know.
    fn finish(self, format: &str) -> Result<Parsed, ReadError> {
        if !self.foreign {
            return Ok(self.rows.finish(format.to_owned()));
        }
        let id = self.id_label.ok_or_else(|| self.selection.id.missing())?;
        if let (Some(selector), None) = (&self.selection.token, &self.token_label) {
            return Err(selector.missing());
        }
        Ok(self.rows.finish(describe(format, &id, self.token_label.as_deref())))
    }

    /// Reads a top-level value: a record, a list of them, or something that wraps a list.
    fn document(&mut self, document: &'a RawValue) -> Result<(), ReadError> {
        if let Some(items) = items(document) {
            return self.list(List::Items(items));
        }
        let fields = Fields::of(document);
        if self.is_record(&fields) {
            return self.record(document, &fields, None);
        }
        drop(fields);
        let mut lists = Vec::new();
        self.find_lists(document, 0, &mut lists);
        let mut lists = lists.into_iter();
        match (lists.next(), lists.next()) {
            (Some((one, _)), Some((other, _))) => {
                Err(ReadError::SeveralLists(self.line(one.get()), self.line(other.get())))
            }
            (Some((_, list)), None) => self.list(list),
            (None, _) if wraps_empty_list(document) => Ok(()),
            (None, _) => self.record(document, &Fields::of(document), None),
        }
    }

    fn find_lists(&self, value: &'a RawValue, depth: usize, found: &mut Vec<(&'a RawValue, List<'a>)>) {
        let is_record = |item: &RawValue| self.is_record(&Fields::of(item));
        if let Some(items) = items(value) {
            if items.iter().take(SAMPLE).any(|item| is_object(item) && is_record(item)) {
                found.push((value, List::Items(items)));
            }
            return;
        }
        let members = members(value).unwrap_or_default();
        let sample = || members.iter().take(SAMPLE);
        if sample().any(|(key, _)| value::id(key).is_ok()) {
            found.push((value, List::KeyedById(members)));
        } else if sample().all(|(_, item)| is_object(item)) && sample().any(|(_, item)| is_record(item)) {
            found.push((value, List::Items(members.into_iter().map(|(_, item)| item).collect())));
        } else if depth < MAX_DEPTH {
            for (key, member) in members {
                if !Name::new(key).is_access_token() {
                    self.find_lists(member, depth + 1, found);
                }
            }
        }
    }

    fn is_record(&self, fields: &Fields<'_>) -> bool {
        let mut selectors = [&self.selection.id].into_iter().chain(&self.selection.token);
        fields.get("wixgate").is_some() || selectors.any(|it| !matches!(it.find(&fields.names), Ok(None)))
    }

    fn list(&mut self, list: List<'a>) -> Result<(), ReadError> {
        match list {
            List::Items(items) => items.into_iter().try_for_each(|item| self.item(item)),
            List::KeyedById(members) => members.into_iter().try_for_each(|(key, item)| {
                if is_object(item) && text_of(item).is_none() {
                    return self.record(item, &Fields::of(item), Some(&key));
                }
                self.foreign = true;
                self.id_label.get_or_insert_with(|| "the keys".to_owned());
                let mut token = Ok(None);
                if self.selection.token.is_some() {
                    self.token_label.get_or_insert_with(|| "the values".to_owned());
                    token = token_of(item);
                }
                let line = self.line(item.get());
                self.rows.add(line, value::id(&key), token);
                Ok(())
            }),
        }
    }

    /// phpMyAdmin lists a header, the database and then the table, whose `data` holds the records.
    fn item(&mut self, item: &'a RawValue) -> Result<(), ReadError> {
        let fields = Fields::of(item);
        match fields.get("type").map(RawValue::get) {
            Some(r#""header""# | r#""database""# | r#""table""# | r#""raw""#) if !self.is_record(&fields) => {
                let records = fields.get("data").and_then(items).unwrap_or_default();
                records.into_iter().try_for_each(|record| self.record(record, &Fields::of(record), None))
            }
            _ => self.record(item, &fields, None),
        }
    }

    fn record(&mut self, record: &RawValue, fields: &Fields<'_>, key: Option<&str>) -> Result<(), ReadError> {
        let line = self.line(record.get());
        if fields.get("wixgate").is_some() {
            self.rows.add_native(line, record.get());
            return Ok(());
        }
        self.foreign |= !fields.names.is_empty() || key.is_some();
        let (Fields { names, values }, selection) = (fields, self.selection);
        let id_at = selection.id.find(names)?.filter(|&at| at < values.len());
        let token_at = selection.find_token(names, id_at)?.filter(|&at| at < values.len());
        let id = match (id_at, key) {
            (Some(at), _) => {
                self.id_label.get_or_insert_with(|| selection.id.label(names, at));
                text_of(values[at]).ok_or("the instance id is not a string").and_then(|text| value::id(&text))
            }
            (None, Some(key)) => {
                self.id_label.get_or_insert_with(|| "the keys".to_owned());
                value::id(key)
            }
            (None, None) => Err("the instance id is missing"),
        };
        let mut token = Ok(None);
        if let Some((at, selector)) = token_at.zip(selection.token.as_ref()) {
            self.token_label.get_or_insert_with(|| selector.label(names, at));
            token = token_of(values[at]);
        }
        self.rows.add(line, id, token);
        Ok(())
    }

    fn bad(&mut self, part: &str, fault: Fault) {
        let line = self.line(part);
        self.rows.add_bad(line, fault);
    }

    /// The line on which a slice of the file starts. Slices come in order, so each byte is counted once.
    fn line(&mut self, part: &str) -> u64 {
        let (from, line) = self.position;
        let to = offset(self.text, part);
        self.position = (to, line + self.text.get(from..to).unwrap_or_default().matches('\n').count() as u64);
        self.position.1
    }
}

fn offset(text: &str, part: &str) -> usize {
    part.as_ptr().addr() - text.as_ptr().addr()
}

/// A record's values by dotted path: its own in order, so that they can be numbered, then the nested ones.
#[derive(Default)]
struct Fields<'a> {
    names: Vec<Name>,
    values: Vec<&'a RawValue>,
}

impl<'a> Fields<'a> {
    fn of(record: &'a RawValue) -> Self {
        let mut fields = Self::default();
        match items(record) {
            Some(items) => items.into_iter().for_each(|item| fields.push(String::new(), item)),
            None => fields.add_members("", record, 0),
        }
        fields
    }

    fn get(&self, key: &str) -> Option<&'a RawValue> {
        self.names.iter().zip(&self.values).find(|(name, _)| name.text == key).map(|(_, value)| *value)
    }

    fn add_members(&mut self, prefix: &str, object: &'a RawValue, depth: usize) {
        let mut nested = Vec::new();
        for (key, value) in members(object).unwrap_or_default() {
            // DynamoDB wraps each nested object in `{"M": ...}`.
            if key == "M" && is_object(value) {
                nested.push((prefix.to_owned(), value));
                continue;
            }
            if is_object(value) {
                nested.push((format!("{prefix}{key}."), value));
            }
            self.push(if prefix.is_empty() { key } else { format!("{prefix}{key}") }, value);
        }
        for (prefix, value) in nested {
            if depth < MAX_DEPTH && prefix.len() < MAX_NAME_BYTES {
                self.add_members(&prefix, value, depth + 1);
            }
        }
    }

    fn push(&mut self, path: String, value: &'a RawValue) {
        self.names.push(Name::new(path));
        self.values.push(value);
    }
}

fn token_of(value: &RawValue) -> Result<Option<String>, Fault> {
    value::token(&text_of(value).ok_or("the refresh token is not a string")?)
}

/// A string, bare or in the type wrapper of MongoDB, DynamoDB or Firestore. Null is the empty string.
fn text_of(value: &RawValue) -> Option<String> {
    let plain = |value: &RawValue| {
        serde_json::from_str::<Option<String>>(value.get()).ok().map(Option::unwrap_or_default)
    };
    let Some(members) = members(value) else { return plain(value) };
    let [(kind, inner)] = members.as_slice() else { return None };
    match kind.as_str() {
        "$uuid" | "S" | "stringValue" => plain(inner),
        "NULL" | "nullValue" | "$undefined" => Some(String::new()),
        "$binary" => mongo_uuid(inner).map(|id| id.to_string()),
        _ => None,
    }
}

/// Only subtype 4 will do: the byte order of the older subtype 3 depends on the driver that wrote it.
fn mongo_uuid(binary: &RawValue) -> Option<Uuid> {
    let binary: serde_json::Value = serde_json::from_str(binary.get()).ok()?;
    let bytes = base64::engine::general_purpose::STANDARD.decode(binary.get("base64")?.as_str()?).ok()?;
    let standard = matches!(binary.get("subType")?.as_str()?, "04" | "4");
    Uuid::from_slice(&bytes).ok().filter(|_| standard)
}

/// As in `{"Items": [], "Count": 0}`.
fn wraps_empty_list(document: &RawValue) -> bool {
    let members = members(document).unwrap_or_default();
    let mut containers = members.iter().filter(|(_, value)| value.get().starts_with(['[', '{']));
    let only_counts = !members.iter().any(|(_, value)| value.get().starts_with('"'));
    only_counts
        && containers.next().and_then(|(_, value)| items(value)).is_some_and(|items| items.is_empty())
        && containers.next().is_none()
}

fn is_object(value: &RawValue) -> bool {
    value.get().starts_with('{')
}

fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

/// An object's members in order. A map would lose the order, and all but one of a repeated key.
fn members(value: &RawValue) -> Option<Vec<Member<'_>>> {
    struct InOrder;

    impl<'de> Visitor<'de> for InOrder {
        type Value = Vec<Member<'de>>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    is_object(value).then(|| serde_json::Deserializer::from_str(value.get()).deserialize_map(InOrder).ok())?
}
