//! The one page that the gateway shows to people. It has no script and loads nothing.

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, HeaderValue};
use http::{Response, StatusCode};

/// `app.name` and `app.support_url`: whose page this is, and where to get help.
#[derive(Clone, Debug, Default)]
pub(crate) struct Branding {
    pub name: Option<String>,
    pub support_url: Option<String>,
}

pub(crate) struct Page<'a> {
    pub branding: &'a Branding,
    pub title: &'a str,
    pub text: &'a str,
    pub link: Option<&'a PageLink>,
    /// Technical details, which a site owner can pass on to support.
    pub details: Option<&'a str>,
}

#[derive(Clone, Debug)]
pub(crate) struct PageLink {
    pub label: &'static str,
    pub url: String,
    pub opens_new_tab: bool,
}

impl PageLink {
    fn html(&self) -> String {
        let url = escape(&self.url);
        let label = self.label;
        if !self.opens_new_tab {
            return format!("<p><a href=\"{url}\">{label}</a></p>");
        }
        // The second link reloads the page, which a browser has no button for in a frame.
        format!(
            "<p><a href=\"{url}\" target=\"_blank\">{label}</a></p>\n\
             <p>When you have done that, <a class=\"plain\" href=\"\">continue</a>.</p>"
        )
    }
}

impl Page<'_> {
    pub(crate) fn respond(&self, status: StatusCode) -> Response<Bytes> {
        let link = self.link.map(PageLink::html);
        let details = self.details.map(|details| format!("<footer>{}</footer>", escape(details)));
        let Branding { name, support_url } = self.branding;
        let support = support_url.as_ref().map(|url| {
            format!(
                "<p>Need help? <a class=\"plain\" href=\"{}\" target=\"_blank\">Contact support</a>.</p>",
                escape(url)
            )
        });
        let html = format!(
            include_str!("page.html"),
            title = escape(self.title),
            name = name.as_ref().map(|name| format!("<header>{}</header>", escape(name))).unwrap_or_default(),
            support = support.unwrap_or_default(),
            text = escape(self.text),
            link = link.unwrap_or_default(),
            details = details.unwrap_or_default(),
        );
        let mut response = super::content(status, "text/html; charset=utf-8", html);
        let policy = HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'");
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
        response
    }
}

/// Makes text safe between HTML tags, and in a double-quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
