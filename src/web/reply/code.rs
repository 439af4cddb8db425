//! The error codes. They are public interface: docs/errors.md lists each with its fix.

use http::StatusCode;

macro_rules! codes {
    ($($variant:ident = $status:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code { $($variant),* }

        impl Code {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub(crate) fn status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$status),* }
            }
        }
    };
}

codes! {
    // The caller is at fault.
    BadRequest = BAD_REQUEST "bad_request",
    BadPath = BAD_REQUEST "bad_path",
    ConflictingCredentials = BAD_REQUEST "conflicting_credentials",
    MissingCredential = UNAUTHORIZED "missing_credential",
    InvalidCredential = UNAUTHORIZED "invalid_credential",
    ExpiredCredential = UNAUTHORIZED "expired_credential",
    UntrustedTag = UNAUTHORIZED "untrusted_tag",
    InvalidKey = UNAUTHORIZED "invalid_key",
    PlanRequired = PAYMENT_REQUIRED "plan_required",
    RoleTooLow = FORBIDDEN "role_too_low",
    NeedsProxy = FORBIDDEN "needs_proxy",
    NotFound = NOT_FOUND "not_found",
    MethodNotAllowed = METHOD_NOT_ALLOWED "method_not_allowed",
    RequestTimeout = REQUEST_TIMEOUT "request_timeout",
    BodyTooLarge = PAYLOAD_TOO_LARGE "body_too_large",
    UrlTooLong = URI_TOO_LONG "url_too_long",
    RateLimited = TOO_MANY_REQUESTS "rate_limited",
    HeadersTooLarge = REQUEST_HEADER_FIELDS_TOO_LARGE "headers_too_large",
    // An install did not go through.
    InvalidState = BAD_REQUEST "invalid_state",
    InstallCancelled = BAD_REQUEST "install_cancelled",
    InstallMismatch = BAD_REQUEST "install_mismatch",
    ExchangeRefused = FORBIDDEN "code_refused",
    InstallPending = SERVICE_UNAVAILABLE "install_pending",
    // Wix, the store or the backend is at fault.
    TokenRefused = FORBIDDEN "token_refused",
    WixUnavailable = SERVICE_UNAVAILABLE "wix_unavailable",
    StoreUnavailable = SERVICE_UNAVAILABLE "store_unavailable",
    RecordUnreadable = SERVICE_UNAVAILABLE "record_unreadable",
    QueueFull = SERVICE_UNAVAILABLE "queue_full",
    BackendFailed = BAD_GATEWAY "backend_failed",
    BackendTimeout = GATEWAY_TIMEOUT "backend_timeout",
}

impl Code {
    /// A heading and advice for a site owner or visitor, who knows nothing of gateways. Where a mistake
    /// in the app would make the advice lead back to the same page, it also says what to do then.
    pub(super) fn wording(self) -> (&'static str, &'static str) {
        match self {
            Self::InstallCancelled => (
                "The installation was cancelled",
                "Nothing was added to your site. You can start again at any time.",
            ),
            Self::InvalidState => (
                "This installation link has expired",
                "Start the installation again. It only takes a moment. \
                 If this page comes back, send the details below to the app’s support.",
            ),
            Self::InstallMismatch | Self::ExchangeRefused => (
                "The installation did not finish",
                "Wix could not confirm it. Please start the installation again. \
                 If this page comes back, send the details below to the app’s support.",
            ),
            Self::InstallPending => {
                ("Almost there", "Your installation is saved, and we are waiting for Wix to confirm it.")
            }
            Self::MissingCredential
            | Self::InvalidCredential
            | Self::UntrustedTag
            | Self::ConflictingCredentials => (
                "Open this app from Wix",
                "We could not tell which site this is for. Open the app again from Wix. \
                 If this page comes back, send the details below to the app’s support.",
            ),
            Self::ExpiredCredential => (
                "This page has expired",
                "Reload your Wix dashboard, or the Wix page that you came from, to sign in again. \
                 If this page comes back, send the details below to the app’s support.",
            ),
            Self::PlanRequired => {
                ("Upgrade to use this feature", "It is not part of this site’s current plan.")
            }
            Self::RoleTooLow => ("You don’t have access to this page", "Ask the site’s owner for access."),
            Self::TokenRefused => (
                "This app is not connected to the site",
                "It may have been removed. Install it again from Wix. \
                 If this page comes back, send the details below to the app’s support.",
            ),
            Self::RateLimited => ("Too many requests", "Wait a moment, then try again."),
            _ if self.status().is_server_error() => (
                "The app is unavailable right now",
                "The problem is not on your side. Please try again in a moment.",
            ),
            _ => (
                "This request could not be handled",
                "Go back and try again. \
                 If this page comes back, send the details below to the app’s support.",
            ),
        }
    }
}
