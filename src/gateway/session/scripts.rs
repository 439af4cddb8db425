//! The gateway's own scripts for sessions, and the HTML that loads them.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Request, Response, StatusCode};

use crate::config::Config;
use crate::gateway::page::AddedScript;
use crate::types::secret::{fingerprint, hex};
use crate::web::reply::{self, escape};

const PAGE_SCRIPT: Script = Script {
    path: "/_wix/session.js",
    source: concat!(include_str!("browser/cookies.js"), include_str!("browser/page.js")),
};
const START_SCRIPT: Script =
    Script { path: "/_wix/session-start.js", source: include_str!("browser/start.js") };
const WORKER: Script = Script { path: "/_wix/session-worker.js", source: include_str!("browser/worker.js") };
/// What browsers get when they look for a new version of the worker after sessions are turned off.
const RETIRED_WORKER: &str = include_str!("browser/retired-worker.js");

struct Script {
    path: &'static str,
    source: &'static str,
}

pub(super) struct Scripts {
    enabled: bool,
    /// The path of `public_url`, which is usually empty.
    prefix: String,
    /// Changes with the scripts, so that browsers can keep them.
    version: String,
    page_script: AddedScript,
}

impl Scripts {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            enabled: config.sessions,
            prefix: config.server.public_url.path().to_owned(),
            version: hex(&fingerprint(&[PAGE_SCRIPT.source.as_bytes(), START_SCRIPT.source.as_bytes()])[..4]),
            page_script: AddedScript::new(config, PAGE_SCRIPT.path, PAGE_SCRIPT.source),
        }
    }

    pub(super) fn serve<B>(&self, path: &str, request: &Request<B>) -> Option<Response<Bytes>> {
        let script = [PAGE_SCRIPT, START_SCRIPT, WORKER].into_iter().find(|script| script.path == path)?;
        let is_worker = script.path == WORKER.path;
        let source = match (self.enabled, is_worker && request.headers().contains_key("service-worker")) {
            (true, _) => script.source,
            (false, true) => RETIRED_WORKER,
            (false, false) => return None,
        };
        let mut response = reply::content(StatusCode::OK, "text/javascript; charset=utf-8", source.into());
        let headers = response.headers_mut();
        headers.remove(header::REFERRER_POLICY);
        if is_worker {
            headers.insert("service-worker-allowed", HeaderValue::from_static("/"));
        } else if request.uri().query() == Some(&self.version) {
            headers.insert(
                header::CACHE_CONTROL,
                HeaderValue::from_static("public, max-age=31536000, immutable"),
            );
        }
        Some(response)
    }

    /// The element that goes at the top of a page, with `attributes`. The page's policies in `headers`
    /// are made to allow it.
    pub(super) fn page_element(&self, session: &str, attributes: &str, headers: &mut HeaderMap) -> String {
        self.element(&PAGE_SCRIPT, session, &format!("{attributes}{}", self.page_script.allow(headers)))
    }

    /// The page that starts the service worker, and then loads its own URL again with the session.
    pub(super) fn start_page(&self, session: &str) -> Response<Bytes> {
        let html =
            format!("<!doctype html><title>Loading</title>{}\n", self.element(&START_SCRIPT, session, ""));
        let mut response = reply::content(StatusCode::OK, "text/html; charset=utf-8", html);
        let policy = HeaderValue::from_static("default-src 'none'; script-src 'self'");
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
        response
    }

    fn element(&self, script: &Script, session: &str, attributes: &str) -> String {
        let url = format!("{}{}?{}", self.prefix, script.path, self.version);
        format!("<script src=\"{}\" data-session=\"{}\"{attributes}></script>", escape(&url), escape(session))
    }
}
