//! Values that must never be printed. None has `Display` or `Serialize`, and `Debug` hides the value,
//! so every place that lets one out can be found by searching for `expose`.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::{constant_time, digest};
use serde::{Deserialize, Serialize, Serializer};

/// Wix does not document its token sizes; this is far above any that has been seen.
pub(crate) const MAX_TOKEN_LEN: usize = 16 * 1024;

/// The app secret, an API key, or a URL that may hold a password.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Arc<str>);

impl Secret {
    pub(crate) fn new(text: &str) -> Self {
        Self(text.into())
    }

    /// A hash by which another process can tell whether it has the same secret.
    pub(crate) fn fingerprint(&self) -> [u8; 16] {
        fingerprint(&[b"secret", self.expose().as_bytes()])
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The keys that are accepted for one purpose.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeySet(Vec<Secret>);

impl KeySet {
    pub(crate) fn new(keys: Vec<Secret>) -> Self {
        Self(keys)
    }

    pub(crate) fn keys(&self) -> &[Secret] {
        &self.0
    }

    /// Whether `offered` is one of them. It is compared in constant time, and with every key, so
    /// only a key's length can be learned.
    pub(crate) fn contains(&self, offered: Option<&http::HeaderValue>) -> bool {
        let Some(offered) = offered.map(http::HeaderValue::as_bytes) else { return false };
        self.0.iter().fold(false, |found, key| found | same(key.expose().as_bytes(), offered))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a token is 1 to {MAX_TOKEN_LEN} visible ASCII characters")]
pub(crate) struct NotAToken;

macro_rules! token {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) struct $name(String);

        impl $name {
            pub(crate) fn expose(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = NotAToken;

            fn try_from(text: String) -> Result<Self, NotAToken> {
                let fits = (1..=MAX_TOKEN_LEN).contains(&text.len());
                if fits && text.bytes().all(|b| b.is_ascii_graphic()) { Ok(Self(text)) } else { Err(NotAToken) }
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!(stringify!($name), "(..)"))
            }
        }
    };
}

token! {
    /// Opens Wix's APIs for one installation, for minutes or hours. Always safe in a header.
    AccessToken
}

token! {
    /// Can be exchanged for access tokens for as long as the app stays installed.
    RefreshToken
}

impl AccessToken {
    /// For `serialize_with`, in a record that is about to be sealed.
    pub(crate) fn expose_to<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.expose().serialize(serializer)
    }
}

impl RefreshToken {
    /// For `serialize_with`, in a record that is about to be sealed or exported.
    pub(crate) fn expose_optional<S: Serializer>(
        token: &Option<Self>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        token.as_ref().map(Self::expose).serialize(serializer)
    }
}

/// Equality in constant time.
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(a, b).is_ok()
}

/// A hash that can stand for a secret without revealing it. Each part's length is hashed too, so that
/// `["ab", "c"]` and `["a", "bc"]` differ.
pub(crate) fn fingerprint(parts: &[&[u8]]) -> [u8; 16] {
    let mut hash = digest::Context::new(&digest::SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let mut name = [0; 16];
    name.copy_from_slice(&hash.finish().as_ref()[..16]);
    name
}

/// Bytes from the system's secure generator.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if aws_lc_rs::rand::fill(&mut bytes).is_err() {
        // AWS-LC itself aborts when it has no entropy. Going on with zeros would be far worse.
        std::process::abort();
    }
    bytes
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
