//! What a browser will do with a reply, as far as the request says.

use http::header::{ACCEPT, HeaderMap, HeaderName, HeaderValue};

use super::names;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Destination {
    /// A page in a tab of its own.
    Document,
    /// A page in a frame.
    Frame,
    /// The script of a worker that belongs to one page.
    Worker,
    /// The script of a worker that all tabs share if they name it by the same URL.
    SharedWorker,
    /// The script of a worker that all tabs share.
    ServiceWorker,
    /// A script or a stylesheet, which may load more files with its own URL as their `Referer`.
    ScriptOrStyle,
    /// An image, a font, audio and the like.
    Media,
    /// A beacon, or a script that came through a service worker. The request does not say which.
    NoCors,
    /// `fetch`, XHR, an event stream, a WebSocket, or a client that is no browser.
    Data,
}

impl Destination {
    /// By `Sec-Fetch-Dest`. Browsers omit that on plain http, and make it `empty` for whatever a service
    /// worker passes on. `Sec-Fetch-Mode` and `Accept` then tell most kinds apart.
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let value = |name: &HeaderName| headers.get(name).map(HeaderValue::as_bytes);
        let by_accept = |otherwise| match value(&ACCEPT).unwrap_or_default() {
            accept if accept.starts_with(b"text/html,application/xhtml+xml") => Self::Document,
            accept if accept.starts_with(b"text/css") => Self::ScriptOrStyle,
            accept if accept.starts_with(b"image/") => Self::Media,
            _ => otherwise,
        };
        match value(&names::FETCH_DEST) {
            Some(b"empty") => match value(&names::FETCH_MODE) {
                Some(b"navigate") => Self::Frame,
                // This is how Firefox passes a navigation on.
                Some(b"same-origin") => by_accept(Self::Data),
                Some(b"no-cors") => by_accept(Self::NoCors),
                _ => Self::Data,
            },
            Some(b"websocket") => Self::Data,
            Some(b"document") => Self::Document,
            Some(b"iframe" | b"frame") => Self::Frame,
            Some(b"worker") => Self::Worker,
            Some(b"sharedworker") => Self::SharedWorker,
            Some(b"serviceworker") => Self::ServiceWorker,
            Some(b"script" | b"style") => Self::ScriptOrStyle,
            Some(_) => Self::Media,
            None => by_accept(Self::Data),
        }
    }

    pub(crate) fn is_navigation(self) -> bool {
        matches!(self, Self::Document | Self::Frame)
    }

    /// Whether the reply is a static file, which is usually the same for every caller.
    pub(crate) fn is_asset(self) -> bool {
        matches!(self, Self::ScriptOrStyle | Self::Media)
    }

    /// Whether other sites' tabs will use what this request loads.
    pub(crate) fn is_shared_by_tabs(self) -> bool {
        matches!(self, Self::SharedWorker | Self::ServiceWorker)
    }

    /// Whether the reply's own URL becomes the `Referer` of further requests that are to be signed in.
    pub(crate) fn makes_requests(self) -> bool {
        !matches!(self, Self::Media | Self::NoCors | Self::Data | Self::ServiceWorker)
    }
}
