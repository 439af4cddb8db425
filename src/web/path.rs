//! How backends may read a path. Frameworks differ over letter case, Unicode forms, percent-encoding, `//`, `\`
//! and `;parameters`, and a route must hold under all of them. A "loose reading" is a path with those
//! differences removed: `/ADMIN//%75sers;x` reads loosely as `/admin/users`.

use std::borrow::Cow;

use icu_normalizer::ComposingNormalizerBorrowed;
use percent_encoding::percent_decode;

/// How many times a path is percent-decoded. Chained proxies may decode twice, and no real client encodes more often than this.
const MAX_DECODINGS: usize = 4;

/// The path has a `.` or `..` segment under some reading, or is encoded too deeply to tell.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct DotSegment;

/// A path as the most forgiving backend would read it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LooseReading {
    /// Decoded, in lower case, without parameters, and none of them empty.
    pub segments: Vec<String>,
    /// Whether backends may disagree on where the segments end, as for `a%2Fb` or `a//b`.
    pub unclear_segments: bool,
}

/// Whether reading the path loosely leaves it unchanged, as it does most paths.
pub(crate) fn is_plain(path: &str) -> bool {
    let mut previous = 0;
    for byte in path.bytes() {
        let fine = match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => true,
            b'/' => !matches!(previous, b'/' | b'.'),
            b'.' => previous != b'/',
            _ => false,
        };
        if !fine {
            return false;
        }
        previous = byte;
    }
    previous != b'.'
}

/// The loosest readings of a path. There are two, because where a `;parameter` ends depends on
/// whether it is cut off before decoding (Tomcat) or after.
pub(crate) fn loose_readings(path: &str) -> Result<[LooseReading; 2], DotSegment> {
    let decoded_first = loose(path)?;
    if !path.contains(';') {
        return Ok([decoded_first.clone(), decoded_first]);
    }
    let cut_first: Vec<&str> = path.split('/').map(|segment| before(segment, &[';'])).collect();
    Ok([decoded_first, loose(&cut_first.join("/"))?])
}

/// Whether `prefix` is made of whole segments at the start of `path`. The root's prefix is "".
pub(crate) fn is_under(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn loose(path: &str) -> Result<LooseReading, DotSegment> {
    let decoded = fully_decoded(path)?;
    // macOS and many frameworks take `é` in either of its forms, and some take `ａ` for `a`.
    let decoded = ComposingNormalizerBorrowed::new_nfkc().normalize(&decoded);
    let mut segments = Vec::new();
    for segment in decoded.split(['/', '\\']) {
        // C strings end at NUL, and a second parser would end the path at `?` or `#`.
        let segment = before(segment, &[';', '\0', '?', '#']).trim();
        if matches!(segment, "." | "..") {
            return Err(DotSegment);
        }
        // Windows ignores trailing dots and spaces.
        let segment = segment.trim_end_matches(['.', ' ']);
        if !segment.is_empty() {
            // Through upper case, so that `ı` and `ſ` fold as they do in Java and .NET.
            let folded = segment.chars().flat_map(char::to_uppercase);
            segments.push(folded.filter_map(|letter| letter.to_lowercase().next()).collect());
        }
    }
    let as_sent = path.split_terminator('/').skip(1).count();
    let more_separators = decoded.matches(['/', '\\']).count() > path.matches('/').count();
    Ok(LooseReading { unclear_segments: more_separators || segments.len() != as_sent, segments })
}

fn fully_decoded(path: &str) -> Result<String, DotSegment> {
    let mut bytes = path.as_bytes().to_vec();
    for _ in 0..=MAX_DECODINGS {
        match Cow::from(percent_decode(&bytes)) {
            Cow::Borrowed(done) => return Ok(String::from_utf8_lossy(done).into_owned()),
            Cow::Owned(decoded) => bytes = decoded,
        }
    }
    Err(DotSegment)
}

fn before<'a>(text: &'a str, marks: &[char]) -> &'a str {
    text.split(marks).next().unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn written(path: &str) -> [String; 2] {
        loose_readings(path)
            .unwrap()
            .map(|reading| reading.segments.iter().map(|text| format!("/{text}")).collect())
    }

    #[test]
    fn dot_segments_are_found_however_encoded() {
        for path in [
            "/a/../b",
            "/a/./b",
            "/a/..",
            "/%2e%2E/b",
            "/.%2e/b",
            "/%252e%252e/b",
            "/a/..;x/b",
            "/a\\..\\b",
            "/a%2f..%2fb",
            "/a%5c..",
            "/a/..%00/b",
            "/a/..%20/b",
            "/%25252525252e",
        ] {
            assert_eq!(loose_readings(path), Err(DotSegment), "{path}");
        }
        for path in ["/.well-known/x", "/a..b", "/a/.../b", "/100%25", "/v1.2/x.js"] {
            assert!(loose_readings(path).is_ok(), "{path}");
        }
    }

    #[test]
    fn a_parameter_is_cut_both_before_and_after_decoding() {
        assert_eq!(written("/A;x%2Fb/c"), ["/a/b/c", "/a/c"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn a_plain_path_is_its_own_loose_reading(path in "/[a./_;%A]{0,8}") {
            if is_plain(&path) {
                let expected = path.trim_end_matches('/');
                prop_assert_eq!(written(&path), [expected, expected]);
            }
        }
    }
}
