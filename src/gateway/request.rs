//! Taking off a request whatever a client could use to pose as the gateway, or as a proxy.

use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, Request};

use crate::access::is_reserved;
use crate::config::Config;
use crate::proxy::{Provenance, TrailerFilter, Upload, head, is_forwarding};
use crate::telemetry::Exchange;
use crate::web::names::{self, reads_as};

const LONGEST_REQUEST_ID: usize = 128;

pub(super) struct RequestCleaner {
    config: Arc<Config>,
    trailer_filter: TrailerFilter,
}

impl RequestCleaner {
    pub(super) fn new(config: &Arc<Config>) -> Self {
        let shared = config.clone();
        // Some backends merge trailers into the headers.
        let trailer_filter = Rc::new(move |name: &HeaderName| {
            is_ours(&shared, name) || name == shared.tokens.header || is_forwarding(name.as_str())
        });
        Self { config: config.clone(), trailer_filter }
    }

    /// Also adds the forwarding headers and the request id. They, and all headers that are added
    /// afterwards, are beyond the reach of the client's `Connection` header.
    pub(super) fn clean(&self, request: &mut Request<Upload>, from: &Provenance<'_>, exchange: &Exchange) {
        head::strip_request(request, |name| is_ours(&self.config, name) || from.is_unreliable(name.as_str()));
        request.body_mut().filter_trailers(&self.trailer_filter);
        from.announce(request.headers_mut());
        request.headers_mut().insert(&names::REQUEST_ID, exchange.id.clone());
    }
}

/// Notes the client's address for the log, and takes over a trusted proxy's request id.
pub(super) fn note_origin(from: &Provenance<'_>, headers: &HeaderMap, exchange: &mut Exchange) {
    exchange.client = from.client().address;
    if from.is_trusted()
        && let Some(id) = headers.get(&names::REQUEST_ID)
        && (1..=LONGEST_REQUEST_ID).contains(&id.len())
        && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=/+".contains(byte))
    {
        exchange.id = id.clone();
    }
}

fn is_ours(config: &Config, name: &HeaderName) -> bool {
    is_reserved(config, name) || reads_as(name.as_str(), names::REQUEST_ID.as_str())
}
