//! Reading the keys of one table, each from the environment or else from the file.

use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::{Document, Origin};
use super::mistakes;
use super::source::{self, Source};
use super::values::{self, Parsed};

type Value<'a> = Spanned<DeValue<'a>>;

/// A key's value, before it is parsed.
enum Given<'a> {
    InFile(&'a Value<'a>),
    /// From outside the file: the name of the variable or command that gave it, and the value.
    Outside(String, &'a str),
}

/// One table, present or not. A getter that meets a problem reports it and returns nothing.
pub(super) struct Section<'a> {
    document: &'a Document<'a>,
    name: String,
    line: Option<usize>,
    table: Option<&'a DeTable<'a>>,
    /// Whether this is one of a list of tables. Variables cannot set its keys, because they could not say which table they mean.
    is_listed: bool,
}

impl<'a> Section<'a> {
    pub(super) fn root(document: &'a Document<'a>, table: &'a DeTable<'a>) -> Self {
        Self { document, name: String::new(), line: None, table: Some(table), is_listed: false }.note_keys()
    }

    pub(super) fn source(&self) -> &'a Source {
        self.document.source
    }

    /// Whether the file has this table, or one of the keys read so far was given from outside it.
    pub(super) fn is_present(&self) -> bool {
        self.table.is_some() || (!self.is_listed && self.document.has_origin_under(&self.full("")))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.given(key).is_some()
    }

    pub(super) fn table(&self, key: &str) -> Self {
        self.child(key, self.in_file(key), &format!("must be a table; write [{}]", self.full(key)))
    }

    /// An array of tables. Without one, `each` still runs on an absent table, so its keys are known.
    pub(super) fn tables(&self, key: &str, mut each: impl FnMut(&Self)) {
        let fix = format!("must be a list of tables; start each with [[{key}]]");
        let mut visit = |item| each(&Self { is_listed: true, ..self.child(key, item, &fix) });
        visit(None);
        match self.in_file(key).map(Spanned::get_ref) {
            Some(DeValue::Array(items)) => items.iter().for_each(|item| visit(Some(item))),
            Some(_) => self.problem(key, &fix),
            None => {}
        }
    }

    pub(super) fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.scalar(key, self.given(key)?, &parse)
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
        let items: Vec<_> = match self.given(key) {
            None => Vec::new(),
            Some(Given::InFile(value)) => elements(value).iter().map(Given::InFile).collect(),
            Some(Given::Outside(by, list)) => {
                source::items(list).map(|item| Given::Outside(by.clone(), item)).collect()
            }
        };
        items.into_iter().filter_map(|item| self.scalar(key, item, &parse)).collect()
    }

    pub(super) fn is_empty_list(&self, key: &str) -> bool {
        matches!(self.given(key), Some(Given::InFile(value)) if elements(value).is_empty())
    }

    /// A table whose keys are the user's to choose. In a variable it is a list of `Name=value`.
    pub(super) fn map<T>(&self, key: &str, parse: impl Fn(&str, &str) -> Parsed<T>) -> Vec<T> {
        let Some(Given::InFile(value)) = self.given(key) else {
            return self.list(key, |entry| {
                let (name, value) =
                    entry.split_once(['=', ':']).ok_or("must be a list such as Name=value,Other=value")?;
                parse(source::unquote(name), source::unquote(value))
            });
        };
        let Some(table) = value.get_ref().as_table() else {
            self.problem(key, "must be a table, such as { Name = \"value\" }");
            return Vec::new();
        };
        let entry = |(name, value): (&Spanned<std::borrow::Cow<'a, str>>, _)| {
            let name = name.get_ref();
            self.scalar(&format!("{key}.{}", name.escape_debug()), Given::InFile(value), &|text| {
                parse(name, text)
            })
        };
        table.iter().filter_map(entry).collect()
    }

    /// A value given either in `key` or in the file that `key_file` names.
    pub(super) fn inline_or_file<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let file_key = format!("{key}_file");
        if self.has(key) && self.has(&file_key) {
            self.problem(&file_key, &format!("and `{key}` are both set; keep one"));
        }
        let from_file = self.get(&file_key, |name| parse(values::file_text(&self.path(name)?)?.trim()));
        self.get(key, &parse).or(from_file)
    }

    /// Takes a key's value from a variable that platforms set, such as `PORT`.
    pub(super) fn get_from_variable<T>(
        &self,
        key: &str,
        name: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Option<T> {
        let given = Given::Outside(name.into(), self.source().variable(name)?);
        self.note_origin(key, name);
        self.scalar(key, given, &parse)
    }

    /// Relative paths start at the config file.
    pub(super) fn path(&self, name: &str) -> Parsed<PathBuf> {
        let folder = self.document.file.parent().unwrap_or(Path::new(""));
        let path = folder.join(mistakes::name(name)?);
        // Version 0.2.0 kept a variable's quotes. An empty store must not take the place of one made so.
        let mut older = self.source().with_quotes_kept(name).map(|older| folder.join(older));
        match older.find(|older| older.exists()) {
            Some(older) => Err(format!(
                "was once read with its quotes, as {}; move that to where it belongs, or delete it",
                older.display()
            )),
            None => Ok(path),
        }
    }

    pub(super) fn missing(&self, key: &str, example: &str) {
        let variable = source::variable_for(&self.full(key));
        let fix = match (self.is_listed, self.source().without_file) {
            (true, _) => format!("add it, as in {key} = {example}"),
            (false, false) => format!("add it, as in {key} = {example}, or set {variable}"),
            (false, true) => format!("set {variable}"),
        };
        self.problem(key, &format!("is missing; {fix}"));
    }

    pub(super) fn problem(&self, key: &str, problem: &str) {
        let origin = self.given(key).map(|given| self.origin(&given)).or(self.line.map(Origin::Line));
        self.document.report(origin, format!("`{}` {problem}", self.full(key)));
    }

    pub(super) fn warn(&self, warning: String) {
        self.document.notes.borrow_mut().warnings.push(warning);
    }

    /// Records for `check` where a key's value came from.
    pub(super) fn note_origin(&self, key: &str, origin: &str) {
        self.document.notes.borrow_mut().origins.insert(self.full(key), origin.to_owned());
    }

    fn child(&self, key: &str, value: Option<&'a Value<'a>>, fix: &str) -> Self {
        let table = value.and_then(|value| value.get_ref().as_table());
        let line = value.map(|value| self.document.line(value.span().start));
        if value.is_some() && table.is_none() {
            self.document.report(line.map(Origin::Line), format!("`{}` {fix}", self.full(key)));
        }
        Self { document: self.document, name: self.full(key), line, table, is_listed: false }.note_keys()
    }

    fn note_keys(self) -> Self {
        for key in self.table.iter().flat_map(|table| table.keys()) {
            let line = self.document.line(key.span().start);
            self.document.found.borrow_mut().push((self.full(key.get_ref()), line));
        }
        self
    }

    /// Numbers and booleans are read from their text, so that `${NAME}` can stand for them too.
    fn scalar<T>(&self, key: &str, given: Given<'_>, parse: &dyn Fn(&str) -> Parsed<T>) -> Option<T> {
        let text = match &given {
            Given::Outside(_, text) => Ok((*text).to_owned()),
            Given::InFile(value) => match value.get_ref() {
                DeValue::String(text) => self.document.expand(text),
                DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().to_owned()),
                DeValue::Boolean(flag) => Ok(flag.to_string()),
                other => Err(format!("cannot be a TOML {}; write one value, in quotes", other.type_str())),
            },
        };
        let report = |problem| {
            self.document.report(Some(self.origin(&given)), format!("`{}` {problem}", self.full(key)))
        };
        text.and_then(|text| parse(&text)).map_err(report).ok()
    }

    /// The key's value. Its variable wins over the file, unless the file's value uses that variable as `${NAME}`.
    fn given(&self, key: &str) -> Option<Given<'a>> {
        let in_file = self.in_file(key);
        if self.is_listed || self.name.is_empty() {
            return in_file.map(Given::InFile);
        }
        let used = in_file.map(variables_in).unwrap_or_default();
        if let Some((by, text)) = self.source().value(&self.full(key)).filter(|(by, _)| !used.contains(by)) {
            self.note_origin(key, &by);
            return Some(Given::Outside(by, text));
        }
        let place =
            format!("{}, line {}", self.document.file.display(), self.document.line(in_file?.span().start));
        let with = used.iter().map(|name| format!(", with ${{{name}}}"));
        self.note_origin(key, &std::iter::once(place).chain(with).collect::<String>());
        in_file.map(Given::InFile)
    }

    fn in_file(&self, key: &str) -> Option<&'a Value<'a>> {
        let full = self.full(key);
        let value = self.table.and_then(|table| table.get(key)).filter(|_| !self.source().ignores(&full));
        self.document.known.borrow_mut().insert(full);
        value
    }

    fn origin(&self, given: &Given<'_>) -> Origin {
        match given {
            Given::InFile(value) => Origin::Line(self.document.line(value.span().start)),
            Given::Outside(by, _) => Origin::Outside(by.clone()),
        }
    }

    fn full(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }
}

fn elements<'v, 'a>(value: &'v Value<'a>) -> &'v [Value<'a>] {
    value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items)
}

/// The names of the variables that a value in the file uses.
fn variables_in(value: &Value<'_>) -> Vec<String> {
    match value.get_ref() {
        DeValue::String(text) => super::expand::names_in(text),
        DeValue::Array(items) => items.iter().flat_map(variables_in).collect(),
        DeValue::Table(table) => table.values().flat_map(variables_in).collect(),
        _ => Vec::new(),
    }
}
