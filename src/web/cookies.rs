//! Reading and writing a request's `Cookie` header. Names and values are bytes, and are never decoded.

use http::header::{COOKIE, HeaderMap, HeaderValue};

/// Every `Cookie` line of a request, as one list.
pub(crate) fn sent(headers: &HeaderMap) -> Vec<u8> {
    let lines: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    lines.join(&b"; "[..])
}

/// The names and values in a list of cookies.
pub(crate) fn pairs(list: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    list.split(|byte| *byte == b';').map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty()).map(pair)
}

/// Splits `name=value`. Browsers take text with no `=` for the value of a cookie with no name.
pub(crate) fn pair(text: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'=', text).map(|at| text.split_at(at)) {
        Some((name, rest)) => (name.trim_ascii(), rest.get(1..).unwrap_or_default()),
        None => (&[], text),
    }
}

/// Makes `cookies` the request's only cookies.
pub(crate) fn replace<'v>(
    headers: &mut HeaderMap,
    cookies: impl Iterator<Item = (impl AsRef<[u8]>, &'v [u8])>,
) {
    let written: Vec<_> = cookies
        .map(|(name, value)| match name.as_ref() {
            [] if !value.contains(&b'=') => value.to_vec(),
            name => [name, b"=", value].concat(),
        })
        .collect();
    headers.remove(COOKIE);
    if let Ok(line) = HeaderValue::from_bytes(&written.join(&b"; "[..]))
        && !line.is_empty()
    {
        headers.insert(COOKIE, line);
    }
}
