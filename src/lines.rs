//! Header lines as they go on the wire. The gateway adds nine to a usual request, and this spares
//! each the hashing, counting of references and copying that a `HeaderMap` would spend on it.

use http::{HeaderMap, HeaderName, HeaderValue};

/// Room for a browser's usual head with the gateway's lines and a token.
const USUAL_HEAD: usize = 2048;

/// Whole lines only: no value can end its line early, or end the head. They may hold a token.
#[derive(Default)]
pub(crate) struct Lines(Vec<u8>);

impl Lines {
    /// With room for the head that they are to join.
    pub(crate) fn for_request() -> Self {
        Self(Vec::with_capacity(USUAL_HEAD))
    }

    /// The name is written in `Title-Case`. A value that holds a line break is left out.
    pub(crate) fn add(&mut self, name: &HeaderName, value: &[u8]) {
        if memchr::memchr2(b'\r', b'\n', value).is_some() {
            return;
        }
        let name = name.as_str().as_bytes();
        self.0.reserve(name.len() + value.len() + ": \r\n".len());
        let mut previous = b'-';
        self.0.extend(name.iter().map(|&byte| match std::mem::replace(&mut previous, byte) {
            b'-' => byte.to_ascii_uppercase(),
            _ => byte,
        }));
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(value);
        self.0.extend_from_slice(b"\r\n");
    }

    pub(crate) fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    /// For where headers must be read or stored. Each replaces any of its name.
    pub(crate) fn move_into(&mut self, headers: &mut HeaderMap) {
        for (name, value) in read(&std::mem::take(&mut self.0)) {
            headers.insert(name, value);
        }
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0
    }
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
    use crate::names;

    #[test]
    fn a_value_cannot_add_a_line() {
        let mut lines = Lines::default();
        for value in ["a\r\nX-Wixgate-Role: owner", "a\nb", "a\r", "pro: yearly"] {
            lines.add(&names::PLAN, value.as_bytes());
        }
        assert_eq!(lines.into_bytes(), b"X-Wixgate-Plan: pro: yearly\r\n");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), cases: 500, ..Default::default() })]

        #[test]
        fn lines_read_back_as_they_were_added(added in prop::collection::vec(("[a-c1_-]{1,6}", "[a: \t\u{e9}]{0,6}"), 0..5)) {
            let added: Vec<(HeaderName, HeaderValue)> =
                added.iter().map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap())).collect();
            let mut lines = Lines::default();
            added.iter().for_each(|(name, value)| lines.add(name, value.as_bytes()));
            prop_assert_eq!(read(&lines.into_bytes()).collect::<Vec<_>>(), added);
        }
    }
}
