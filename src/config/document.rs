//! The walk over a TOML file. It goes on past every problem, so that all are reported at once.
//! No message quotes a value: any of them may be a secret in the wrong place.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::expand::expand;
use super::values::{self, Parsed};

/// What a web page or a word processor leaves in a line, and the eye does not see.
const PASTED: [char; 7] = ['\u{a0}', '\u{200b}', '\u{feff}', '‘', '’', '“', '”'];

#[derive(Debug)]
pub(crate) struct ConfigError {
    file: PathBuf,
    problems: Vec<Problem>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Problem {
    line: Option<usize>,
    message: String,
}

impl std::error::Error for ConfigError {}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.problems.len();
        write!(f, "the config has {count} problem{}", if count == 1 { "" } else { "s" })?;
        self.problems.iter().try_for_each(|Problem { line, message }| match line {
            Some(line) => write!(f, "\n  {}, line {line}: {message}", self.file.display()),
            None => write!(f, "\n  {}: {message}", self.file.display()),
        })
    }
}

pub(super) fn load<T>(file: &Path, read: impl FnOnce(Section<'_>) -> Option<T>) -> Result<T, ConfigError> {
    let text = values::file_text(file).map_err(|problem| {
        let hint =
            if file.exists() { "" } else { "; name another with --config, or write one with `wixgate init`" };
        ConfigError { file: file.into(), problems: vec![Problem { line: None, message: problem + hint }] }
    })?;
    Document::new(file, &text, &|name| std::env::var(name).ok()).read(read)
}

pub(super) struct Document<'a> {
    file: &'a Path,
    text: &'a str,
    /// Where each line ends, so that finding a key's line does not count from the top each time.
    line_ends: Vec<usize>,
    env: &'a dyn Fn(&str) -> Option<String>,
    problems: RefCell<Vec<Problem>>,
    /// Every key that was asked for, as `table.key`.
    pub(super) known: RefCell<BTreeSet<String>>,
    /// Every key in the file's tables that were walked, with its line.
    found: RefCell<Vec<(String, usize)>>,
}

impl<'a> Document<'a> {
    pub(super) fn new(file: &'a Path, text: &'a str, env: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self {
            file,
            text,
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            env,
            problems: RefCell::default(),
            known: RefCell::default(),
            found: RefCell::default(),
        }
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(Section<'_>) -> Option<T>) -> Result<T, ConfigError> {
        let (root, errors) = DeTable::parse_recoverable(self.text);
        for error in &errors {
            let line = error.span().map(|span| self.line(span.start));
            // One mistake often upsets the parser several times on its line.
            if !self.problems.borrow().iter().any(|problem| problem.line == line) {
                let text = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
                let cause = match text.contains(PASTED) {
                    true => "it has curly quotes or an invisible character; type the line afresh".into(),
                    false if error.message().starts_with("duplicate key") => {
                        let key = error.span().and_then(|span| self.text.get(span)).unwrap_or_default();
                        format!("`{key}` is given twice; merge the two")
                    }
                    false => error.message().replace('\n', "; "),
                };
                self.report(line, format!("this is not valid TOML: {cause}"));
            }
        }
        let value =
            errors.is_empty().then(|| read(Section::new(self, String::new(), None, Some(root.get_ref()))));
        self.report_unknown_keys();
        let mut problems = self.problems.take();
        problems.sort();
        match value.flatten() {
            Some(value) if problems.is_empty() => Ok(value),
            _ => Err(ConfigError { file: self.file.into(), problems }),
        }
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
            self.report(Some(*line), format!("{shown} is not a known key; {fix}"));
        }
    }

    fn report(&self, line: Option<usize>, message: String) {
        self.problems.borrow_mut().push(Problem { line, message });
    }

    fn line(&self, offset: usize) -> usize {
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

type Value<'a> = Spanned<DeValue<'a>>;

/// One table, present or not. A getter that meets a problem reports it and returns nothing.
pub(super) struct Section<'a> {
    document: &'a Document<'a>,
    name: String,
    line: Option<usize>,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    fn new(
        document: &'a Document<'a>,
        name: String,
        line: Option<usize>,
        table: Option<&'a DeTable<'a>>,
    ) -> Self {
        let section = Self { document, name, line, table };
        for key in table.iter().flat_map(|table| table.keys()) {
            document.found.borrow_mut().push((section.full(key.get_ref()), document.line(key.span().start)));
        }
        section
    }

    pub(super) fn is_present(&self) -> bool {
        self.table.is_some()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    pub(super) fn table(&self, key: &str) -> Self {
        self.child(key, self.value(key), &format!("must be a table; write [{}]", self.full(key)))
    }

    /// An array of tables. Without one, `each` still runs on an absent table, so its keys are known.
    pub(super) fn tables(&self, key: &str, mut each: impl FnMut(&Self)) {
        let fix = format!("must be a list of tables; start each with [[{key}]]");
        each(&self.child(key, None, &fix));
        match self.value(key).map(Spanned::get_ref) {
            Some(DeValue::Array(items)) => {
                items.iter().for_each(|item| each(&self.child(key, Some(item), &fix)))
            }
            Some(_) => self.problem(key, &fix),
            None => {}
        }
    }

    pub(super) fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.scalar(key, self.value(key)?, &parse)
    }

    /// The default is written as it would be in the file.
    pub(super) fn or<T>(&self, key: &str, default: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.get(key, &parse).or_else(|| parse(default).ok())
    }

    pub(super) fn required<T>(
        &self,
        key: &str,
        example: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Option<T> {
        if !self.has(key) {
            self.missing(key, example);
        }
        self.get(key, parse)
    }

    /// A list, or one value in place of a list of one.
    pub(super) fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Vec<T> {
        let Some(value) = self.value(key) else { return Vec::new() };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
        items.iter().filter_map(|item| self.scalar(key, item, &parse)).collect()
    }

    /// A table whose keys are the user's to choose.
    pub(super) fn map<T>(&self, key: &str, parse: impl Fn(&str, &str) -> Parsed<T>) -> Vec<T> {
        let Some(value) = self.value(key) else { return Vec::new() };
        let Some(table) = value.get_ref().as_table() else {
            self.problem(key, "must be a table, such as { Name = \"value\" }");
            return Vec::new();
        };
        let entry = |(name, value): (&Spanned<std::borrow::Cow<'a, str>>, _)| {
            let name = name.get_ref();
            self.scalar(&format!("{key}.{}", name.escape_debug()), value, &|text| parse(name, text))
        };
        table.iter().filter_map(entry).collect()
    }

    /// A value given either in `key` or in the file that `key_file` names.
    pub(super) fn inline_or_file<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let twin = format!("{key}_file");
        if self.has(key) && self.has(&twin) {
            self.problem(&twin, &format!("and `{key}` are both set; keep one"));
        }
        let from_file = self.get(&twin, |name| parse(values::file_text(&self.path(name)?)?.trim()));
        self.get(key, &parse).or(from_file)
    }

    /// Relative paths start at the config file.
    pub(super) fn path(&self, name: &str) -> Parsed<PathBuf> {
        Ok(self.document.file.parent().unwrap_or(Path::new("")).join(values::text(name)?))
    }

    pub(super) fn missing(&self, key: &str, example: &str) {
        self.problem(key, &format!("is missing; add it, as in {key} = {example}"));
    }

    pub(super) fn problem(&self, key: &str, problem: &str) {
        let line = self.value(key).map(|value| self.document.line(value.span().start));
        self.document.report(line.or(self.line), format!("`{}` {problem}", self.full(key)));
    }

    fn child(&self, key: &str, value: Option<&'a Value<'a>>, fix: &str) -> Self {
        let table = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && table.is_none() {
            self.problem(key, fix);
        }
        Self::new(
            self.document,
            self.full(key),
            value.map(|value| self.document.line(value.span().start)),
            table,
        )
    }

    /// Numbers and booleans are read from their text, so that `${NAME}` can stand for them too.
    fn scalar<T>(&self, key: &str, value: &Value<'_>, parse: &dyn Fn(&str) -> Parsed<T>) -> Option<T> {
        let text = match value.get_ref() {
            DeValue::String(text) => expand(text, self.document.env),
            DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().to_owned()),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            other => Err(format!("cannot be a TOML {}; write one value, in quotes", other.type_str())),
        };
        let line = self.document.line(value.span().start);
        let report = |problem| self.document.report(Some(line), format!("`{}` {problem}", self.full(key)));
        text.and_then(|text| parse(&text)).map_err(report).ok()
    }

    fn value(&self, key: &str) -> Option<&'a Value<'a>> {
        self.document.known.borrow_mut().insert(self.full(key));
        self.table?.get(key)
    }

    fn full(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }
}
