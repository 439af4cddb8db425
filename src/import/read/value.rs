//! Checks one cell as an instance id or a refresh token.

use uuid::Uuid;

use super::types::Reason;
use crate::types::secret::MAX_TOKEN_LEN;

/// Wix's tokens run to hundreds of characters; words, numbers and dates stay under this.
const TOKEN_LIKE_BYTES: usize = 32;

/// How databases, languages and spreadsheets write "no value".
const NULLS: [&str; 16] = [
    "",
    "null",
    "\\n",
    "none",
    "nil",
    "undefined",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "-",
    "(null)",
    "[null]",
    "<null>",
    "<nil>",
    "<na>",
];

/// What viewers and log filters leave in place of a whole value.
const MASKS: [&str; 6] = ["redacted", "filtered", "hidden", "masked", "encrypted", "truncated"];

/// How the output of OpenSSL and CryptoJS, Fernet, Laravel, Vault, bcrypt and Argon2 starts.
const CIPHERTEXT_PREFIXES: [&str; 8] =
    ["U2FsdGVkX1", "gAAAAA", "eyJpdiI6", "vault:v", "$2a$", "$2b$", "$2y$", "$argon2"];

pub(in crate::import) fn id(cell: &str) -> Result<Uuid, Reason> {
    let text = clean(cell);
    match Uuid::try_parse(between(text, "{", "}").unwrap_or(text)) {
        Ok(id) if id.is_nil() => Err("the instance id is all zeros"),
        Ok(id) => Ok(id),
        Err(_) if is_null(text) => Err("the instance id is missing"),
        Err(_) => Err("the instance id is not a UUID"),
    }
}

/// Returns `None` for a cell that says "no value".
pub(in crate::import) fn token(cell: &str) -> Result<Option<String>, Reason> {
    let text = clean(cell);
    if is_null(text) {
        Ok(None)
    } else if text.len() > MAX_TOKEN_LEN {
        Err("the refresh token is longer than 16 KiB")
    } else if is_masked(text) {
        Err("the refresh token was cut short or masked; export the full value")
    } else if let Some(reason) = other_kind_of_value(text) {
        Err(reason)
    } else if !is_visible_ascii(text) {
        Err("the refresh token holds a space, a control character or a character outside ASCII")
    } else if text.starts_with('"') || text.ends_with('"') {
        Err("the refresh token has a stray quote")
    } else {
        Ok(Some(text.to_owned()))
    }
}

/// Removes padding, and the wrapping that keeps a spreadsheet from taking text for a number.
pub(super) fn clean(cell: &str) -> &str {
    let text = trim(cell);
    let inner = between(text, "=\"", "\"").or_else(|| between(text, "'", "'"));
    trim(inner.or_else(|| text.strip_prefix('\'')).unwrap_or(text))
}

pub(super) fn is_null(cell: &str) -> bool {
    NULLS.iter().any(|null| cell.eq_ignore_ascii_case(null))
}

pub(super) fn is_token_like(cell: &str) -> bool {
    let text = clean(cell);
    text.len() >= TOKEN_LIKE_BYTES && is_visible_ascii(text)
}

/// Also trims the byte-order marks that joining files leaves, the zero-width spaces that pasting from
/// a page leaves, and the Ctrl-Z with which DOS tools end a file.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}'))
}

/// Recognises values that are certainly not a token as Wix issued it.
fn other_kind_of_value(text: &str) -> Option<Reason> {
    let starts_with_any = |prefixes: &[&str]| prefixes.iter().any(|prefix| text.starts_with(prefix));
    let is_hex = |digits: &str| digits.trim_end_matches('\'').bytes().all(|byte| byte.is_ascii_hexdigit());
    if ["\\x", "\\\\x", "0x", "0X", "X'", "x'"]
        .iter()
        .any(|prefix| text.strip_prefix(prefix).is_some_and(is_hex))
    {
        Some("the refresh token is binary data in hexadecimal; decrypt the column or convert it to text")
    } else if starts_with_any(&["b'", "b\"", "bytearray(", "<memory", "<Buffer", "[B@", "System.Byte[]"]) {
        Some("the refresh token is a printed byte string, such as Python's b'...'; decode it to text")
    } else if starts_with_any(&CIPHERTEXT_PREFIXES) {
        Some("the refresh token is encrypted or hashed; export the plain token with your app's own code")
    } else if starts_with_any(&["{\"", "{'", "{\\", "{ ", "{}", "[\"", "['", "[{", "[]"]) {
        Some("the refresh token is JSON text; export only the field that holds the token")
    } else {
        None
    }
}

fn is_masked(text: &str) -> bool {
    let word = text.trim_matches(|c: char| c.is_ascii_punctuation());
    let spreadsheet_error = text.starts_with('#') && text.ends_with(['!', '?']);
    spreadsheet_error
        || ["...", "…", "***", "###", "•"].iter().any(|mark| text.contains(mark))
        || MASKS.iter().any(|mask| word.eq_ignore_ascii_case(mask))
        || ["[truncated]", "(truncated)", "<truncated>"].iter().any(|mark| text.ends_with(mark))
        || word.bytes().all(|byte| matches!(byte, b'x' | b'X'))
}

fn is_visible_ascii(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> Option<&'a str> {
    text.strip_prefix(open)?.strip_suffix(close)
}
