//! The fields of one JSON record, and the ways in which databases wrap their values.

use base64::Engine;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::syntax::{first_entries, is_array, is_object};
use crate::import::read::columns::{MAX_COLUMNS, MAX_NAME_BYTES, Name};
use crate::import::read::types::Reason;
use crate::import::read::value;

/// How deep lists and fields are looked for. Each level parses its text again, so this bounds the work.
pub(super) const MAX_DEPTH: usize = 6;

/// The fields with which DynamoDB and other APIs say that another page follows.
const NEXT_PAGE_FIELDS: [&str; 7] =
    ["LastEvaluatedKey", "NextToken", "nextPageToken", "nextCursor", "next_cursor", "hasNext", "has_more"];

/// A record's values by dotted path. Its own come first, so that a flag can number them.
#[derive(Default)]
pub(super) struct Fields<'a> {
    pub(super) names: Vec<Name>,
    pub(super) values: Vec<&'a RawValue>,
}

impl<'a> Fields<'a> {
    pub(super) fn of(record: &'a RawValue) -> Self {
        let mut fields = Self::default();
        fields.add_entries("", record, if is_array(record) { 0 } else { MAX_DEPTH });
        fields
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a RawValue> {
        self.names.iter().zip(&self.values).find(|(name, _)| name.text == key).map(|(_, value)| *value)
    }

    /// The field, at any depth, that points to a further page of results.
    pub(super) fn next_page_field(&self) -> Option<&'static str> {
        let set = self
            .names
            .iter()
            .zip(&self.values)
            .filter(|(_, value)| !["null", "false", "\"\"", "{}"].contains(&value.get()));
        let mut keys = set.filter_map(|(name, _)| name.text.rsplit('.').next());
        keys.find_map(|key| NEXT_PAGE_FIELDS.into_iter().find(|field| *field == key))
    }

    fn add_entries(&mut self, prefix: &str, container: &'a RawValue, levels_left: usize) {
        let mut nested = Vec::new();
        for (key, value) in first_entries(container, MAX_COLUMNS - self.names.len()) {
            // DynamoDB wraps each nested object in `{"M": ...}`.
            if key == "M" && is_object(value) {
                nested.push((prefix.to_owned(), value));
                continue;
            }
            if is_object(value) {
                nested.push((format!("{prefix}{key}."), value));
            }
            self.names.push(Name::new(if prefix.is_empty() { key } else { format!("{prefix}{key}") }));
            self.values.push(value);
        }
        for (prefix, value) in nested {
            if levels_left > 0 && prefix.len() < MAX_NAME_BYTES {
                self.add_entries(&prefix, value, levels_left - 1);
            }
        }
    }
}

pub(super) fn token_of(value: &RawValue) -> Result<Option<String>, Reason> {
    value::token(&text_of(value).ok_or("the refresh token is not a string")?)
}

/// A string, bare or in the type wrapper of MongoDB, DynamoDB or Firestore. Null is the empty string.
pub(super) fn text_of(value: &RawValue) -> Option<String> {
    let plain = |value: &RawValue| {
        serde_json::from_str::<Option<String>>(value.get()).ok().map(Option::unwrap_or_default)
    };
    if !is_object(value) {
        return plain(value);
    }
    let [(kind, inner)] = &first_entries(value, 2)[..] else { return None };
    match kind.as_str() {
        "$uuid" | "S" | "stringValue" => plain(inner),
        "NULL" | "nullValue" | "$undefined" => Some(String::new()),
        "$binary" => mongo_uuid(inner).map(|id| id.to_string()),
        _ => None,
    }
}

/// Reads only subtype 4. The byte order of the older subtype 3 depends on the driver that wrote it.
fn mongo_uuid(binary: &RawValue) -> Option<Uuid> {
    let binary: serde_json::Value = serde_json::from_str(binary.get()).ok()?;
    let bytes = base64::engine::general_purpose::STANDARD.decode(binary.get("base64")?.as_str()?).ok()?;
    let standard = matches!(binary.get("subType")?.as_str()?, "04" | "4");
    Uuid::from_slice(&bytes).ok().filter(|_| standard)
}
