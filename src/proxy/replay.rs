//! A bodiless request, kept in case it must be sent again.

use http::{HeaderName, HeaderValue, Method, Request, Uri};
use hyper::body::Body;

use super::Upload;

/// Room for a browser's usual headers and a token.
const USUAL: usize = 2048;

/// The method, the target, and each header's name and value, with a line break after each: none of
/// them can hold one. Nearly every copy is dropped unread, and this costs far less to make and drop
/// than a clone of the header map, which touches every buffer that its values share.
pub(super) struct Replay(Vec<u8>);

impl Replay {
    /// `None` if the request is not safe to repeat.
    pub(super) fn of(request: &Request<Upload>) -> Option<Self> {
        if !(request.method().is_idempotent() && request.body().is_end_stream()) {
            return None;
        }
        let mut lines = Vec::with_capacity(USUAL);
        let mut add = |line: &[u8]| {
            lines.extend_from_slice(line);
            lines.push(b'\n');
        };
        add(request.method().as_str().as_bytes());
        add(request.uri().path_and_query()?.as_str().as_bytes());
        for (name, value) in request.headers() {
            add(name.as_ref());
            add(value.as_bytes());
        }
        Some(Self(lines))
    }

    pub(super) fn into_request(self) -> Option<Request<Upload>> {
        let (mut lines, mut request) = (self.0.split(|byte| *byte == b'\n'), Request::default());
        *request.method_mut() = Method::from_bytes(lines.next()?).ok()?;
        *request.uri_mut() = Uri::try_from(lines.next()?).ok()?;
        while let (Some(name), Some(value)) = (lines.next(), lines.next()) {
            request
                .headers_mut()
                .append(HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?);
        }
        Some(request)
    }
}
