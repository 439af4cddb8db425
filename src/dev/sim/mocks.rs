//! Replies to Wix's business APIs, from a folder of JSON files. docs/development.md describes the folder.
//!
//! The folder is read at each call, so an edit takes effect at once. A request's path is only compared
//! with the names found there, and is never joined to a file's path, so it cannot lead out of the folder.

use std::io;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use serde::de::IgnoredAny;

/// Where the mocks are.
#[derive(Clone)]
pub struct Mocks {
    pub folder: PathBuf,
    /// Turns a file's bytes into text, or says why they are not text.
    pub decode: fn(&[u8]) -> Result<String, String>,
}

pub(super) struct Mock {
    pub file: PathBuf,
    pub status: u16,
    /// As it is written in the file, so that no number loses digits.
    pub body: String,
}

pub(super) enum NoMock {
    /// The file that would answer the call.
    Missing(PathBuf),
    /// What is wrong with the file or files that match.
    Broken(String),
}

impl Mocks {
    pub(super) fn find(&self, method: &str, path: &str) -> Result<Mock, NoMock> {
        let segments: Vec<String> = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy().into_owned())
            .collect();
        match search(&self.folder, &segments, method).map_err(NoMock::Broken)? {
            Some((file, status)) => match self.read(&file, status) {
                Ok(body) => Ok(Mock { file, status, body }),
                Err(problem) => Err(NoMock::Broken(format!("The mock {} {problem}.", file.display()))),
            },
            None => {
                let folders = segments.iter().map(|segment| folder_for(segment)).collect::<PathBuf>();
                Err(NoMock::Missing(self.folder.join(folders).join(format!("{method}.json"))))
            }
        }
    }

    fn read(&self, file: &Path, status: u16) -> Result<String, String> {
        let bytes = std::fs::read(file).map_err(|error| format!("cannot be read: {error}"))?;
        let text = (self.decode)(&bytes).map_err(|error| format!("cannot be read: {error}"))?;
        match serde_json::from_str::<IgnoredAny>(&text) {
            Ok(_) => Ok(text),
            Err(_) if text.trim().is_empty() && status == 204 => Ok(String::new()),
            Err(_) if text.trim().is_empty() => Err("is empty; put the reply's JSON in it, or {}".into()),
            Err(error) => Err(format!("is not valid JSON: {error}{}", likely_cause(&text, &error))),
        }
    }
}

/// Finds the file for a call, and its status. A folder with the segment's own name wins over a placeholder.
fn search(folder: &Path, segments: &[String], method: &str) -> Result<Option<(PathBuf, u16)>, String> {
    let names = names_in(folder).map_err(|error| format!("Cannot read {}: {error}.", folder.display()))?;
    let Some((segment, rest)) = segments.split_first() else {
        let mut files = names.iter().filter_map(|name| Some((name, status_of(name, method)?)));
        return match (files.next(), files.next()) {
            (Some((first, _)), Some((second, _))) => {
                Err(format!("Both {first} and {second} in {} answer this call; keep one.", folder.display()))
            }
            (only, _) => Ok(only.map(|(name, status)| (folder.join(name), status))),
        };
    };
    let exact = names.iter().filter(|name| *name == segment);
    for name in exact.chain(names.iter().filter(|name| is_placeholder(name) && *name != segment)) {
        if let Some(found) = search(&folder.join(name), rest, method)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// In alphabetical order. Something that is not a folder holds no names.
fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    if !folder.is_dir() {
        return Ok(Vec::new());
    }
    let names = folder.read_dir()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let mut names: Vec<_> = names.collect();
    names.sort();
    Ok(names)
}

/// 200 for `GET.json` and 404 for `GET.404.json`, in any letter case. `None` for any other name.
fn status_of(file_name: &str, method: &str) -> Option<u16> {
    let name = file_name.to_ascii_uppercase();
    match name.strip_suffix(".JSON")?.strip_prefix(method)? {
        "" => Some(200),
        status => status.strip_prefix('.')?.parse().ok().filter(|status| (200..600).contains(status)),
    }
}

fn is_placeholder(name: &str) -> bool {
    (name.starts_with('[') && name.ends_with(']')) || (name.starts_with('{') && name.ends_with('}'))
}

/// The folder to suggest for a segment: a placeholder if it is a GUID, or cannot be a folder's name.
fn folder_for(segment: &str) -> &str {
    let unusable = matches!(segment, "." | "..")
        || segment.len() > 255
        || segment.contains(|c: char| c.is_control() || matches!(c, '/' | char::REPLACEMENT_CHARACTER));
    if unusable || uuid::Uuid::try_parse(segment).is_ok() { "[id]" } else { segment }
}

/// Names what people paste into JSON files from documentation, where the parser's own words do not.
fn likely_cause(text: &str, error: &serde_json::Error) -> &'static str {
    let above: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let (before, rest) = text.split_at(text.floor_char_boundary(above + error.column().saturating_sub(1)));
    match rest.chars().next() {
        Some('/' | '#') => "; JSON has no comments",
        Some('\'' | '‘' | '’' | '“' | '”') => "; JSON takes only straight double quotes",
        Some('\u{a0}' | '\u{200b}' | '\u{feff}') => "; there is an invisible character there",
        Some('}' | ']') if before.trim_end().ends_with(',') => "; remove the comma before it",
        _ if rest.starts_with("NaN") || rest.starts_with("Infinity") => "; JSON has no NaN or Infinity",
        Some('`') => "; remove the Markdown fence",
        _ => "",
    }
}
