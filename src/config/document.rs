//! Parsing the TOML file and collecting its problems. Reading goes on after each, so that all are reported at once.
//! No message quotes a value: any of them may be a secret in the wrong place.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use super::expand::expand;
use super::source::{Notes, Source, without_quotes};
use super::values::{self, Parsed};

/// Invisible characters and curly quotes, which text pasted from a web page or a word processor brings along.
const PASTED: [char; 7] = ['\u{a0}', '\u{200b}', '\u{feff}', '‘', '’', '“', '”'];

#[derive(Debug)]
pub(crate) struct ConfigError {
    file: PathBuf,
    problems: Vec<Problem>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Problem {
    origin: Option<Origin>,
    message: String,
}

/// Where a value was given.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Line(usize),
    /// The name of a variable, or of whatever else gave it.
    Outside(String),
}

impl std::error::Error for ConfigError {}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.problems.len();
        write!(f, "the config has {count} problem{}", if count == 1 { "" } else { "s" })?;
        self.problems.iter().try_for_each(|Problem { origin, message }| match origin {
            Some(Origin::Line(line)) => write!(f, "\n  {}, line {line}: {message}", self.file.display()),
            Some(Origin::Outside(name)) => write!(f, "\n  {name}: {message}"),
            None => write!(f, "\n  {}: {message}", self.file.display()),
        })
    }
}

pub(super) fn text_of(file: &Path) -> Result<String, ConfigError> {
    values::file_text(file).map_err(|problem| {
        let hint = match file.exists() {
            true => "",
            false => "; name another with --config, write one with `wixgate init`, or set WIXGATE_APP_ID and the like",
        };
        ConfigError { file: file.into(), problems: vec![Problem { origin: None, message: problem + hint }] }
    })
}

pub(super) struct Document<'a> {
    pub(super) file: &'a Path,
    pub(super) source: &'a Source,
    text: &'a str,
    /// Where each line ends, so that finding a key's line does not count from the top each time.
    line_ends: Vec<usize>,
    /// Gives the value of a `${NAME}`.
    env: &'a dyn Fn(&str) -> Option<String>,
    problems: RefCell<Vec<Problem>>,
    /// Every key that was asked for, as `table.key`.
    pub(super) known: RefCell<BTreeSet<String>>,
    /// Every key in the file's tables that were walked, with its line.
    pub(super) found: RefCell<Vec<(String, usize)>>,
    /// The names of the variables that the file's strings have used.
    expanded: RefCell<BTreeSet<String>>,
    pub(super) notes: RefCell<Notes>,
}

impl<'a> Document<'a> {
    pub(super) fn new(
        file: &'a Path,
        text: &'a str,
        source: &'a Source,
        env: &'a dyn Fn(&str) -> Option<String>,
    ) -> Self {
        Self {
            file,
            source,
            text,
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            env,
            problems: RefCell::default(),
            known: RefCell::default(),
            found: RefCell::default(),
            expanded: RefCell::default(),
            notes: RefCell::default(),
        }
    }

    /// Parses the text, and has `read` walk it.
    pub(super) fn read<T>(
        &self,
        read: impl FnOnce(&DeTable<'_>) -> Option<T>,
    ) -> Result<(T, Notes), ConfigError> {
        let (root, errors) = DeTable::parse_recoverable(self.text);
        for error in &errors {
            let line = error.span().map(|span| self.line(span.start));
            // One mistake often upsets the parser several times on its line.
            if !self.problems.borrow().iter().any(|problem| problem.origin == line.map(Origin::Line)) {
                let text = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
                let cause = match text.contains(PASTED) {
                    true => "it has curly quotes or an invisible character; type the line afresh".into(),
                    false if error.message().starts_with("duplicate key") => {
                        let key = error.span().and_then(|span| self.text.get(span)).unwrap_or_default();
                        format!("`{key}` is given twice; merge the two")
                    }
                    false => error.message().replace('\n', "; "),
                };
                self.report(line.map(Origin::Line), format!("this is not valid TOML: {cause}"));
            }
        }
        let value = errors.is_empty().then(|| read(root.get_ref()));
        self.report_unknown_keys();
        let mut problems = self.problems.take();
        let mut notes = self.notes.take();
        problems.sort();
        notes.warnings.extend(self.source.misspelled(&self.known.borrow(), &self.expanded.borrow()));
        let file = if self.source.without_file { Path::new("the environment") } else { self.file };
        match value.flatten() {
            Some(value) if problems.is_empty() => Ok((value, notes)),
            _ => Err(ConfigError { file: file.into(), problems }),
        }
    }

    /// As in a shell, a default applies to a variable that is unset or empty.
    pub(super) fn expand(&self, text: &str) -> Parsed<String> {
        expand(text, |name, default| {
            let is_first_use = self.expanded.borrow_mut().insert(name.to_owned());
            let given = (self.env)(name);
            let value = given.as_deref().map(without_quotes).map(String::from);
            if is_first_use && value != given {
                self.notes.borrow_mut().warnings.push(format!(
                    "the variable {name} has quotes around its value; the gateway reads it without them, \
                     but your app may not"
                ));
            }
            let value = value.filter(|value| default.is_none() || !value.is_empty());
            value.or_else(|| default.or(self.source.unset_reads_as_name.then_some(name)).map(String::from))
        })
    }

    /// Whether a key that begins with `prefix` has been given a value.
    pub(super) fn has_origin_under(&self, prefix: &str) -> bool {
        self.notes.borrow().origins.keys().any(|key| key.starts_with(prefix))
    }

    fn report_unknown_keys(&self) {
        let known = self.known.borrow();
        for (key, line) in self.found.borrow().iter().filter(|(key, _)| !known.contains(key)) {
            let fix = match suggestion(key, &known) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => "remove it, or see config.toml.example for the keys".to_owned(),
            };
            // A long "key" is more likely a pasted secret that happens to end in `=`.
            let shown =
                if leaf(key).len() > 24 { "this".into() } else { format!("`{}`", key.escape_debug()) };
            self.report(Some(Origin::Line(*line)), format!("{shown} is not a known key; {fix}"));
        }
    }

    pub(super) fn report(&self, origin: Option<Origin>, message: String) {
        self.problems.borrow_mut().push(Problem { origin, message });
    }

    pub(super) fn line(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|end| *end < offset)
    }
}

/// The nearest key by spelling, or else the same key in another table.
fn suggestion<'k>(key: &str, known: &'k BTreeSet<String>) -> Option<&'k String> {
    let key = key.to_lowercase().replace('-', "_");
    let near = known.iter().map(|other| (strsim::damerau_levenshtein(&key, other), other)).min();
    let near = near.filter(|(distance, _)| *distance <= leaf(&key).len().div_ceil(3)).map(|(_, other)| other);
    near.or_else(|| known.iter().find(|other| leaf(other) == leaf(&key)))
}

fn leaf(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}
