//! Answering one request from a client, whichever protocol brought it.

use std::rc::Rc;

use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};

use super::activity::Activity;
use super::reply_body::ReplyBody;
use super::worker::Worker;
use crate::proxy::{Peer, ResponseBody, Upload, end_idle_stream};
use crate::telemetry::Listener;
use crate::web::reply::Audience;

/// hyper refuses an oversized head with a bare status. It is allowed this much more than
/// `limits.header_size`, so that most oversized heads get the gateway's own reply, which names the limit.
pub(super) const HEAD_SLACK: usize = 8 * 1024;

/// The client at the other end of one connection.
pub(super) struct Client {
    pub worker: Rc<Worker>,
    pub activity: Rc<Activity>,
    pub listener: Listener,
    pub peer: Peer,
}

impl Client {
    /// Passes the request to its listener's handler, and turns a refusal into a reply. The request
    /// counts as in flight until the reply's body is dropped, and is logged then.
    pub(super) async fn respond(&self, request: &mut Request<Upload>) -> Response<ReplyBody> {
        let busy = self.activity.begin_request();
        let mut record = self.worker.recorder.begin(self.listener, self.peer.address, request);
        let exchange = &mut *record;
        let upload = request.body().progress();
        let gateway = self.worker.gateway();
        let audience = Audience::of(request.headers());
        let method = request.method().clone();

        let served = match self.worker.api_on(self.listener) {
            // Boxed, so that requests on the public listener do not carry this future's state.
            Some(api) => Box::pin(api.serve(&self.peer, std::mem::take(request), exchange)).await,
            None => gateway.serve(&self.peer, request, exchange).await,
        };
        let mut response = served.unwrap_or_else(|refusal| gateway.refuse(&refusal, &audience, exchange));
        // On HTTP/2 hyper would send the body.
        if method == Method::HEAD
            && let ResponseBody::Own(body) = response.body_mut()
        {
            let length = std::mem::take(body).len();
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        end_idle_stream(&method, &mut response, || self.worker.counts.clone().drain_begun());
        exchange.answer(response.status());
        self.activity.note_reply(upload);
        response.map(|body| ReplyBody::new(body, record, busy))
    }
}
