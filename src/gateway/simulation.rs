//! Letting the simulator stand in for Wix inside the app's pages. Only `wixgate dev` and the demo ask for
//! this, by `Source::page_script`, which no config key or variable can set.

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY, HeaderMap};
use http::{Response, StatusCode};

use super::page::{self, AddedScript};
use crate::config::Config;
use crate::proxy::ResponseBody;
use crate::web::reply::{self, escape};

const SCRIPT_PATH: &str = "/_wix/simulator.js";

/// A directive of a `Content-Security-Policy`, and the domain of Wix's that the simulator replaces in it.
const REPLACED: [(&str, &str); 3] =
    [("frame-ancestors", "wix.com"), ("connect-src", "wixapis.com"), ("default-src", "wixapis.com")];

pub(super) struct Simulation {
    source: &'static str,
    script: AddedScript,
    /// The simulator's origin.
    origin: String,
}

impl Simulation {
    pub(super) fn new(config: &Config) -> Option<Self> {
        let source = config.source.page_script?;
        let script = AddedScript::new(config, SCRIPT_PATH, source);
        Some(Self { source, script, origin: config.wix.site_url.origin.clone() })
    }

    pub(super) fn own_script(&self, path: &str) -> Option<Response<Bytes>> {
        let kind = "text/javascript; charset=utf-8";
        (path == SCRIPT_PATH).then(|| reply::content(StatusCode::OK, kind, self.source.into()))
    }

    /// Adds the script to a page, and has the page's policies treat the simulator as they treat Wix.
    pub(super) fn prepare_page(&self, response: &mut Response<ResponseBody>) {
        self.allow_like_wix(response.headers_mut());
        page::add_script(response, |headers| {
            let required = self.script.allow(headers);
            format!(
                "<script src=\"{SCRIPT_PATH}\" data-simulator=\"{}\"{required}></script>",
                escape(&self.origin)
            )
        });
    }

    /// A policy that keeps Wix out stays as it is, so that the page fails here as it would there.
    fn allow_like_wix(&self, headers: &mut HeaderMap) {
        let widen = |piece: &str| {
            let directive = piece.trim_end_matches([';', ',']).trim();
            match allows_wix(&directive.to_ascii_lowercase()) {
                true => piece.replacen(directive, &format!("{directive} {}", self.origin), 1),
                false => piece.to_owned(),
            }
        };
        let policies = [CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY];
        for (_, line) in headers.iter_mut().filter(|(name, _)| policies.contains(name)) {
            let Ok(text) = line.to_str() else { continue };
            if let Ok(widened) = text.split_inclusive([';', ',']).map(widen).collect::<String>().parse() {
                *line = widened;
            }
        }
    }
}

fn allows_wix(directive: &str) -> bool {
    let mut words = directive.split_ascii_whitespace();
    let name = words.next();
    let Some((_, domain)) = REPLACED.into_iter().find(|(known, _)| Some(*known) == name) else {
        return false;
    };
    words.any(|source| {
        let host = source.trim_start_matches("https://").split([':', '/']).next().unwrap_or_default();
        matches!(source, "https:" | "https://*") || host.ends_with(&format!(".{domain}"))
    })
}
