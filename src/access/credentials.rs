//! Finding every credential that a request carries, and making one caller of them.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{self, HeaderMap};
use http::{Method, Request};

use super::caller::{conflict, tagged_in};
use super::instances::Instances;
use super::{Caller, FrontendTokens, Pass, Signer};
use crate::config::{Access, Config, Role};
use crate::types::clock::Time;
use crate::web::reply::{Code, Refusal};
use crate::web::{names, query};
use crate::wix;

/// One worker's means of checking credentials, under one config.
pub(crate) struct Credentials {
    config: Arc<Config>,
    instances: Instances,
    signer: Signer,
    frontend: Arc<FrontendTokens>,
}

impl Credentials {
    pub(crate) fn new(config: Arc<Config>, frontend: Arc<FrontendTokens>) -> Self {
        Self { instances: Instances::new(&config), signer: Signer::new(&config.app), config, frontend }
    }

    /// `None` if the request carries no credential, or the route reads none.
    pub(crate) async fn identify<B>(
        &self,
        access: Access,
        request: &Request<B>,
        client: IpAddr,
        now: Time,
    ) -> Result<Option<Arc<Caller>>, Refusal> {
        if access == Access::Public {
            return Ok(None);
        }
        let (query, headers) = (request.uri().query().unwrap_or_default(), request.headers());
        let mut found = Found::default();
        self.in_query(query, now, &mut found)?;
        for value in
            headers.get_all(header::AUTHORIZATION).into_iter().filter_map(|value| value.to_str().ok())
        {
            let value = without_bearer(value);
            if wix::is_frontend_token(value) {
                found.add(self.frontend.identify(value, client, now).await?)?;
            } else if let Some(caller) = self.instances.identify(value, now) {
                found.add(caller?)?;
            }
        }
        let vouched = self.tags(query, headers, client, &mut found)?;
        if access.needs_caller() {
            self.in_referer(headers, now, &mut found)?;
        }
        if !vouched && headers.contains_key(&names::INSTANCE_ID) {
            // A credential for the same installation vouches for the header, and adds nothing to it.
            let Some(caller) = &found.0 else { return Err(untrusted_tag()) };
            if tagged_in(headers)? != caller.instance() {
                return Err(conflict());
            }
        }
        Ok(found.0)
    }

    /// The install pass alone, from the URL or from the page that led to it.
    pub(crate) fn pass<B>(&self, request: &Request<B>, now: Time) -> Result<Pass, Refusal> {
        let queries = request.uri().query().into_iter().chain(self.referer_query(request.headers()));
        match queries.filter_map(|query| query::first(query, names::PASS_PARAMETER)).next() {
            Some(pass) => self.signer.read_pass(&pass, now),
            None => Err(Refusal::new(
                Code::MissingCredential,
                "This path needs the sign-up page's ?wixgate_pass=.",
            )),
        }
    }

    pub(crate) fn signer(&self) -> &Signer {
        &self.signer
    }

    fn in_query(&self, query: &str, now: Time, found: &mut Found) -> Result<(), Refusal> {
        let mut instance = None;
        for (name, value) in query::pairs(query) {
            if name == "instance" && instance.replace(value).is_some() {
                // The backend might read the other one.
                return Err(Refusal::new(
                    Code::ConflictingCredentials,
                    "The instance parameter is repeated.",
                ));
            } else if name == names::PASS_PARAMETER && !value.is_empty() {
                let pass = self.signer.read_pass(&query::decode(value), now)?;
                found.add(Caller::new(Some(pass.instance), Role::Admin, &[]))?;
            }
        }
        match instance.and_then(|value| self.instances.identify(&query::decode(value), now)) {
            Some(caller) => found.add(caller?),
            None => Ok(()),
        }
    }

    /// A page may outlive the instance in its own URL, and send a newer credential itself.
    fn in_referer(&self, headers: &HeaderMap, now: Time, found: &mut Found) -> Result<(), Refusal> {
        let Some(query) = self.referer_query(headers) else { return Ok(()) };
        let mut of_page = Found::default();
        match self.in_query(query, now, &mut of_page) {
            Ok(()) => of_page.0.map_or(Ok(()), |caller| found.add(caller)),
            Err(_) if found.0.is_some() => Ok(()),
            Err(refusal) => Err(refusal),
        }
    }

    fn referer_query<'h>(&self, headers: &'h HeaderMap) -> Option<&'h str> {
        let referer = headers.get(header::REFERER)?.to_str().ok()?;
        let target = referer.strip_prefix(&self.config.server.public_url.origin)?.strip_prefix('/')?;
        Some(target.split_once('?')?.1)
    }

    /// Returns whether a key or the client's address vouches for tags.
    fn tags(
        &self,
        query: &str,
        headers: &HeaderMap,
        client: IpAddr,
        found: &mut Found,
    ) -> Result<bool, Refusal> {
        let in_query = || {
            query::pairs(query)
                .filter(|(name, _)| name == "instanceId")
                .filter_map(|(_, id)| query::decode(id).parse().ok())
        };
        let callers = &self.config.access;
        if !callers.tag_networks.contains(client) {
            if !headers.contains_key(&names::KEY) {
                return Ok(false);
            }
            if !callers.tag_keys.contains(headers.get(&names::KEY)) {
                let tagged = headers.contains_key(&names::INSTANCE_ID) || in_query().next().is_some();
                let refusal =
                    || Refusal::new(Code::InvalidKey, "X-Wixgate-Key is not one of access.tag_keys.");
                return if tagged { Err(refusal()) } else { Ok(false) };
            }
        }
        for id in tagged_in(headers)?.into_iter().chain(in_query()) {
            found.add(Caller::new(Some(id), Role::Service, &[]))?;
        }
        Ok(true)
    }
}

/// A browser asking whether it may send a request. It carries no credential.
pub(crate) fn is_preflight<B>(request: &Request<B>) -> bool {
    let has = |name| request.headers().contains_key(name);
    request.method() == Method::OPTIONS && has(header::ORIGIN) && has(header::ACCESS_CONTROL_REQUEST_METHOD)
}

/// The highest role among credentials that all name one installation.
#[derive(Default)]
struct Found(Option<Arc<Caller>>);

impl Found {
    fn add(&mut self, caller: Arc<Caller>) -> Result<(), Refusal> {
        match &self.0 {
            Some(other) if other.instance() != caller.instance() => return Err(conflict()),
            Some(other) if other.role() >= caller.role() => {}
            _ => self.0 = Some(caller),
        }
        Ok(())
    }
}

fn without_bearer(value: &str) -> &str {
    match value.split_at_checked("bearer ".len()) {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("bearer ") => rest.trim_start(),
        _ => value,
    }
}

fn untrusted_tag() -> Refusal {
    Refusal::new(
        Code::UntrustedTag,
        "An instance id alone proves nothing. Send X-Wixgate-Key with a key from access.tag_keys, \
         or call from an address in access.tag_networks.",
    )
}
