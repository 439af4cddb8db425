//! Header lines as they go on the wire. The gateway adds nine to a usual request, and this spares
//! each the hashing, counting of references and copying that a `HeaderMap` would spend on it.

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

/// Whole lines only: no value can end its line early, or end the head. They may hold a token.
#[derive(Default)]
pub(crate) struct Lines(Vec<u8>);

impl Lines {
    #[cfg(test)]
    /// The name is written in `Title-Case`. A value that holds a line break is left out.
    pub(crate) fn add(&mut self, name: &HeaderName, value: &[u8]) {
        if memchr::memchr2(b'\r', b'\n', value).is_none() {
            write(&mut self.0, name, value);
        }
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// An HTTP/1.1 request's whole head. None of these types can hold a line break, nor the first two a space.
pub(crate) fn head(method: &Method, target: &Uri, headers: &HeaderMap, added: &Lines) -> Vec<u8> {
    let first =
        [method.as_str(), " ", target.path_and_query().map_or("/", PathAndQuery::as_str), " HTTP/1.1\r\n"];
    let own: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    let mut head = Vec::with_capacity(first.map(str::len).iter().sum::<usize>() + own + added.0.len() + 2);
    first.iter().for_each(|part| head.extend_from_slice(part.as_bytes()));
    headers.iter().for_each(|(name, value)| write(&mut head, name, value.as_bytes()));
    head.extend_from_slice(&added.0);
    head.extend_from_slice(b"\r\n");
    head
}

fn write(lines: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    let name = name.as_str().as_bytes();
    lines.reserve(name.len() + value.len() + ": \r\n".len());
    let mut previous = b'-';
    lines.extend(name.iter().map(|&byte| match std::mem::replace(&mut previous, byte) {
        b'-' => byte.to_ascii_uppercase(),
        _ => byte,
    }));
    lines.extend_from_slice(b": ");
    lines.extend_from_slice(value);
    lines.extend_from_slice(b"\r\n");
}

/// Reads back lines that we, or hyper, wrote. It is no parser for those of others.
pub(crate) fn read(lines: &[u8]) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    lines.split(|byte| *byte == b'\n').filter_map(|line| {
        let (name, rest) = line.strip_suffix(b"\r")?.split_at(memchr::memchr(b':', line)?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(rest.strip_prefix(b": ")?).ok())
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::web::names;

    #[test]
    fn a_value_cannot_add_a_line() {
        let mut lines = Lines::default();
        for value in ["a\r\nX-Wixgate-Role: owner", "a\nb", "a\r", "pro: yearly"] {
            lines.add(&names::PLAN, value.as_bytes());
        }
        assert_eq!(lines.as_bytes(), b"X-Wixgate-Plan: pro: yearly\r\n");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), cases: 500, ..Default::default() })]

        #[test]
        fn lines_read_back_as_they_were_added(added in prop::collection::vec(("[a-c1_-]{1,6}", "[a: \t\u{e9}]{0,6}"), 0..5)) {
            let added: Vec<(HeaderName, HeaderValue)> =
                added.iter().map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap())).collect();
            let mut lines = Lines::default();
            added.iter().for_each(|(name, value)| lines.add(name, value.as_bytes()));
            prop_assert_eq!(read(lines.as_bytes()).collect::<Vec<_>>(), added);
        }
    }
}
