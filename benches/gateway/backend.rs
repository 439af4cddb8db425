//! A fast backend. The load names each request's installation in `X-Site`, and a request that
//! lacks a live token of that installation counts as wrong.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use wixgate::sim::{Sim, Subject};

use crate::Result;

pub const SITE: &str = "x-site";
const SMALL: &[u8] = br#"{"ok":true}"#;
pub static LARGE: [u8; 64 << 10] = [b' '; 64 << 10];
/// A dashboard's page is at each of these.
pub const PAGE_PATHS: [&str; 2] = ["/dashboard", "/paid"];
const PAGE: &[u8] =
    b"<!doctype html><html><head><title>Orders</title></head><body>No orders yet</body></html>";
const FRAMEWORK: [(&str, &str); 7] = [
    ("x-powered-by", "Express"),
    ("etag", "W/\"7d0-a1b2c3d4e5f6\""),
    ("cache-control", "private, no-cache"),
    ("vary", "Accept-Encoding"),
    ("connection", "keep-alive"),
    ("keep-alive", "timeout=5"),
    ("transfer-encoding", "chunked"),
];

const LOGIN: [(&str, &str); 4] = [
    ("location", "/settings?saved=1"),
    ("set-cookie", "flash=saved; Path=/; HttpOnly; Secure; SameSite=None"),
    ("set-cookie", "csrf=0123456789abcdef0123456789abcdef; Path=/; Secure"),
    ("content-security-policy", "default-src 'self'; frame-ancestors https://*.wix.com"),
];

/// The backend's reply at one path.
pub struct Canned {
    pub status: StatusCode,
    headers: &'static [(&'static str, &'static str)],
    pub body: &'static [u8],
}

impl Canned {
    pub fn at(path: &str) -> Self {
        let (status, headers, body) = match path {
            "/large" => (StatusCode::OK, &[][..], &LARGE[..]),
            "/api/orders" => (StatusCode::OK, &FRAMEWORK[..], &LARGE[..2000]),
            "/Reports/Q1%202026.csv" => (StatusCode::OK, &FRAMEWORK[..], &LARGE[..12_000]),
            "/settings/save" => (StatusCode::SEE_OTHER, &LOGIN[..], &[][..]),
            "/items/7" => (StatusCode::NO_CONTENT, &[][..], &[][..]),
            "/items" => (StatusCode::NOT_MODIFIED, &FRAMEWORK[..4], &[][..]),
            _ if PAGE_PATHS.contains(&path) => (StatusCode::OK, &[("content-type", "text/html")][..], PAGE),
            _ => (StatusCode::OK, &[][..], SMALL),
        };
        Self { status, headers, body }
    }
}

pub struct Backend {
    pub address: SocketAddr,
    served: AtomicU64,
    wrong: AtomicU64,
    sim: Sim,
    /// Each installation's last token, and when it expires.
    checked: Mutex<HashMap<String, (String, SystemTime)>>,
}

impl Backend {
    pub async fn start(sim: Sim) -> Result<Arc<Self>> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let backend =
            Arc::new(Self { address, served: 0.into(), wrong: 0.into(), sim, checked: Mutex::default() });
        let shared = backend.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let backend = shared.clone();
                let _ = stream.set_nodelay(true);
                let service = hyper::service::service_fn(move |request| backend.clone().answer(request));
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        Ok(backend)
    }

    /// How many requests have come, unless one was wrong.
    pub fn served(&self) -> Result<u64> {
        match self.wrong.load(Relaxed) {
            0 => Ok(self.served.load(Relaxed)),
            wrong => Err(format!("{wrong} requests reached the backend with a wrong token, or none").into()),
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> std::result::Result<Response<Full<Bytes>>, Infallible> {
        let Canned { status, headers, body } = Canned::at(request.uri().path());
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        for (name, value) in headers {
            response.headers_mut().append(*name, HeaderValue::from_static(value));
        }
        response.headers_mut().entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        if self.has_its_token(request.headers()) != Some(true) {
            self.wrong.fetch_add(1, Relaxed);
        }
        if request.into_body().collect().await.is_err() {
            *response.status_mut() = StatusCode::BAD_REQUEST;
        }
        self.served.fetch_add(1, Relaxed);
        Ok(response)
    }

    fn has_its_token(&self, headers: &HeaderMap) -> Option<bool> {
        let site = str::from_utf8(headers.get(SITE)?.as_bytes()).ok()?;
        let token = headers.get(AUTHORIZATION)?;
        if let Some((_, expiry)) = self.checked.lock().get(site).filter(|(known, _)| token == known) {
            return Some(self.sim.now() < *expiry);
        }
        let token = token.to_str().ok()?;
        let facts = self
            .sim
            .inspect_token(token)
            .filter(|facts| facts.instance_id == site && facts.subject == Subject::App)?;
        self.checked.lock().insert(facts.instance_id, (token.to_owned(), facts.expires_at));
        Some(self.sim.now() < facts.expires_at)
    }
}
