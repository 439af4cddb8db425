//! The internal listener: health, metrics, forward-auth, calls to Wix, and managing
//! installations and failed webhooks. Uses
//! the gateway and what is below it.

pub(crate) mod admin;
mod forward_auth;
mod outbound;
mod status;

use std::rc::Rc;

use http::{Method, Request, StatusCode};

use self::admin::{Command, Filter, Status};
use self::outbound::Outbound;
use crate::config::Internal;
use crate::gateway::{Gateway, Reply};
use crate::proxy::{Peer, ResponseBody, Upload, head};
use crate::store::JobId;
use crate::telemetry::Exchange;
use crate::types::id::InstanceId;
use crate::web::reply::{self, Code, Refusal};
use crate::web::{names, query};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

/// One worker's internal API, under one config.
pub(crate) struct Api {
    gateway: Rc<Gateway>,
    outbound: Outbound,
}

impl Api {
    pub(crate) fn new(gateway: Rc<Gateway>) -> Result<Self, rustls::Error> {
        Ok(Self { outbound: Outbound::new(&gateway.config)?, gateway })
    }

    pub(crate) async fn serve(
        &self,
        peer: &Peer,
        mut request: Request<Upload>,
        exchange: &mut Exchange,
    ) -> Reply {
        let Gateway { config, services, .. } = &*self.gateway;
        head::admit(&mut request, &config.limits)?;
        if let Some(response) = status::answer(&self.gateway, request.uri().path()).await {
            exchange.keep_out_of_log();
            return Ok(response.map(ResponseBody::Own));
        }
        let invalid_key = || Refusal::new(Code::InvalidKey, "Send X-Wixgate-Key with one of internal.keys.");
        let Internal { keys, auth_keys, .. } = config.internal.as_ref().ok_or_else(invalid_key)?;
        let key = request.headers().get(&names::KEY);
        if request.uri().path() == "/v1/auth" && (keys.contains(key) || auth_keys.contains(key)) {
            return forward_auth::answer(&self.gateway, peer, request.map(drop), exchange).await;
        }
        if !keys.contains(key) {
            return Err(invalid_key());
        }
        if request.uri().path().starts_with("/wix/") {
            return self.outbound.call(services, keys, request, exchange).await;
        }
        let command = command(&request)?;
        exchange.instance = command.instance();
        let result = admin::execute(services, command).await?;
        let status = if result["finished"] == false { StatusCode::ACCEPTED } else { StatusCode::OK };
        Ok(reply::json(status, &result).map(ResponseBody::Own))
    }
}

fn command<B>(request: &Request<B>) -> Result<Command, Refusal> {
    let segments: Vec<&str> = request.uri().path().trim_matches('/').split('/').collect();
    let method = request.method();
    let query = request.uri().query().unwrap_or_default();
    let only = |allowed: &'static str| {
        if allowed.split(", ").any(|one| one == method) {
            Ok(())
        } else {
            Err(Refusal::wrong_method(allowed))
        }
    };
    let instance = |text: &str| {
        text.parse::<InstanceId>().map_err(|error| bad(format!("The id is malformed: {error}.")))
    };
    let event = |text: &str| text.parse::<JobId>().map_err(|_| bad("An event's id is a GUID, as listed."));
    let after = query::first(query, "after");
    let limit = || match query::first(query, "limit").map_or(Ok(DEFAULT_PAGE), |limit| limit.parse()) {
        Ok(limit @ 1..) => Ok(limit.min(LARGEST_PAGE)),
        _ => Err(bad("limit must be a number above zero.")),
    };
    Ok(match segments[..] {
        ["v1", "installs"] => {
            only("GET")?;
            let after = after.as_deref().map(instance).transpose()?;
            Command::Search { filter: filter(query)?, after, limit: limit()? }
        }
        ["v1", "installs", id] if method == Method::DELETE => Command::Remove(instance(id)?),
        ["v1", "installs", id] => only("GET, DELETE").and(instance(id)).map(Command::Show)?,
        ["v1", "installs", id, "token"] => only("GET").and(instance(id)).map(Command::Token)?,
        ["v1", "installs", id, "erase"] => only("POST").and(instance(id)).map(Command::Erase)?,
        ["v1", "installs", id, "finish"] => only("POST").and(instance(id)).map(Command::Finish)?,
        ["v1", "webhooks", "failed"] => {
            only("GET")?;
            Command::Failed { after: after.as_deref().map(event).transpose()?, limit: limit()? }
        }
        ["v1", "webhooks", "failed", id] if method == Method::DELETE => Command::Discard(Some(event(id)?)),
        ["v1", "webhooks", "failed", id] => only("GET, DELETE").and(event(id)).map(Command::ShowFailed)?,
        ["v1", "webhooks", "failed", id, "replay"] => Command::Replay(Some(only("POST").and(event(id))?)),
        _ => return Err(Refusal::new(Code::NotFound, "The internal listener has no such route.")),
    })
}

/// An unknown parameter is refused, since a misspelled filter would otherwise list every installation.
fn filter(query: &str) -> Result<Filter, Refusal> {
    let mut filter = Filter::default();
    for (name, _) in query::pairs(query) {
        let value = query::first_text(query, &name).unwrap_or_default();
        let was_set = match &*name {
            "after" | "limit" => Ok(false),
            "search" => Filter::text(&value).map(|text| filter.search.replace(text).is_some()),
            "plan" => Filter::text(&value).map(|text| filter.plan.replace(text).is_some()),
            "status" => Status::parse(&value).map(|status| filter.status.replace(status).is_some()),
            _ => Err("the parameters are search, status, plan, limit and after"),
        };
        if let Some(why) = was_set.map_or_else(Some, |was_set| was_set.then_some("it is given twice")) {
            return Err(bad(format!("The parameter {name:?} is refused: {why}.")));
        }
    }
    Ok(filter)
}

fn bad(message: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Refusal::new(Code::BadRequest, message)
}
