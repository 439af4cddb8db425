//! Turns the bytes of a text file into text, however an editor, a shell or a spreadsheet saved it.
//!
//! UTF-8, UTF-16 and UTF-32 are read in either byte order, with or without a byte-order mark.
//! CRLF and CR become LF. The files may hold secrets, so no error quotes them.

use std::borrow::Cow;
use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

/// Why a file is not text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Invalid { line: usize, encoding: &'static str },
    #[error("line {line} holds a NUL character, which text does not; save the file as plain UTF-8 text")]
    Nul { line: usize },
}

/// Decodes a file in which every character matters, and refuses it if any is invalid.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let (encoding, body) = Encoding::detect(bytes);
    let mut decoder = Decoder::new(encoding);
    let text = decoder.decode(body, true);
    let line_of = |character| text.split_once(character).map(|(above, _)| above.matches('\n').count() + 1);
    if decoder.found_invalid {
        let line = line_of(char::REPLACEMENT_CHARACTER).unwrap_or(1);
        return Err(DecodeError::Invalid { line, encoding: encoding.name() });
    }
    match line_of('\0') {
        Some(line) => Err(DecodeError::Nul { line }),
        None => Ok(text),
    }
}

/// Decodes a file of which only the ASCII parts matter. Whatever is invalid, such as a letter in a
/// legacy code page, becomes U+FFFD.
pub(crate) fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    let (encoding, body) = Encoding::detect(bytes);
    Decoder::new(encoding).decode(body, true).into()
}

/// Decodes as [`decode_lossy`] does, but a chunk at a time, for files too large to hold in memory.
pub(crate) struct LossyReader<R> {
    input: R,
    decoder: Decoder,
    decoded: Cursor<String>,
    at_end: bool,
}

/// A multiple of four, so that no chunk ends inside a UTF-32 character.
const CHUNK_BYTES: usize = 64 * 1024;

impl<R: Read> LossyReader<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let (chunk, at_end) = read_chunk(&mut input)?;
        let (encoding, body) = Encoding::detect(&chunk);
        let mut decoder = Decoder::new(encoding);
        let decoded = Cursor::new(decoder.decode(body, at_end));
        Ok(Self { input, decoder, decoded, at_end })
    }
}

impl<R: Read> BufRead for LossyReader<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.decoded.fill_buf()?.is_empty() && !self.at_end {
            let (chunk, at_end) = read_chunk(&mut self.input)?;
            self.decoded = Cursor::new(self.decoder.decode(&chunk, at_end));
            self.at_end = at_end;
        }
        self.decoded.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.decoded.consume(count);
    }
}

impl<R: Read> Read for LossyReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.decoded.read(buffer)
    }
}

/// Returns the next chunk, and whether it is the last.
fn read_chunk(input: impl Read) -> io::Result<(Vec<u8>, bool)> {
    let mut chunk = Vec::with_capacity(CHUNK_BYTES);
    let length = input.take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
    Ok((chunk, length < CHUNK_BYTES))
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

/// The byte-order marks. UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
const BYTE_ORDER_MARKS: [(Encoding, &[u8]); 5] = [
    (Encoding::Utf32Le, b"\xFF\xFE\0\0"),
    (Encoding::Utf32Be, b"\0\0\xFE\xFF"),
    (Encoding::Utf16Le, b"\xFF\xFE"),
    (Encoding::Utf16Be, b"\xFE\xFF"),
    (Encoding::Utf8, b"\xEF\xBB\xBF"),
];

/// How much of a file without a mark is examined: enough to get past a title in a non-Latin script.
const SAMPLE_BYTES: usize = 4096;

impl Encoding {
    /// Returns the encoding, and the bytes after the byte-order mark.
    fn detect(bytes: &[u8]) -> (Self, &[u8]) {
        for (encoding, mark) in BYTE_ORDER_MARKS {
            if let Some(mut body) = bytes.strip_prefix(mark) {
                // The mark may be doubled: a tool that took it for text writes it back after its own.
                while let Some(rest) = body.strip_prefix(mark) {
                    body = rest;
                }
                return (encoding, body);
            }
        }
        // Without a mark, UTF-16 and UTF-32 show in the zero bytes that pad their ASCII characters.
        let sample = &bytes[..bytes.len().min(SAMPLE_BYTES)];
        let is_common = |width: usize, is_ascii: fn(&[u8]) -> bool| {
            sample.chunks(width).filter(|unit| is_ascii(unit)).count() * width > sample.len() / 4
        };
        let encoding = if is_common(4, |unit| matches!(unit, [1..0x80, 0, 0, 0])) {
            Self::Utf32Le
        } else if is_common(4, |unit| matches!(unit, [0, 0, 0, 1..0x80])) {
            Self::Utf32Be
        } else if is_common(2, |unit| matches!(unit, [1..0x80, 0])) {
            Self::Utf16Le
        } else if is_common(2, |unit| matches!(unit, [0, 1..0x80])) {
            Self::Utf16Be
        } else {
            Self::Utf8
        };
        (encoding, bytes)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Utf8 => "UTF-8",
            Self::Utf16Le | Self::Utf16Be => "UTF-16",
            Self::Utf32Le | Self::Utf32Be => "UTF-32",
        }
    }
}

/// Decodes the consecutive chunks of one file.
struct Decoder {
    characters: CharacterDecoder,
    /// Whether anything so far was invalid, and was replaced with U+FFFD.
    found_invalid: bool,
    /// Whether the last chunk ended in CR, whose LF may start the next one.
    ended_in_cr: bool,
}

enum CharacterDecoder {
    EncodingRs(encoding_rs::Decoder),
    /// `encoding_rs` has no UTF-32, which PowerShell can write.
    Utf32(fn([u8; 4]) -> u32),
}

impl Decoder {
    fn new(encoding: Encoding) -> Self {
        let characters = match encoding {
            Encoding::Utf8 => CharacterDecoder::EncodingRs(UTF_8.new_decoder_without_bom_handling()),
            Encoding::Utf16Le => CharacterDecoder::EncodingRs(UTF_16LE.new_decoder_without_bom_handling()),
            Encoding::Utf16Be => CharacterDecoder::EncodingRs(UTF_16BE.new_decoder_without_bom_handling()),
            Encoding::Utf32Le => CharacterDecoder::Utf32(u32::from_le_bytes),
            Encoding::Utf32Be => CharacterDecoder::Utf32(u32::from_be_bytes),
        };
        Self { characters, found_invalid: false, ended_in_cr: false }
    }

    fn decode(&mut self, chunk: &[u8], is_last: bool) -> String {
        let mut text = String::new();
        match &mut self.characters {
            CharacterDecoder::EncodingRs(decoder) => {
                // With room for the worst case, one call takes the whole chunk.
                text.reserve(decoder.max_utf8_buffer_length(chunk.len()).unwrap_or_default());
                let (_, _, replaced) = decoder.decode_to_string(chunk, &mut text, is_last);
                self.found_invalid |= replaced;
            }
            CharacterDecoder::Utf32(code_point) => {
                for unit in chunk.chunks(4) {
                    let character = unit.try_into().ok().map(*code_point).and_then(char::from_u32);
                    self.found_invalid |= character.is_none();
                    text.push(character.unwrap_or(char::REPLACEMENT_CHARACTER));
                }
            }
        }
        if self.ended_in_cr && text.starts_with('\n') {
            text.remove(0);
        }
        self.ended_in_cr = text.ends_with('\r');
        if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
    }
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
    fn a_character_or_a_line_ending_may_straddle_two_chunks() {
        for padding in 0..7 {
            let clean = format!("{}{}", "a".repeat(padding), "b🦀\n".repeat(CHUNK_BYTES / 4));
            for bytes in encodings(&format!("\u{feff}{}", clean.replace('\n', "\r\n"))) {
                let text = io::read_to_string(LossyReader::new(&bytes[..]).unwrap()).unwrap();
                assert!(text == clean, "with {padding} bytes of padding");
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
