//! Judges one cell as an instance id or a refresh token.

use uuid::Uuid;

/// Why a row is bad. Being fixed text, it cannot quote a token.
pub(super) type Fault = &'static str;

const MAX_TOKEN_BYTES: usize = 16 * 1024;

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

pub(super) fn id(cell: &str) -> Result<Uuid, Fault> {
    let text = clean(cell);
    match Uuid::try_parse(between(text, "{", "}").unwrap_or(text)) {
        Ok(id) if id.is_nil() => Err("the instance id is all zeros"),
        Ok(id) => Ok(id),
        Err(_) if is_null(text) => Err("the instance id is missing"),
        Err(_) => Err("the instance id is not a UUID"),
    }
}

pub(super) fn token(cell: &str) -> Result<Option<String>, Fault> {
    let text = clean(cell);
    if is_null(text) {
        Ok(None)
    } else if text.len() > MAX_TOKEN_BYTES {
        Err("the refresh token is longer than 16 KiB")
    } else if is_masked(text) {
        Err("the refresh token was cut short or masked; export the full value")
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

/// Joining files leaves byte-order marks inside, and pasting from a page leaves zero-width spaces.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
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
