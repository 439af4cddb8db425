//! Reading and writing query strings. A forwarded query is never decoded and written again.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Each parameter's decoded name and its value as sent.
pub(crate) fn pairs(query: &str) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    split(query).filter(|pair| !pair.is_empty()).map(|pair| {
        let (name, value) = split_once(pair, b'=').unwrap_or((pair, ""));
        (decode(name), value)
    })
}

/// Splits at each `&`. `memchr` is used because a signed instance is long: `str::split` took 3% of a request's time.
pub(crate) fn split(query: &str) -> impl Iterator<Item = &str> {
    let mut start = 0;
    memchr_iter(b'&', query.as_bytes())
        .chain([query.len()])
        .filter_map(move |end| query.get(std::mem::replace(&mut start, end + 1)..end))
}

/// As `str::split_once` for an ASCII separator, but faster.
pub(crate) fn split_once(text: &str, mark: u8) -> Option<(&str, &str)> {
    let at = memchr(mark, text.as_bytes())?;
    text.get(..at).zip(text.get(at + 1..))
}

/// The first value of a parameter, unless it is empty.
pub(crate) fn first<'q>(query: &'q str, name: &str) -> Option<Cow<'q, str>> {
    first_raw(query, name).map(decode)
}

/// Whether a parameter is given more than once.
pub(crate) fn repeats(query: &str, name: &str) -> bool {
    pairs(query).filter(|(found, _)| found == name).nth(1).is_some()
}

/// `url` without a parameter, and otherwise byte for byte. `None` if it does not have it.
pub(crate) fn remove(url: &str, name: &str) -> Option<String> {
    let (base, query) = split_once(url, b'?')?;
    let is_kept = |pair: &&str| decode(split_once(pair, b'=').map_or(*pair, |(found, _)| found)) != name;
    if split(query).all(|pair| is_kept(&pair)) {
        return None;
    }
    let mut kept = String::with_capacity(url.len());
    kept.push_str(base);
    for (index, pair) in split(query).filter(is_kept).enumerate() {
        kept.push(if index == 0 { '?' } else { '&' });
        kept.push_str(pair);
    }
    Some(kept)
}

/// As [`first`], for free text from a form or `URLSearchParams`, where `+` is a space.
pub(crate) fn first_text(query: &str, name: &str) -> Option<String> {
    first_raw(query, name).map(|value| decode(&value.replace('+', " ")).into_owned())
}

fn first_raw<'q>(query: &'q str, name: &str) -> Option<&'q str> {
    pairs(query).find(|(found, _)| found == name).map(|(_, value)| value).filter(|value| !value.is_empty())
}

/// Undoes percent-encoding. `+` stays, because credentials may be in standard base64.
pub(crate) fn decode(text: &str) -> Cow<'_, str> {
    if memchr(b'%', text.as_bytes()).is_some() {
        percent_decode_str(text).decode_utf8_lossy()
    } else {
        Cow::Borrowed(text)
    }
}

pub(crate) fn encode(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, RESERVED)
}

/// Adds the parameters that have a value to a URL, which may have a query already.
pub(crate) fn append(mut url: String, parameters: &[(&str, Option<&str>)]) -> String {
    for (name, value) in parameters {
        if let Some(value) = value {
            let separator = if url.contains('?') { '&' } else { '?' };
            url = format!("{url}{separator}{name}={}", encode(value));
        }
    }
    url
}
