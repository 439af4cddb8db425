//! Keeping the gateway's own secrets out of replies. Some backends copy every request header into
//! their response, under its own name or another.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Once;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response};
use hyper::body::{Body, Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;

use crate::config::Config;
use crate::proxy::{ProxyError, ResponseBody, is_forwarding};
use crate::tokens::Token;
use crate::web::query;

/// A value this long is unlikely to stand in a reply by chance.
const LONG: usize = 16;
/// A value this long could be a password, if its name or its mix of characters says so.
const MEDIUM: usize = 8;
const SECRET_NAMES: [&str; 7] = ["secret", "key", "token", "auth", "pass", "cookie", "signature"];

pub(super) struct SecretFilter {
    /// From `backend.headers`.
    secrets: Vec<Secret>,
    removed: Counter,
}

/// How to recognise one value of `backend.headers` in a reply. The shorter the value, the closer the match
/// must be. Otherwise a value such as `1` would have unrelated headers removed.
enum Secret {
    Anywhere(String),
    WholeValue(String),
    UnderItsName(HeaderName, String),
}

impl SecretFilter {
    pub(super) fn new(config: &Config, removed: Counter) -> Rc<Self> {
        let values = config
            .backend
            .headers
            .iter()
            .map(|(name, value)| (name, String::from_utf8_lossy(value.as_bytes())));
        let secrets =
            values.flat_map(|(name, value)| Secret::of(name, &value, &config.server.public_url.base));
        Rc::new(Self { secrets: secrets.collect(), removed })
    }

    /// Removes every header and trailer that holds `token` or a secret of `backend.headers`.
    pub(super) fn apply(self: &Rc<Self>, token: Option<&Token>, response: &mut Response<ResponseBody>) {
        if token.is_none() && self.secrets.is_empty() {
            return;
        }
        self.filter(token, response.headers_mut());
        // Only a chunked body can end in trailers.
        if response.body().size_hint().exact().is_none() {
            response.body_mut().filter(|body| Trailers { body, token: token.cloned(), filter: self.clone() });
        }
    }

    fn filter(&self, token: Option<&Token>, headers: &mut HeaderMap) {
        headers.retain(|name, value| {
            let value = value.as_bytes();
            let leaks = token.is_some_and(|token| token.is_in(value))
                || self.secrets.iter().any(|secret| secret.is_in(name, value));
            if leaks {
                self.report(name);
            }
            !leaks
        });
    }

    fn report(&self, name: &HeaderName) {
        static WARNING: Once = Once::new();
        self.removed.inc();
        WARNING.call_once(|| {
            tracing::warn!(
                "the backend's reply had the access token or a value of backend.headers in its header {name}, which \
                 was removed; stop the backend from copying request headers into its replies"
            )
        });
    }
}

impl Secret {
    /// The patterns that find this header's value in a reply. There are none if it does not look like a
    /// secret.
    fn of(name: &HeaderName, value: &str, public_url: &str) -> Vec<Self> {
        let named_secret = SECRET_NAMES.iter().any(|word| name.as_str().contains(word));
        let value =
            ["Bearer ", "Basic "].iter().find_map(|scheme| value.strip_prefix(scheme)).unwrap_or(value);
        if !named_secret
            && (is_forwarding(name.as_str()) || public_url.contains(value) || is_url_or_media_type(value))
        {
            return Vec::new();
        }
        let mixed =
            value.contains(|c: char| c.is_ascii_digit()) && value.contains(|c: char| c.is_ascii_alphabetic());
        if value.len() >= if named_secret { MEDIUM } else { LONG } {
            // A cookie or a URL would hold it percent-encoded.
            vec![Self::Anywhere(value.into()), Self::Anywhere(query::encode(value).to_string())]
        } else if value.len() >= MEDIUM && mixed {
            vec![Self::WholeValue(value.into())]
        } else if named_secret {
            vec![Self::UnderItsName(name.clone(), value.into())]
        } else {
            Vec::new()
        }
    }

    fn is_in(&self, name: &HeaderName, value: &[u8]) -> bool {
        let holds = |secret: &String| memchr::memmem::find(value, secret.as_bytes()).is_some();
        match self {
            Self::Anywhere(secret) => holds(secret),
            Self::WholeValue(secret) => value == secret.as_bytes(),
            Self::UnderItsName(own, secret) => name.as_str().ends_with(own.as_str()) && holds(secret),
        }
    }
}

/// A reply may well repeat these: in `Location`, say, or in `Content-Type`.
fn is_url_or_media_type(value: &str) -> bool {
    let is_bare_origin = value
        .split_once("://")
        .is_some_and(|(_, rest)| !rest.trim_end_matches('/').contains(['/', '@', '?']));
    is_bare_origin || value.starts_with("application/") || value.starts_with("text/")
}

/// A body whose trailers pass the filter too.
struct Trailers {
    body: ResponseBody,
    token: Option<Token>,
    filter: Rc<SecretFilter>,
}

impl Body for Trailers {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ProxyError>>> {
        let mut frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(trailers) = frame.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut()) {
            self.filter.filter(self.token.as_ref(), trailers);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
