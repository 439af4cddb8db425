//! Adding one of the gateway's scripts to a page of HTML.

mod body;
mod gzip;
mod insertion;
mod script;

use std::sync::Once;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Response, StatusCode};

use self::body::WithScript;
#[cfg(feature = "demo")]
pub(crate) use self::insertion::fuzz;
pub(super) use self::script::AddedScript;
use crate::proxy::ResponseBody;

/// Asks the backend for gzip or for no compression, which are the two that the gateway can read.
pub(super) fn ask_for_readable(headers: &mut HeaderMap) {
    let accepts_gzip = lower_case(headers, header::ACCEPT_ENCODING).split(',').any(|item| {
        let (coding, weight) = item.split_once(";q=").unwrap_or((item, "1"));
        coding == "gzip" && weight.parse::<f32>().is_ok_and(|weight| weight > 0.0)
    });
    let coding = if accepts_gzip { "gzip" } else { "identity" };
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(coding));
}

/// Adds the element that `element` makes, if the reply is a page. `element` may change the page's policies.
pub(super) fn add_script(
    response: &mut Response<ResponseBody>,
    element: impl FnOnce(&mut HeaderMap) -> String,
) {
    // A 304 has no body, but its headers replace those of the page that the browser has kept.
    let is_kept_page = response.status() == StatusCode::NOT_MODIFIED;
    if !is_kept_page && !can_take_script(response) {
        return;
    }
    let element = element(response.headers_mut());
    if !is_kept_page {
        insert_element(response, element);
    }
}

/// Whether the reply is a whole page of HTML that the browser will show, in bytes that we can read.
fn can_take_script(response: &Response<ResponseBody>) -> bool {
    static WARNING: Once = Once::new();
    let headers = response.headers();
    let status = response.status();
    let kind = lower_case(headers, header::CONTENT_TYPE);
    let disposition = lower_case(headers, header::CONTENT_DISPOSITION);
    let is_page = kind.starts_with("text/html")
        && !kind.contains("utf-16")
        && matches!(disposition.split(';').next(), Some("" | "inline"))
        && !(status.is_informational() || status.is_redirection())
        && !matches!(
            status,
            StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT | StatusCode::PARTIAL_CONTENT
        );
    let is_readable = matches!(&*lower_case(headers, header::CONTENT_ENCODING), "" | "identity" | "gzip");
    if is_page && !is_readable {
        WARNING.call_once(|| {
            tracing::warn!(
                "the backend compressed a page with something else than the gzip that it was asked for, so the \
                 page has no session script; pushState and WebSockets there will lose the session"
            )
        });
    }
    is_page && is_readable
}

fn insert_element(response: &mut Response<ResponseBody>, element: String) {
    // These describe the bytes as the backend sent them.
    let headers = response.headers_mut();
    for name in ["content-length", "accept-ranges", "content-md5", "content-digest", "repr-digest", "digest"]
    {
        headers.remove(name);
    }
    if let Some(etag) = headers.get_mut(header::ETAG).filter(|etag| etag.as_bytes().starts_with(b"\""))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())
    {
        *etag = weak;
    }
    let is_gzip = lower_case(headers, header::CONTENT_ENCODING) == "gzip";
    response.body_mut().filter(|body| WithScript::new(body, element, is_gzip));
}

/// A header's first value in lower case and without spaces. It is empty if the header is missing.
fn lower_case(headers: &HeaderMap, name: HeaderName) -> String {
    let value = headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
    String::from_utf8_lossy(value).to_ascii_lowercase().replace([' ', '\t'], "")
}
