//! Answers to CORS preflights. The backend makes them, with two exceptions.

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

/// What a preflight asked, kept in case the backend cannot answer it.
pub(super) struct Preflight(HeaderMap);

impl Preflight {
    pub(super) fn of(request: &Request<Upload>) -> Option<Self> {
        let answers = [
            (header::ORIGIN, header::ACCESS_CONTROL_ALLOW_ORIGIN),
            (header::ACCESS_CONTROL_REQUEST_METHOD, header::ACCESS_CONTROL_ALLOW_METHODS),
            (header::ACCESS_CONTROL_REQUEST_HEADERS, header::ACCESS_CONTROL_ALLOW_HEADERS),
        ];
        let allowed = |(asked, answer)| Some((answer, request.headers().get(asked)?.clone()));
        is_preflight(request).then(|| Self(answers.into_iter().filter_map(allowed).collect()))
    }

    /// Lets the page send its request, so that it can read why that fails. The browser may not
    /// remember this answer or send cookies on it, in case the backend is back by then.
    pub(super) fn allow_once(self) -> Response<ResponseBody> {
        let mut response = reply::no_content();
        response.headers_mut().extend(self.0);
        response.headers_mut().insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("0"));
        response.map(ResponseBody::Own)
    }
}
