//! Headers that are made once and added to many requests.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};

pub(crate) type FixedHeaders = Box<[(&'static HeaderName, HeaderValue)]>;

/// Leaves out a value that is missing, or is not valid in a header. The values share one allocation, because
/// with many sites in use each further one is another miss in the processor's cache.
pub(crate) fn fixed_headers<'v>(
    headers: impl IntoIterator<Item = (&'static HeaderName, Option<&'v str>)>,
) -> FixedHeaders {
    let present: Vec<_> = headers.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    let mut all = Bytes::from(present.iter().map(|(_, value)| *value).collect::<String>());
    let header = |(name, value): (_, &str)| {
        Some((name, HeaderValue::from_maybe_shared(all.split_to(value.len())).ok()?))
    };
    present.into_iter().filter_map(header).collect()
}
