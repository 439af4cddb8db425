//! Replies to CORS preflights. The backend answers them, but on a guarded route the gateway passes on only
//! the CORS headers, and while the backend is unavailable the gateway answers itself.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Request, Response};

use crate::access::is_preflight;
use crate::proxy::{ResponseBody, Upload};
use crate::web::reply;

/// The backend's answer to a preflight on a guarded route, cut down to what a browser reads. Many
/// backends run the page's handler whatever the method.
pub(super) fn only_cors_headers(mut response: Response<ResponseBody>) -> Response<ResponseBody> {
    response
        .headers_mut()
        .retain(|name, _| name.as_str().starts_with("access-control-") || name == header::VARY);
    response.map(|_| ResponseBody::Own(Bytes::new()))
}

/// The headers that would allow what a preflight asked for. They are used if the backend cannot answer.
pub(super) struct Preflight(HeaderMap);

impl Preflight {
    pub(super) fn of(request: &Request<Upload>) -> Option<Self> {
        if !is_preflight(request) {
            return None;
        }
        let answers = [
            (header::ORIGIN, header::ACCESS_CONTROL_ALLOW_ORIGIN),
            (header::ACCESS_CONTROL_REQUEST_METHOD, header::ACCESS_CONTROL_ALLOW_METHODS),
            (header::ACCESS_CONTROL_REQUEST_HEADERS, header::ACCESS_CONTROL_ALLOW_HEADERS),
        ];
        let allowed = |(asked, answer)| Some((answer, request.headers().get(asked)?.clone()));
        Some(Self(answers.into_iter().filter_map(allowed).collect()))
    }

    /// Allows the request, so that the page gets the gateway's error and not a CORS failure. The browser may
    /// neither cache this answer nor send cookies, because the backend may be back and have stricter rules.
    pub(super) fn allow_once(self) -> Response<ResponseBody> {
        let mut response = reply::no_content();
        response.headers_mut().extend(self.0);
        response.headers_mut().insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("0"));
        response.map(ResponseBody::Own)
    }
}
