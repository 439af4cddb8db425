//! The pipeline's branch for webhook and plugin routes, where the body is the credential.

use http::{Request, StatusCode};

use super::{Gateway, Reply};
use crate::access::Caller;
use crate::config::{Delivery, Route};
use crate::events;
use crate::proxy::{Download, Provenance, Upload};
use crate::telemetry::Exchange;
use crate::web::reply;
use crate::wix::jwt::Call;

impl Gateway {
    pub(super) async fn serve_wix(
        &self,
        route: &Route,
        from: &Provenance<'_>,
        request: &mut Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let (call, body) =
            events::verify(&self.config, &self.shared.room, route, request, self.services.clock.now())
                .await?;
        let mut admission = self.judge(route.access, Some(Caller::of_call(&call)), exchange)?;
        self.rewrite(request, from, exchange);

        if let Call::Webhook(webhook) = &call {
            events::observe(&self.services, webhook).await?;
            if route.delivery == Delivery::Queue {
                self.shared.queue.accept(route, webhook, request, &body).await?;
            }
            if route.delivery != Delivery::Direct {
                return Ok(reply::json(StatusCode::OK, &serde_json::json!({})).map(Download::Own));
            }
        }
        // A removed installation has no token, and a handler may need none.
        if let Err(error) = admission.take_token(&self.services.tokens).await {
            tracing::debug!(request_id = exchange.id(), "a call from Wix goes on without a token: {error}");
        }
        admission.stamp(&self.config, request.headers_mut());
        self.backend.send(request).await.map_err(|error| self.failed(error, exchange))
    }
}
