//! The gateway's own replies. Every failure becomes a [`Refusal`], and this is the one place that
//! turns it into a response.

mod code;
mod page;

use std::borrow::Cow;
use std::ops::Deref;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Response, StatusCode};

pub(crate) use self::code::Code;
pub(crate) use self::page::{Branding, Page, PageLink, escape};
use crate::web::names;

/// How long a caller is asked to wait when nothing better is known.
const DEFAULT_RETRY: Duration = Duration::from_secs(5);

/// Why a request was not served. The message is for a developer, and holds nothing secret.
/// It is boxed, so that a `Result` costs nothing to pass up the pipeline.
#[derive(Clone, Debug)]
pub(crate) struct Refusal(Box<Details>);

#[derive(Clone, Debug)]
pub(crate) struct Details {
    pub code: Code,
    pub message: Cow<'static, str>,
    retry_after: Option<Duration>,
    link: Option<PageLink>,
    allow: Option<&'static str>,
    /// Replaces the code's own heading and advice on the error page.
    wording: Option<(&'static str, &'static str)>,
}

impl Deref for Refusal {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl Refusal {
    pub(crate) fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details {
            code,
            message: message.into(),
            retry_after: None,
            link: None,
            allow: None,
            wording: None,
        }))
    }

    pub(crate) fn rate_limited(what: &'static str, wait: Duration) -> Self {
        Self::new(Code::RateLimited, what).retry_after(wait)
    }

    pub(crate) fn wrong_method(allow: &'static str) -> Self {
        let mut refusal = Self::new(Code::MethodNotAllowed, format!("This path takes only {allow}."));
        refusal.0.allow = Some(allow);
        refusal
    }

    pub(crate) fn retry_after(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    /// For a refusal where the advice of its code would lead the reader back to the same page.
    pub(crate) fn worded_as(mut self, heading: &'static str, advice: &'static str) -> Self {
        self.0.wording = Some((heading, advice));
        self
    }

    /// Adds a link to the error page, unless it has one already.
    pub(crate) fn or_link(mut self, label: &'static str, url: String) -> Self {
        self.0.link.get_or_insert(PageLink { label, url, opens_new_tab: false });
        self
    }

    /// Links to Wix's pricing page. It opens in a new tab, because the refused page is in the dashboard's frame.
    pub(crate) fn upgrade_at(mut self, url: String) -> Self {
        self.0.link = Some(PageLink { label: "Upgrade", url, opens_new_tab: true });
        self
    }

    /// Offers to load the same URL again. The link is empty, so that the page does not hold the URL's authorization code.
    pub(crate) fn or_reload(self) -> Self {
        self.or_link("Try again", String::new())
    }

    /// Whether the same request may succeed a moment later.
    pub(crate) fn is_temporary(&self) -> bool {
        self.code.status().is_server_error() || self.code == Code::RateLimited
    }

    pub(crate) fn respond(&self, audience: &Audience, request_id: &str) -> Response<Bytes> {
        self.respond_as(&Branding::default(), audience, request_id)
    }

    /// As [`Self::respond`], with the app's name and support link on the page.
    pub(crate) fn respond_as(
        &self,
        branding: &Branding,
        audience: &Audience,
        request_id: &str,
    ) -> Response<Bytes> {
        let status = self.code.status();
        let mut response = if audience.browser {
            let (title, advice) = self.wording.unwrap_or_else(|| self.code.wording());
            let details =
                format!("{}\n{} {} · request {request_id}", self.message, status.as_u16(), self.code.name());
            Page { branding, title, text: advice, link: self.link.as_ref(), details: Some(&details) }
                .respond(status)
        } else {
            let mut body = serde_json::json!({"error": self.code.name(), "message": self.message, "request_id": request_id});
            if let Some(link) = self.link.as_ref().filter(|link| !link.url.is_empty()) {
                let field = if self.code == Code::PlanRequired { "upgrade_url" } else { "retry_url" };
                body[field] = link.url.as_str().into();
            }
            json(status, &body)
        };

        let headers = response.headers_mut();
        headers.insert(&names::ERROR, HeaderValue::from_static(self.code.name()));
        headers.extend(HeaderValue::from_str(request_id).ok().map(|id| (names::REQUEST_ID.clone(), id)));
        headers.extend(self.allow.map(|allow| (header::ALLOW, HeaderValue::from_static(allow))));
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            let wait = self.retry_after.unwrap_or(DEFAULT_RETRY);
            headers.insert(header::RETRY_AFTER, (wait.as_secs() + 1).into());
        }
        // Any origin may read a refusal: it says nothing that the sender could not learn with curl.
        if let Some(origin) = &audience.origin {
            let exposed = HeaderValue::from_static("X-Wixgate-Error, X-Request-Id, Retry-After");
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
            headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
            headers.insert(header::VARY, HeaderValue::from_static("Origin"));
        }
        response
    }
}

/// What decides the form of a refusal: whether a browser will show it, and the request's `Origin`.
/// It is noted before the request is handed to the backend.
#[derive(Default)]
pub(crate) struct Audience {
    browser: bool,
    origin: Option<HeaderValue>,
}

impl Audience {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let accept = headers.get(header::ACCEPT).map_or(&[][..], HeaderValue::as_bytes);
        Self { browser: accept.starts_with(b"text/html"), origin: headers.get(header::ORIGIN).cloned() }
    }
}

pub(crate) fn json(status: StatusCode, body: &serde_json::Value) -> Response<Bytes> {
    content(status, "application/json", format!("{body}\n"))
}

/// A 302 reply. `url` is built from the config and from percent-encoded values.
pub(crate) fn redirect(url: &str) -> Result<Response<Bytes>, Refusal> {
    let location =
        HeaderValue::from_str(url).map_err(|_| Refusal::new(Code::BadRequest, "The URL is not valid."))?;
    let mut response = content(StatusCode::FOUND, "text/plain; charset=utf-8", String::new());
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

pub(crate) fn no_content() -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = StatusCode::NO_CONTENT;
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// A reply of the gateway's own. It is never cached, and Wix may show it in a frame or a pop-up.
pub(crate) fn content(status: StatusCode, kind: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(body));
    *response.status_mut() = status;
    for (name, value) in [
        ("content-type", kind),
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cross-origin-opener-policy", "unsafe-none"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_code_with_its_status() {
        let rows = include_str!("../../../docs/errors.md").lines().filter(|row| row.starts_with("| `"));
        let listed: Vec<_> = rows.map(|row| row.split('|').skip(1).take(2).collect::<String>()).collect();
        let codes: Vec<_> =
            Code::ALL.iter().map(|code| format!(" `{}`  {} ", code.name(), code.status().as_u16())).collect();
        assert_eq!(listed, codes);
    }
}
