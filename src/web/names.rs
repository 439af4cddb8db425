//! The names of the headers and parameters that the gateway defines or reads.

use http::HeaderName;

macro_rules! headers {
    ($($constant:ident = $name:literal;)*) => {
        $(pub(crate) static $constant: HeaderName = HeaderName::from_static($name);)*
    };
}

headers! {
    INSTANCE_ID = "x-wix-instance-id";
    ROLE = "x-wixgate-role";
    USER_ID = "x-wixgate-user-id";
    PLAN = "x-wixgate-plan";
    SITE_ID = "x-wixgate-site-id";
    ORIGIN_INSTANCE_ID = "x-wixgate-origin-instance-id";
    TOKEN_EXPIRES = "x-wixgate-token-expires";
    EVENT = "x-wixgate-event";
    EVENT_ID = "x-wixgate-event-id";
    ORIGINAL_AUTHORIZATION = "x-wixgate-original-authorization";
    KEY = "x-wixgate-key";
    ERROR = "x-wixgate-error";
    CACHE_CONTROL = "x-wixgate-cache-control";
    FETCH_DEST = "sec-fetch-dest";
    FETCH_MODE = "sec-fetch-mode";
    FETCH_SITE = "sec-fetch-site";
    REQUEST_ID = "x-request-id";
    FORWARDED_FOR = "x-forwarded-for";
    FORWARDED_PROTO = "x-forwarded-proto";
    FORWARDED_HOST = "x-forwarded-host";
    FORWARDED_URI = "x-forwarded-uri";
    FORWARDED_METHOD = "x-forwarded-method";
}

/// The identity headers that every forward-auth config overwrites. [`SITE_ID`] and [`ORIGIN_INSTANCE_ID`]
/// are not among them, since a config from before version 0.3.0 would pass on a client's own.
pub(crate) static FOR_BACKEND: [&HeaderName; 8] =
    [&INSTANCE_ID, &ROLE, &USER_ID, &PLAN, &TOKEN_EXPIRES, &EVENT, &EVENT_ID, &ORIGINAL_AUTHORIZATION];

pub(crate) const PASS_PARAMETER: &str = "wixgate_pass";
pub(crate) const SESSION_PARAMETER: &str = "wixgate_session";
pub(crate) const HEALTH_PATH: &str = "/_wix/health";

/// Whether a backend could take the header `name` for `known`. CGI, WSGI and PHP turn every
/// punctuation mark into `_`, so `x_wix.instance-id` reads there as `x-wix-instance-id`.
/// Both are in lower case, as every `HeaderName` is.
pub(crate) fn reads_as(name: &str, known: &str) -> bool {
    name.len() == known.len() && starts_as(name, known)
}

/// As [`reads_as`], for the start of a name.
pub(crate) fn starts_as(name: &str, prefix: &str) -> bool {
    let alike = |(a, b): (u8, u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(alike)
}

/// Whether only the gateway may set this header.
pub(crate) fn is_identity(name: &str) -> bool {
    starts_as(name, "x-wixgate-") || reads_as(name, "x-wix-instance-id")
}
