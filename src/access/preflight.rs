//! Telling a browser's CORS preflight, which has no credential, from a request disguised as one.

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::{Method, Request};
use hyper::body::Body;

use crate::web::names::reads_as;
use crate::web::query;

/// Frameworks run the handler of the method that one of these names.
const OVERRIDE_HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
/// The same in the query. PHP reads `.method` as `_method`.
const OVERRIDE_PARAMETER: &str = "_method";

/// A browser never gives a preflight a body or a method override.
pub(crate) fn is_preflight(request: &Request<impl Body>) -> bool {
    let headers = request.headers();
    let overrides_method = || {
        let mut parameters = query::pairs(request.uri().query().unwrap_or_default());
        headers.keys().any(|name| OVERRIDE_HEADERS.iter().any(|known| reads_as(name.as_str(), known)))
            || parameters.any(|(name, _)| reads_as(&name.to_ascii_lowercase(), OVERRIDE_PARAMETER))
    };
    request.method() == Method::OPTIONS
        && headers.contains_key(ORIGIN)
        && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        && request.body().is_end_stream()
        && !overrides_method()
}
