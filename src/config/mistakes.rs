//! Values that are valid, but that look wrongly pasted or are out of date.

use rustls::pki_types::CertificateDer;

use super::certificate;
use super::values::{self, Parsed};
use crate::types::clock::Time;

const QUOTES: [char; 7] = ['"', '\'', '`', '‘', '’', '“', '”'];

/// An id or a path. A quote at either end is left over from a `.env` file, and would silently name another thing.
pub(super) fn name(value: &str) -> Parsed<String> {
    match values::text(value)? {
        name if name.starts_with(QUOTES) || name.ends_with(QUOTES) => {
            Err("has quotes as part of its value; remove them".into())
        }
        name => Ok(name),
    }
}

/// What seems wrong with an app secret. The text follows the key's name in a warning, and does not quote the secret.
pub(super) fn in_secret(secret: &str, app_id: &str) -> Option<&'static str> {
    let is_name = |text: &str| {
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    // An `=` at the very end is only base64's padding.
    let assignment = secret.trim_start_matches("export ").trim_end_matches('=').split_once('=');
    if assignment.is_some_and(|(name, _)| is_name(name.trim_end())) {
        Some("looks like a whole line of a .env file; keep only what follows the `=`")
    } else if secret.contains(" #") || secret.contains(" //") {
        Some("seems to end in a comment; move the comment to a line of its own")
    } else if secret.starts_with(QUOTES) || secret.ends_with(QUOTES) {
        Some("has quotes as part of its value; remove them")
    } else if secret
        .strip_prefix('$')
        .or(secret.strip_prefix('%').and_then(|rest| rest.strip_suffix('%')))
        .is_some_and(is_name)
    {
        Some("looks like the name of a variable; in the config file, write it with braces, as ${NAME}")
    } else if secret.starts_with("${") {
        Some("is a ${NAME} that was never expanded; that happens only in strings of the config file")
    } else if canonical_app_id(secret).eq_ignore_ascii_case(app_id) {
        Some("is the app id; copy the App Secret from the same page of Wix's dashboard")
    } else {
        None
    }
}

/// A GUID in braces, in capitals or without dashes is written as Wix writes it. Any other text is kept.
pub(super) fn canonical_app_id(id: &str) -> String {
    let bare = id.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(id);
    uuid::Uuid::try_parse(bare).map_or_else(|_| id.to_owned(), |guid| guid.to_string())
}

/// What is wrong with a certificate's dates. The text follows "the certificate" in a warning.
pub(super) fn in_dates(certificate: &CertificateDer<'_>, now: Time) -> Option<String> {
    let validity = certificate::validity(certificate)?;
    if now >= validity.end {
        Some(format!("expired at {}, so TLS will fail; renew it", validity.end))
    } else {
        (now < validity.start)
            .then(|| format!("is not valid until {}; check this machine's clock", validity.start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0f3a7c52-9b1e-4d6a-8c27-5e4f1a2b3c4d";

    #[test]
    fn a_wrongly_pasted_secret_is_named_and_a_right_one_is_not() {
        for (secret, expected) in [
            ("\"s-1\"", "quotes"),
            ("'s-1'", "quotes"),
            ("“s-1”", "quotes"),
            ("WIX_APP_SECRET=s-1", ".env"),
            ("export SECRET=\"s-1\"", ".env"),
            ("secret = s-1", ".env"),
            ("s-1 # production", "comment"),
            ("$WIX_APP_SECRET", "braces"),
            ("%WIX_APP_SECRET%", "braces"),
            ("${WIX_APP_SECRET}", "never expanded"),
            (ID, "app id"),
            (&ID.to_uppercase(), "app id"),
        ] {
            assert!(in_secret(secret, ID).is_some_and(|found| found.contains(expected)), "{secret}");
        }
        for secret in ["7d1c0e9a-2f4b-4a83-b6d5-0c9e8f7a6b5c", "c2VjcmV0cw==", "a#b$c"] {
            assert_eq!(in_secret(secret, ID), None, "{secret}");
        }
    }

    #[test]
    fn every_spelling_of_an_app_id_is_the_same_app() {
        let bare = ID.replace('-', "");
        for spelling in [format!("{{{ID}}}"), ID.to_uppercase(), format!("{{{}}}", bare.to_uppercase()), bare]
        {
            assert_eq!(canonical_app_id(&spelling), ID);
        }
        assert_eq!(canonical_app_id("{My-App}"), "{My-App}");
    }
}
