//! Taking off a request whatever a client could use to pose as the gateway, or as a proxy.

use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, Request};

use super::Gateway;
use crate::access::is_reserved;
use crate::config::Config;
use crate::proxy::{Provenance, Screen, Upload, head, is_forwarding};
use crate::telemetry::Exchange;
use crate::web::names::{self, reads_as};

const LONGEST_REQUEST_ID: usize = 128;

impl Gateway {
    /// The headers that this adds, and all that are added afterwards, are beyond the reach of the
    /// client's `Connection` header.
    pub(super) fn rewrite(&self, request: &mut Request<Upload>, from: &Provenance<'_>, exchange: &Exchange) {
        head::strip_request(request, |name| is_ours(&self.config, name) || from.disowns(name.as_str()));
        request.body_mut().screen_trailers(&self.trailer_screen);
        from.announce(request.headers_mut());
        request.headers_mut().insert(&names::REQUEST_ID, exchange.id.clone());
    }
}

/// Notes the client's address, and takes over a trusted proxy's request id.
pub(super) fn note_origin(from: &Provenance<'_>, headers: &HeaderMap, exchange: &mut Exchange) {
    exchange.client = from.client();
    if from.is_trusted()
        && let Some(id) = headers.get(&names::REQUEST_ID)
        && (1..=LONGEST_REQUEST_ID).contains(&id.len())
        && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=/+".contains(byte))
    {
        exchange.id = id.clone();
    }
}

/// Some backends merge trailers into the headers.
pub(super) fn trailer_screen(config: Arc<Config>) -> Screen {
    Rc::new(move |name| {
        is_ours(&config, name) || name == config.tokens.header || is_forwarding(name.as_str())
    })
}

fn is_ours(config: &Config, name: &HeaderName) -> bool {
    is_reserved(config, name) || reads_as(name.as_str(), names::REQUEST_ID.as_str())
}
