//! What a browser will do with a reply, as far as the request says.

use http::header::{ACCEPT, HeaderMap, HeaderValue};

use super::names;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Destination {
    /// A page in a tab of its own.
    Document,
    /// A page in a frame.
    Frame,
    /// A worker's script.
    Worker,
    /// A script or a stylesheet, which may load more files with its own URL as their `Referer`.
    ScriptOrStyle,
    /// An image, a font, audio and the like.
    Media,
    /// `fetch`, XHR, a beacon, an event stream, a WebSocket, or a client that is no browser.
    Data,
}

impl Destination {
    /// Reads `Sec-Fetch-Dest`. Browsers omit that header on plain http, and `Accept` then tells most kinds apart.
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        match headers.get(&names::FETCH_DEST).map(HeaderValue::as_bytes) {
            Some(b"empty") => Self::Data,
            Some(b"document") => Self::Document,
            Some(b"iframe" | b"frame") => Self::Frame,
            Some(b"worker" | b"sharedworker") => Self::Worker,
            Some(b"script" | b"style") => Self::ScriptOrStyle,
            Some(_) => Self::Media,
            None => match headers.get(ACCEPT).map_or(&[][..], HeaderValue::as_bytes) {
                accept if accept.starts_with(b"text/html,application/xhtml+xml") => Self::Document,
                accept if accept.starts_with(b"text/css") => Self::ScriptOrStyle,
                accept if accept.starts_with(b"image/") => Self::Media,
                _ => Self::Data,
            },
        }
    }

    pub(crate) fn is_navigation(self) -> bool {
        matches!(self, Self::Document | Self::Frame)
    }

    /// Whether the reply is a static file, which is usually the same for every caller.
    pub(crate) fn is_asset(self) -> bool {
        matches!(self, Self::ScriptOrStyle | Self::Media)
    }

    /// Whether the reply's own URL becomes the `Referer` of further requests.
    pub(crate) fn makes_requests(self) -> bool {
        !matches!(self, Self::Media | Self::Data)
    }
}
