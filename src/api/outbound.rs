//! `/wix/<path>`: a call to Wix's API with an installation's token, for jobs that run outside a request.

use std::rc::Rc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::uri::PathAndQuery;
use http::{Method, Request, StatusCode};
use hyper::body::Body;

use super::bad;
use crate::access::{Caller, Decision};
use crate::config::Config;
use crate::gateway::Reply;
use crate::proxy::{Upload, Upstream, head, is_forwarding};
use crate::services::Services;
use crate::telemetry::Exchange;
use crate::tokens::Token;
use crate::types::id::InstanceId;
use crate::types::secret::KeySet;
use crate::web::reply::{Code, Refusal};
use crate::web::{names, path};
use crate::wix::WixError;

pub(super) struct Outbound {
    wix: Rc<Upstream>,
    /// The path of `api_url`, if it has one.
    prefix: String,
}

impl Outbound {
    pub(super) fn new(config: &Config) -> Result<Self, rustls::Error> {
        Ok(Self { wix: Upstream::for_wix(config)?, prefix: config.wix.api_url.path().to_owned() })
    }

    pub(super) async fn call(
        &self,
        services: &Services,
        keys: &KeySet,
        mut request: Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let caller = Caller::of_key(keys, request.headers())?;
        (exchange.instance, exchange.role) = (caller.instance(), Some(caller.role()));
        self.address(&mut request)?;
        let unnamed = || bad("No installation is named.");
        let id = exchange.instance.ok_or_else(unnamed)?;
        let mut decision = Decision::off_route(caller, true);

        // The token is fetched after the wait, so that it is fresh, and within the turn, so that calls keep their order.
        let turn = services.rates.outbound.wait(id).await.map_err(too_many)?;
        decision.fetch_token(&services.tokens).await?;
        let token = decision.token().ok_or_else(unnamed)?;
        drop(turn);

        // A small body of known size is held in memory, so that the call can be repeated with a new token. Any other is streamed.
        let limits = &services.config().limits;
        let sized = request.body().size_hint().exact().is_some();
        let kept = if sized {
            request.body_mut().hold(limits.body_size, limits.stall_timeout, |_| true).await?
        } else {
            None
        };
        let (parts, body) = request.into_parts();
        let again = kept.map(|body| Request::from_parts(parts.clone(), body.into()));

        let response = self.send(services, id, Request::from_parts(parts, body), token).await?;
        if response.status() == StatusCode::UNAUTHORIZED
            && let Some(token) = services.tokens.replace_in_background(id, token).await
            && let Some(request) = again
        {
            services.rates.outbound.wait(id).await.map_err(too_many)?;
            return self.send(services, id, request, &token).await;
        }
        Ok(response)
    }

    /// Only the path comes from the caller. The host is always `api_url`'s.
    fn address(&self, request: &mut Request<Upload>) -> Result<(), Refusal> {
        if request.method() == Method::TRACE {
            return Err(head::not_forwarded());
        }
        let target = request.uri().path_and_query().and_then(|target| target.as_str().strip_prefix("/wix"));
        let target = target.and_then(|target| PathAndQuery::try_from([&self.prefix, target].concat()).ok());
        let target = target.filter(|target| path::loose_readings(target.path()).is_ok());
        *request.uri_mut() =
            target.ok_or_else(|| Refusal::new(Code::BadPath, "The path has a dot segment."))?.into();
        head::strip_request(request, |name| {
            names::is_identity(name.as_str()) || is_forwarding(name.as_str())
        });
        Ok(())
    }

    async fn send(
        &self,
        services: &Services,
        id: InstanceId,
        mut request: Request<Upload>,
        token: &Token,
    ) -> Reply {
        let bare = token.access_token().expose().parse().map_err(|_| bad("The token is malformed."))?;
        request.headers_mut().insert(AUTHORIZATION, bare);
        let response = self.wix.send(&mut request).await.map_err(|error| match error.is_clients_fault() {
            true => error.into(),
            false => Refusal::new(Code::WixUnavailable, format!("The call to Wix failed: {error}.")),
        })?;
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            services.rates.outbound.pause(id, WixError::pause_asked_in(response.headers()));
        }
        Ok(response)
    }
}

fn too_many(wait: Duration) -> Refusal {
    Refusal::rate_limited(
        "This call would wait too long under limits.wix_per_instance, and was not sent.",
        wait,
    )
}
