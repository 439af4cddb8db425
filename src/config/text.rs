//! Turns the bytes of a text file into text, however an editor, a shell or a spreadsheet saved it.
//!
//! UTF-8, UTF-16 and UTF-32 are read in either byte order, with or without a byte-order mark, and
//! every line ends in LF afterwards. The files may hold secrets, so no error quotes them.

use std::borrow::Cow;

/// Why a file is not text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Invalid { line: usize, encoding: &'static str },
    #[error("line {line} holds a NUL character, which text does not; save the file as plain UTF-8 text")]
    Nul { line: usize },
}

/// Decodes a file in which every character matters.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let (encoding, body) = detect(bytes);
    let (text, first_fault) = encoding.decode(body);
    let line_of = |offset: usize| unify_newlines(Cow::Borrowed(&text[..offset])).matches('\n').count() + 1;
    if let Some(offset) = first_fault {
        return Err(DecodeError::Invalid { line: line_of(offset), encoding: encoding.name() });
    }
    if let Some(offset) = text.find('\0') {
        return Err(DecodeError::Nul { line: line_of(offset) });
    }
    Ok(unify_newlines(text).into_owned())
}

/// Decodes a file of which only the ASCII parts matter. Whatever is invalid, such as a letter in a
/// legacy code page, becomes U+FFFD. Clean UTF-8 is borrowed, since these files can be large.
pub(crate) fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    let (encoding, body) = detect(bytes);
    unify_newlines(encoding.decode(body).0)
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
    Utf32(fn([u8; 4]) -> u32),
}

/// UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
const MARKS: [(&[u8], Encoding); 5] = [
    (b"\xFF\xFE\0\0", Encoding::Utf32(u32::from_le_bytes)),
    (b"\0\0\xFE\xFF", Encoding::Utf32(u32::from_be_bytes)),
    (b"\xFF\xFE", Encoding::Utf16(u16::from_le_bytes)),
    (b"\xFE\xFF", Encoding::Utf16(u16::from_be_bytes)),
    (b"\xEF\xBB\xBF", Encoding::Utf8),
];

/// Enough of an unmarked file to get past a title or comment in a script other than Latin.
const SAMPLE_BYTES: usize = 4096;

/// Returns the encoding, and the bytes after the byte-order mark.
fn detect(bytes: &[u8]) -> (Encoding, &[u8]) {
    for (mark, encoding) in MARKS {
        if let Some(mut body) = bytes.strip_prefix(mark) {
            // A tool that took the mark for text writes it back after its own.
            while let Some(rest) = body.strip_prefix(mark) {
                body = rest;
            }
            return (encoding, body);
        }
    }
    // Unmarked, a wide encoding shows in the zero bytes that pad its ASCII characters.
    let sample = &bytes[..bytes.len().min(SAMPLE_BYTES)];
    let ascii = |unit: u32| (1..0x80).contains(&unit);
    let common = |count: usize, width: usize| count * width * 4 > sample.len();
    let wide = MARKS.into_iter().map(|(_, encoding)| encoding).find(|encoding| match encoding {
        Encoding::Utf8 => false,
        Encoding::Utf16(unit) => {
            common(sample.as_chunks().0.iter().filter(|pair| ascii(unit(**pair).into())).count(), 2)
        }
        Encoding::Utf32(unit) => {
            common(sample.as_chunks().0.iter().filter(|quad| ascii(unit(**quad))).count(), 4)
        }
    });
    (wide.unwrap_or(Encoding::Utf8), bytes)
}

impl Encoding {
    fn name(self) -> &'static str {
        match self {
            Self::Utf8 => "UTF-8",
            Self::Utf16(_) => "UTF-16",
            Self::Utf32(_) => "UTF-32",
        }
    }

    /// Returns the text with U+FFFD for each fault, and the offset in it of the first one.
    fn decode(self, bytes: &[u8]) -> (Cow<'_, str>, Option<usize>) {
        match self {
            Self::Utf8 => match std::str::from_utf8(bytes) {
                Ok(text) => (Cow::Borrowed(text), None),
                Err(error) => (String::from_utf8_lossy(bytes), Some(error.valid_up_to())),
            },
            Self::Utf16(unit) => {
                let (pairs, rest) = bytes.as_chunks();
                collect(char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok), rest)
            }
            Self::Utf32(unit) => {
                let (quads, rest) = bytes.as_chunks();
                collect(quads.iter().copied().map(unit).map(char::from_u32), rest)
            }
        }
    }
}

fn collect(chars: impl Iterator<Item = Option<char>>, leftover: &[u8]) -> (Cow<'static, str>, Option<usize>) {
    let mut text = String::new();
    let mut first_fault = None;
    for decoded in chars.chain((!leftover.is_empty()).then_some(None)) {
        if decoded.is_none() {
            first_fault.get_or_insert(text.len());
        }
        text.push(decoded.unwrap_or(char::REPLACEMENT_CHARACTER));
    }
    (Cow::Owned(text), first_fault)
}

fn unify_newlines(text: Cow<'_, str>) -> Cow<'_, str> {
    if !text.contains('\r') {
        return text;
    }
    let mut unified = String::with_capacity(text.len());
    let mut pieces = text.split('\r');
    unified.extend(pieces.next());
    for piece in pieces {
        if !piece.starts_with('\n') {
            unified.push('\n');
        }
        unified.push_str(piece);
    }
    Cow::Owned(unified)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encodings(text: &str) -> [Vec<u8>; 5] {
        [
            text.as_bytes().to_vec(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ]
    }

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_text() {
        for clean in ["", "k", "key\n", "# 一设置 é 🦀\n\nsecret = \"abc\"\n"] {
            for mark in ["", "\u{feff}", "\u{feff}\u{feff}"] {
                for newline in ["\n", "\r\n", "\r"] {
                    for bytes in encodings(&format!("{mark}{}", clean.replace('\n', newline))) {
                        assert_eq!(decode(&bytes).as_deref(), Ok(clean), "{bytes:?}");
                        assert_eq!(decode_lossy(&bytes), clean, "{bytes:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn invalid_text_is_refused_by_line() {
        let invalid = |line, encoding| DecodeError::Invalid { line, encoding };
        let cases: [(&[u8], DecodeError); 5] = [
            (b"a\r\nb\rcaf\xE9\n", invalid(3, "UTF-8")),
            (b"\xFF\xFEa\0\n\0\0\xD8a\0", invalid(2, "UTF-16")),
            (b"\xFE\xFF\0a\0", invalid(1, "UTF-16")),
            (b"\xFF\xFE\0\0\n\0\0\0\0\0\x11\0", invalid(2, "UTF-32")),
            (b"first line\nsecond\0 line\n", DecodeError::Nul { line: 2 }),
        ];
        for (bytes, error) in cases {
            assert_eq!(decode(bytes), Err(error));
        }
    }

    #[test]
    fn lossy_decoding_keeps_the_ascii_around_a_legacy_letter() {
        assert_eq!(decode_lossy(b"caf\xE9,abc\r\n"), "caf\u{fffd},abc\n");
    }
}
