//! Decides which column holds the instance ids and which the refresh tokens.
//!
//! A wrong guess would store a useless token without a word, so vague names such as `id` and
//! `token` are never matched unless a flag gives them.

use super::{Columns, ReadError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Id,
    Token,
}

impl Field {
    pub(super) fn flag(self) -> &'static str {
        match self {
            Self::Id => "--id-column",
            Self::Token => "--token-column",
        }
    }

    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Id => "instance id",
            Self::Token => "refresh token",
        }
    }

    /// The names recognised without a flag, folded, the surest first.
    fn usual_names(self) -> &'static [&'static str] {
        match self {
            Self::Id => &["instanceid", "instanceuuid", "instanceguid", "instance"],
            Self::Token => &["refreshtoken", "refresh"],
        }
    }
}

/// Words that may precede a usual name without changing its meaning, as in `wix_instance_id` or
/// `tokens.refreshToken`, and unlike `originInstanceId` or `google_refresh_token`.
const QUALIFIERS: [&str; 11] =
    ["wix", "app", "oauth2", "oauth", "auth", "tokens", "credentials", "data", "item", "fields", "instance"];

/// Longer text is data, and not worth folding.
pub(super) const MAX_NAME_BYTES: usize = 200;

/// The parsed flags.
pub(super) struct Selection {
    pub id: Selector,
    /// Absent under `--token-column none`.
    pub token: Option<Selector>,
}

impl Selection {
    pub(super) fn new(columns: &Columns) -> Result<Self, ReadError> {
        let id = Selector::new(Field::Id, columns.id.as_deref())?;
        let token = match columns.token.as_deref() {
            Some(flag) if flag.trim().eq_ignore_ascii_case("none") => None,
            flag => Some(Selector::new(Field::Token, flag)?),
        };
        Ok(Self { id, token })
    }

    /// Finds the token among `names`, given where the id is.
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

/// Looks for one field.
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

    /// How to speak of the column that `find` returned. One picked by number is never quoted,
    /// because its supposed name may be a token.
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

    /// Lower is better.
    fn rank(&self, name: &Name) -> Option<usize> {
        match &self.wanted {
            Wanted::Usual => self
                .field
                .usual_names()
                .iter()
                .position(|usual| name.folded.strip_suffix(usual).is_some_and(only_qualifiers)),
            Wanted::Named(wanted) if wanted.text == name.text => Some(0),
            Wanted::Named(wanted) if wanted.folded == name.folded && !name.folded.is_empty() => Some(1),
            _ => None,
        }
    }
}

/// A header cell or a path into a JSON record.
pub(super) struct Name {
    pub text: String,
    /// In lower case and without separators.
    folded: String,
}

impl Name {
    pub(super) fn new(text: String) -> Self {
        let foldable = if text.len() <= MAX_NAME_BYTES { text.as_str() } else { "" };
        let folded = foldable.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        Self { text, folded }
    }

    pub(super) fn is_access_token(&self) -> bool {
        (self.folded.contains("accesstoken") || self.folded.ends_with("access"))
            && !self.folded.contains("refresh")
    }
}

fn only_qualifiers(mut folded: &str) -> bool {
    while let Some(rest) = QUALIFIERS.iter().find_map(|word| folded.strip_prefix(word)) {
        folded = rest;
    }
    folded.is_empty()
}

/// The sentence that tells the user how the file was understood.
pub(super) fn describe(format: &str, id: &str, token: Option<&str>) -> String {
    match token {
        Some(token) => format!("{format}, ids in {id}, tokens in {token}"),
        None => format!("{format}, ids in {id}, no tokens"),
    }
}
