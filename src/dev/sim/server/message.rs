//! The request and reply types that the pages and both APIs share.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use serde_json::{Value, json};

pub(super) type Reply = Response<Full<Bytes>>;

/// An extension of a reply, which says why it was given. The page shows it.
#[derive(Clone)]
pub(super) struct Reason(pub String);

/// A request whose body has been read.
pub(super) struct Request {
    pub head: http::request::Parts,
    pub body: Bytes,
}

impl Request {
    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub fn target(&self) -> &str {
        self.head.uri.path_and_query().map_or("/", |target| target.as_str())
    }

    pub fn header(&self, name: &str) -> &str {
        self.head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        find_pair(self.head.uri.query()?.as_bytes(), name)
    }

    pub fn form(&self, name: &str) -> Option<String> {
        find_pair(&self.body, name)
    }

    /// The body, if it is a JSON object and labelled as JSON.
    pub fn json(&self) -> Option<Value> {
        let media_type = self.header("content-type").split(';').next()?.trim();
        if !media_type.eq_ignore_ascii_case("application/json") {
            return None;
        }
        serde_json::from_slice(&self.body).ok().filter(Value::is_object)
    }
}

pub(super) fn reply(status: u16, content_type: &str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    with_header(reply, "content-type", content_type)
}

pub(super) fn ok(body: &Value) -> Reply {
    reply(200, "application/json", body.to_string())
}

pub(super) fn error(status: u16, message: &str) -> Reply {
    let body = json!({"message": message, "details": {}}).to_string();
    with_reason(reply(status, "application/json", body), message.to_owned())
}

pub(super) fn with_reason(mut reply: Reply, reason: String) -> Reply {
    reply.extensions_mut().insert(Reason(reason));
    reply
}

pub(super) fn redirect(status: u16, to: &str) -> Reply {
    with_header(reply(status, "text/plain", ""), "location", to)
}

pub(super) fn with_header(mut reply: Reply, name: &'static str, value: &str) -> Reply {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().insert(name, value);
    }
    reply
}

fn find_pair(encoded: &[u8], name: &str) -> Option<String> {
    url::form_urlencoded::parse(encoded).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}
