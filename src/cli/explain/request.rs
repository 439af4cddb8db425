//! Building the request that `explain`'s options describe. No message here quotes a value, since any may be a credential.

use std::io::Read;
use std::path::Path;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Request};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

use super::args::Options;
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::config::text::decode_lossy;
use crate::proxy::Upload;

/// Far more than any URL or webhook has.
const LARGEST_INPUT: u64 = 64 << 20;
/// The characters that a browser percent-encodes in a path, besides those that are not ASCII.
const BROWSERS_ENCODE: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

pub(super) struct Described {
    pub request: Request<Upload>,
    pub body: Option<Bytes>,
    /// `None` if the URL was only a path.
    pub origin: Option<String>,
}

pub(super) fn describe(config: &Config, options: &Options) -> Outcome<Described> {
    let standard_input = Path::new("-");
    let url = match options.url.as_str() {
        "-" if options.body.as_deref() == Some(standard_input) => {
            return Err(usage("only one of the URL and --body can come from standard input"));
        }
        "-" => decode_lossy(&read(standard_input)?).into_owned(),
        url => url.to_owned(),
    };
    let (origin, target) = split_url(url.trim())?;

    let mut request = Request::new(Upload::default());
    *request.uri_mut() =
        target.parse().map_err(|_| usage("the URL has a character that no browser sends"))?;
    for (index, header) in options.headers.iter().enumerate() {
        let (name, value) = parse_header(header).ok_or_else(|| {
            usage(format!("--header number {} is not of the form 'Name: value'", index + 1))
        })?;
        request.headers_mut().append(name, value);
    }
    if let Ok(host) = config.server.public_url.authority.as_str().parse() {
        request.headers_mut().entry(http::header::HOST).or_insert(host);
    }
    let method = options.method.as_deref().unwrap_or(if options.body.is_some() { "POST" } else { "GET" });
    *request.method_mut() = Method::from_bytes(method.to_ascii_uppercase().as_bytes())
        .map_err(|_| usage("--method is not an HTTP method"))?;

    // A payment's signature covers the exact bytes. A JWT may have been saved by any editor.
    let is_exact = request.headers().contains_key("digest");
    let body = options.body.as_deref().map(read).transpose()?;
    let body =
        body.map(|body| if is_exact { body.into() } else { Bytes::from(decode_lossy(&body).into_owned()) });
    if let Some(body) = &body {
        *request.body_mut() = body.clone().into();
    }
    Ok(Described { request, body, origin })
}

/// The origin, and the path and query. Those keep their dot segments and backslashes, which the gateway
/// must judge and a URL parser would remove.
fn split_url(text: &str) -> Outcome<(Option<String>, String)> {
    let text = text.split('#').next().unwrap_or_default();
    if text.starts_with('/') {
        return Ok((None, utf8_percent_encode(text, BROWSERS_ENCODE).to_string()));
    }
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let (url, (_, rest)) = url
        .zip(text.split_once("://"))
        .ok_or_else(|| usage("the URL must begin with https://, http:// or /"))?;
    let target = rest.find(['/', '?']).map_or("", |start| &rest[start..]);
    let target = utf8_percent_encode(target.strip_prefix('/').unwrap_or(target), BROWSERS_ENCODE);
    Ok((Some(url.origin().ascii_serialization()), format!("/{target}")))
}

fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim().parse().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
}

fn read(file: &Path) -> Outcome<Vec<u8>> {
    let cannot = |error| usage(format!("cannot read {}: {error}", file.display()));
    let input: Box<dyn Read> = match file.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(file).map_err(cannot)?),
    };
    let mut bytes = Vec::new();
    input.take(LARGEST_INPUT).read_to_end(&mut bytes).map_err(cannot)?;
    Ok(bytes)
}

fn usage(message: impl Into<String>) -> Failure {
    Failure::Usage(message.into())
}
