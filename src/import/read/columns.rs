//! Decides which column holds the instance ids and which the refresh tokens.
//!
//! A wrong guess would store a useless token without a word, so vague names such as `id` and
//! `token` are never matched unless a flag gives them.

use super::types::{Columns, Field, ReadError};

/// The names that are recognised without a flag, normalised, with the most certain first.
const ID_NAMES: &[&str] = &["instanceid", "instanceuuid", "instanceguid", "instance"];
const TOKEN_NAMES: &[&str] = &["refreshtoken", "refresh"];

/// Words that may precede a usual name without changing its meaning, as in `wix_instance_id` or
/// `tokens.refreshToken`, and unlike `originInstanceId` or `google_refresh_token`.
const QUALIFIERS: [&str; 11] =
    ["wix", "app", "oauth2", "oauth", "auth", "tokens", "credentials", "data", "item", "fields", "instance"];

/// Columns beyond this are ignored. It is the most that Excel allows.
pub(super) const MAX_COLUMNS: usize = 16_384;

/// Longer text is taken for data, and matches a flag only exactly.
pub(super) const MAX_NAME_BYTES: usize = 200;

/// Which columns to read, according to the flags.
pub(super) struct Selection {
    pub id: Selector,
    /// Absent under `--token-column none`.
    pub token: Option<Selector>,
}

impl Selection {
    pub(super) fn new(columns: &Columns) -> Result<Self, ReadError> {
        let id = Selector::new(Field::Id, columns.id.as_deref())?;
        let token = (!columns.ids_only()).then(|| Selector::new(Field::Token, columns.token.as_deref()));
        Ok(Self { id, token: token.transpose()? })
    }

    /// Finds the token's column among `names`. `id` is the index of the id's column.
    pub(super) fn find_token(&self, names: &[Name], id: Option<usize>) -> Result<Option<usize>, ReadError> {
        let Some(selector) = &self.token else { return Ok(None) };
        match selector.find(names)? {
            Some(index) if Some(index) == id => Err(ReadError::SameColumn),
            Some(index) if names.get(index).is_some_and(Name::is_access_token) => {
                Err(ReadError::AccessTokenColumn)
            }
            found => Ok(found),
        }
    }
}

/// Finds the column of one field.
pub(super) struct Selector {
    field: Field,
    wanted: Wanted,
}

enum Wanted {
    Usual,
    Named(Name),
    Index(usize),
}

impl Selector {
    pub(super) const USUAL_ID: Self = Self { field: Field::Id, wanted: Wanted::Usual };

    fn new(field: Field, flag: Option<&str>) -> Result<Self, ReadError> {
        let wanted = match flag.map(str::trim) {
            None => Wanted::Usual,
            Some(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
                let index = digits.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
                Wanted::Index(index.ok_or(ReadError::BadFlag(field))?)
            }
            Some(name) => Wanted::Named(Name::new(name.to_owned())),
        };
        Ok(Self { field, wanted })
    }

    /// The column, if a flag gave it by number.
    pub(super) fn index(&self) -> Option<usize> {
        match self.wanted {
            Wanted::Index(index) => Some(index),
            _ => None,
        }
    }

    /// The index of the name that fits best. A column given by number may lie beyond `names`.
    pub(super) fn find(&self, names: &[Name]) -> Result<Option<usize>, ReadError> {
        if let Some(index) = self.index() {
            return Ok(Some(index));
        }
        let Some(best) = names.iter().filter_map(|name| self.rank(name)).min() else { return Ok(None) };
        let mut fitting = names.iter().enumerate().filter(|(_, name)| self.rank(name) == Some(best));
        match (fitting.next(), fitting.next()) {
            (Some(first), Some(second)) => {
                let [first, second] =
                    [first, second].map(|(index, name)| format!("{:?} (column {})", name.text, index + 1));
                Err(ReadError::Ambiguous { field: self.field, first, second })
            }
            (only, _) => Ok(only.map(|(index, _)| index)),
        }
    }

    /// Names the column that `find` returned, for a message. A column that was picked by number is
    /// never quoted, because the file may have no header and the "name" may be a token.
    pub(super) fn label(&self, names: &[Name], index: usize) -> String {
        match names.get(index) {
            Some(name) if self.index().is_none() => format!("{:?}", name.text),
            _ => format!("column {}", index + 1),
        }
    }

    /// The error for a file in which `find` finds nothing.
    pub(super) fn missing(&self) -> ReadError {
        match (&self.wanted, self.field) {
            (Wanted::Usual, Field::Id) => ReadError::NoIdColumn,
            (Wanted::Usual, Field::Token) => ReadError::NoTokenColumn,
            _ => ReadError::NoSuchColumn(self.field),
        }
    }

    /// How well a name fits, if it does at all. Lower is better.
    fn rank(&self, name: &Name) -> Option<usize> {
        match &self.wanted {
            Wanted::Usual => {
                let usual = if self.field == Field::Id { ID_NAMES } else { TOKEN_NAMES };
                usual
                    .iter()
                    .position(|usual| name.normalised.strip_suffix(usual).is_some_and(only_qualifiers))
            }
            Wanted::Named(wanted) if wanted.text == name.text => Some(0),
            Wanted::Named(wanted) if wanted.normalised == name.normalised && !name.normalised.is_empty() => {
                Some(1)
            }
            _ => None,
        }
    }
}

/// A header cell or a path into a JSON record.
pub(super) struct Name {
    pub text: String,
    /// In lower case and without separators.
    normalised: String,
}

impl Name {
    pub(super) fn new(text: String) -> Self {
        let short = if text.len() <= MAX_NAME_BYTES { text.as_str() } else { "" };
        let normalised = short.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        Self { text, normalised }
    }

    pub(super) fn is_access_token(&self) -> bool {
        (self.normalised.contains("accesstoken") || self.normalised.ends_with("access"))
            && !self.normalised.contains("refresh")
    }
}

fn only_qualifiers(mut normalised: &str) -> bool {
    while let Some(rest) = QUALIFIERS.iter().find_map(|word| normalised.strip_prefix(word)) {
        normalised = rest;
    }
    normalised.is_empty()
}

/// The sentence that tells the user how the file was understood.
pub(super) fn describe(format: &str, id: &str, token: Option<&str>) -> String {
    match token {
        Some(token) => format!("{format}, ids in {id}, tokens in {token}"),
        None => format!("{format}, ids in {id}, no tokens"),
    }
}
