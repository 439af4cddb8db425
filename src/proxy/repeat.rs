//! Keeping a request's head, so that it can be sent again after hyper has taken the request.

use http::{HeaderName, HeaderValue, Method, Request, Uri};
use hyper::body::Body;

use super::upload::Upload;

/// Room for the gateway's own headers and a few more. Allocators are fastest up to this size.
const USUAL_SIZE: usize = 1024;

/// Nearly every copy is dropped unused, so the headers are kept as text, which is cheaper than a `HeaderMap`.
pub(super) struct RequestCopy {
    method: Method,
    uri: Uri,
    /// Each name and each value, with a line feed after it. Neither can hold one.
    headers: Vec<u8>,
}

impl RequestCopy {
    /// Only a request that is idempotent and has no body may be sent again after it was written.
    pub(super) fn if_repeatable(request: &Request<Upload>) -> Option<Self> {
        if !(request.method().is_idempotent() && request.body().is_end_stream()) {
            return None;
        }
        let mut headers = Vec::with_capacity(USUAL_SIZE);
        for (name, value) in request.headers() {
            for text in [name.as_ref(), value.as_bytes()] {
                headers.extend_from_slice(text);
                headers.push(b'\n');
            }
        }
        Some(Self { method: request.method().clone(), uri: request.uri().clone(), headers })
    }

    pub(super) fn into_request(self) -> Option<Request<Upload>> {
        let mut request = Request::default();
        *request.method_mut() = self.method;
        *request.uri_mut() = self.uri;
        let mut lines = self.headers.split(|byte| *byte == b'\n');
        while let Some((name, value)) = lines.next().zip(lines.next()) {
            let name = HeaderName::from_bytes(name).ok()?;
            request.headers_mut().try_append(name, HeaderValue::from_bytes(value).ok()?).ok()?;
        }
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_has_every_header_in_its_order_byte_for_byte() {
        let mut request = Request::delete("/a?b=%0A").body(Upload::default()).unwrap();
        let long = [b'x'; 2 * USUAL_SIZE];
        for (name, value) in [("b", &b"1: \t\xff"[..]), ("a", b""), ("b", &long), ("cookie", b""), ("b", b"")]
        {
            request.headers_mut().append(name, HeaderValue::from_bytes(value).unwrap());
        }
        let again = RequestCopy::if_repeatable(&request).unwrap().into_request().unwrap();
        assert_eq!((again.method(), again.uri()), (request.method(), request.uri()));
        assert!(again.headers().iter().eq(request.headers()));
    }
}
