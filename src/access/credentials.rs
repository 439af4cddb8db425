//! Finding every credential that a request carries, and making one caller of them.

use std::net::IpAddr;
use std::sync::Arc;

use http::Request;
use http::header::{self, HeaderMap};

use super::caller::{Caller, Claims, conflict, tagged_in};
use super::frontend::FrontendTokens;
use super::instances::Instances;
use super::sessions::Sessions;
use super::signer::Signer;
use crate::config::{Access, Config, Role};
use crate::proxy::ClientAddress;
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::web::destination::Destination;
use crate::web::reply::{Code, Refusal};
use crate::web::{names, query};

/// One worker's means of checking credentials, under one config.
pub(crate) struct Credentials {
    pub(super) config: Arc<Config>,
    instances: Instances,
    sessions: Sessions,
    signer: Signer,
    frontend: Arc<FrontendTokens>,
}

/// A verified caller, and where the proof was found.
pub(super) struct Credential {
    pub caller: Arc<Caller>,
    pub carrier: Carrier,
}

impl Credential {
    /// Takes the plan from a signed instance of the same site, if that is newer than this credential.
    fn with_plan_of(mut self, instance: Option<Arc<Caller>>) -> Self {
        if let Some(newer) = instance
            && newer.expires_at() > self.caller.expires_at()
            && newer.instance() == self.caller.instance()
            && newer.claims().plan != self.caller.claims().plan
        {
            let Claims { plan, plan_signed_at, .. } = newer.claims().clone();
            self.caller = Caller::new(Claims { plan, plan_signed_at, ..self.caller.claims().clone() });
        }
        self
    }
}

/// Where in a request a credential was found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Carrier {
    /// `?instance=` or `?wixgate_pass=`.
    Url,
    /// `?wixgate_session=`.
    Session,
    /// One of `access.parameters`.
    OtherParameter,
    Authorization,
    /// One of `access.headers`.
    OtherHeader,
    /// The URL of the page that made the request.
    Referer,
    /// A bare instance id, with a key or from a trusted network.
    Tag,
    /// A JWT of Wix's.
    Body,
}

impl Carrier {
    /// Completes the sentence "The credential was …".
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Url | Self::Session => "in the URL",
            Self::OtherParameter => "in one of access.parameters",
            Self::Authorization => "in Authorization",
            Self::OtherHeader => "in one of access.headers",
            Self::Referer => "in the Referer",
            Self::Tag => "a trusted tag",
            Self::Body => "Wix's JWT",
        }
    }
}

impl Credentials {
    pub(crate) fn new(config: Arc<Config>, frontend: Arc<FrontendTokens>) -> Self {
        Self {
            instances: Instances::new(&config),
            sessions: Sessions::new(&config),
            signer: Signer::new(&config.app),
            config,
            frontend,
        }
    }

    /// Finds and verifies the request's credentials. Returns `None` if it has none, or the route reads none.
    pub(super) async fn find<B>(
        &self,
        access: Access,
        request: &Request<B>,
        destination: Destination,
        client: ClientAddress,
        now: Time,
    ) -> Result<Option<Credential>, Refusal> {
        if access == Access::Public {
            return Ok(None);
        }
        let query = request.uri().query().unwrap_or_default();
        let headers = request.headers();
        let mut search = Search::new(self, client.address, now);
        search.in_query(query, self.config.sessions && reads_session(access, destination)).await?;
        search.in_headers(headers).await?;
        let tags_count = search.in_tags(query, headers, client)?;
        if self.reads_referer(access, destination, headers) {
            search.in_referer(headers).await?;
        }
        let found = search.finish()?;
        if !tags_count && headers.contains_key(&names::INSTANCE_ID) {
            // Without a key, the header is allowed only if it names the installation of a verified
            // credential.
            let Some(found) = &found else { return Err(untrusted_tag()) };
            if tagged_in(headers)? != found.caller.instance() {
                return Err(conflict());
            }
        }
        Ok(found)
    }

    /// Finds who is ending a sign-up: an admin with an install pass, a session or a signed instance, in the
    /// URL or in that of the page that led to it. The first one that is valid counts.
    pub(crate) fn find_sign_up<B>(&self, request: &Request<B>, now: Time) -> Result<Arc<Caller>, Refusal> {
        let admin = |caller: Arc<Caller>| match caller.role() >= Role::Admin {
            true => Ok(caller),
            false => Err(Refusal::new(Code::RoleTooLow, "Only an admin of the site can end its sign-up.")),
        };
        let read_pass = |pass: &str| self.signer.read_pass(pass, now).map(Caller::new);
        let read_session = |session: &str| {
            let caller = self.sessions.verify(&self.signer, session)?;
            if has_expired(&caller, now) { Err(expired_session()) } else { Ok(caller) }
        };
        let mut first_refusal = None;
        for query in request.uri().query().into_iter().chain(self.referer_query(request.headers())) {
            let session = query::first(query, names::SESSION_PARAMETER).filter(|_| self.config.sessions);
            let found = [
                query::first(query, names::PASS_PARAMETER).map(|pass| read_pass(&pass)),
                session.map(|session| read_session(&session)),
                query::first(query, "instance").and_then(|value| self.instances.identify(&value, now)),
            ];
            for caller in found.into_iter().flatten() {
                match caller.and_then(admin) {
                    Ok(caller) => return Ok(caller),
                    Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
                }
            }
        }
        Err(first_refusal.unwrap_or_else(|| {
            let message = "This path needs the sign-up page's ?wixgate_pass= or ?instance=. \
                           Pass it on in the link, or turn sessions on.";
            Refusal::new(Code::MissingCredential, message).worded_as(
                "Setup could not be finished",
                "The app did not say which site this is for. Please send the details below to its support.",
            )
        }))
    }

    /// Verifies one signed instance, and returns when Wix signed it too. `None` if the value is something else.
    pub(crate) fn signed_instance(
        &self,
        value: &str,
        now: Time,
    ) -> Option<Result<(Arc<Caller>, Time), Refusal>> {
        self.instances.identify_dated(value, now)
    }

    pub(crate) fn signer(&self) -> &Signer {
        &self.signer
    }

    /// The query of the page that made this request, if that page is one of the app's own.
    pub(crate) fn referer_query<'h>(&self, headers: &'h HeaderMap) -> Option<&'h str> {
        let referer = headers.get(header::REFERER)?.to_str().ok()?;
        let target = referer.strip_prefix(&self.config.server.public_url.origin)?.strip_prefix('/')?;
        Some(query::split_once(target, b'?')?.1)
    }

    fn reads_referer(&self, access: Access, destination: Destination, headers: &HeaderMap) -> bool {
        if destination.is_shared_by_tabs() {
            return false;
        }
        if !self.config.sessions {
            return access.needs_caller();
        }
        // A request that went through another origin may still have our page as its `Referer`.
        let same_origin = headers.get(&names::FETCH_SITE).is_none_or(|site| site == "same-origin");
        same_origin && reads_session(access, destination)
    }
}

/// The credentials found so far in one request. They must all name one installation.
struct Search<'c> {
    credentials: &'c Credentials,
    client: IpAddr,
    now: Time,
    /// The first credential with the highest role.
    best: Option<Credential>,
    /// The installation of an expired session. The request is refused unless it has a valid credential for
    /// the same one.
    expired_session: Option<InstanceId>,
    /// The signed instance that expires last, and so has the latest news of the site's plan.
    newest_instance: Option<Arc<Caller>>,
}

impl<'c> Search<'c> {
    fn new(credentials: &'c Credentials, client: IpAddr, now: Time) -> Self {
        Self { credentials, client, now, best: None, expired_session: None, newest_instance: None }
    }

    async fn in_query(&mut self, query: &str, with_sessions: bool) -> Result<(), Refusal> {
        let Credentials { config, signer, .. } = self.credentials;
        let mut instance = None;
        let mut others = Vec::new();
        for (name, value) in query::pairs(query) {
            if name == "instance" {
                if instance.replace(value).is_some() {
                    return Err(repeated(&name));
                }
            } else if name == names::SESSION_PARAMETER && with_sessions && !value.is_empty() {
                self.add_session(value)?;
            } else if name == names::PASS_PARAMETER && !value.is_empty() {
                self.add(Caller::new(signer.read_pass(&query::decode(value), self.now)?), Carrier::Url)?;
            } else if config.access.parameters.iter().any(|known| *known == name) {
                if others.iter().any(|(earlier, _)| *earlier == name) {
                    return Err(repeated(&name));
                }
                others.push((name, value));
            }
        }
        if let Some(value) = instance {
            self.add_if_from_wix(&query::decode(value), Carrier::Url).await?;
        }
        for (_, value) in others {
            self.add_if_from_wix(&query::decode(value), Carrier::OtherParameter).await?;
        }
        Ok(())
    }

    async fn in_headers(&mut self, headers: &HeaderMap) -> Result<(), Refusal> {
        static AUTHORIZATION: http::HeaderName = header::AUTHORIZATION;
        let others = self.credentials.config.access.headers.iter().map(|name| (name, Carrier::OtherHeader));
        for (name, carrier) in [(&AUTHORIZATION, Carrier::Authorization)].into_iter().chain(others) {
            for value in headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok()) {
                self.add_if_from_wix(without_bearer(value), carrier).await?;
            }
        }
        Ok(())
    }

    /// Adds the request's tags, if it has a tag key or comes from a trusted network. Returns whether it does.
    fn in_tags(&mut self, query: &str, headers: &HeaderMap, client: ClientAddress) -> Result<bool, Refusal> {
        let in_query = || {
            query::pairs(query)
                .filter(|(name, _)| name == "instanceId")
                .filter_map(|(_, id)| query::decode(id).parse().ok())
        };
        let settings = &self.credentials.config.access;
        if client.disputed || !settings.tag_networks.contains(client.address) {
            let Some(key) = headers.get(&names::KEY) else { return Ok(false) };
            if !settings.tag_keys.contains(Some(key)) {
                let tagged = headers.contains_key(&names::INSTANCE_ID) || in_query().next().is_some();
                let refusal =
                    || Refusal::new(Code::InvalidKey, "X-Wixgate-Key is not one of access.tag_keys.");
                return if tagged { Err(refusal()) } else { Ok(false) };
            }
        }
        for id in tagged_in(headers)?.into_iter().chain(in_query()) {
            self.add(Caller::new(Claims::new(Some(id), Role::Service)), Carrier::Tag)?;
        }
        Ok(true)
    }

    /// Adds the credential in the page's URL. A bad one is ignored if the request has another, because a page
    /// may stay open after its own has expired, and send a newer one itself.
    async fn in_referer(&mut self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(query) = self.credentials.referer_query(headers) else { return Ok(()) };
        let mut of_page = Self::new(self.credentials, self.client, self.now);
        match of_page.in_query(query, self.credentials.config.sessions).await {
            Err(refusal) if self.best.is_none() => Err(refusal),
            Err(_) => Ok(()),
            Ok(()) => {
                self.expired_session = self.expired_session.or(of_page.expired_session);
                self.note_instance(of_page.newest_instance);
                of_page.best.map_or(Ok(()), |found| self.add(found.caller, Carrier::Referer))
            }
        }
    }

    fn finish(self) -> Result<Option<Credential>, Refusal> {
        let named = self.best.as_ref().and_then(|found| found.caller.instance());
        match self.expired_session {
            Some(id) if named != Some(id) => Err(expired_session()),
            _ => Ok(self.best.map(|best| best.with_plan_of(self.newest_instance))),
        }
    }

    /// A value that looks like neither a signed instance nor a Wix token is the app's own.
    async fn add_if_from_wix(&mut self, value: &str, carrier: Carrier) -> Result<(), Refusal> {
        let caller = if self.credentials.config.access.is_wix_token(value) {
            Some(self.credentials.frontend.identify(value, self.client, self.now).await)
        } else {
            let caller = self.credentials.instances.identify(value, self.now);
            self.note_instance(caller.as_ref().and_then(|caller| caller.as_ref().ok()).cloned());
            caller
        };
        caller.map_or(Ok(()), |caller| self.add(caller?, carrier))
    }

    fn note_instance(&mut self, caller: Option<Arc<Caller>>) {
        let both = self.newest_instance.take().into_iter().chain(caller);
        self.newest_instance = both.max_by_key(|caller| caller.expires_at());
    }

    fn add_session(&mut self, session: &str) -> Result<(), Refusal> {
        let caller = self.credentials.sessions.verify(&self.credentials.signer, session)?;
        if has_expired(&caller, self.now) {
            self.expired_session = caller.instance();
            return Ok(());
        }
        self.add(caller, Carrier::Session)
    }

    fn add(&mut self, caller: Arc<Caller>, carrier: Carrier) -> Result<(), Refusal> {
        match &self.best {
            Some(best) if best.caller.instance() != caller.instance() => return Err(conflict()),
            Some(best) if best.caller.role() >= caller.role() => {}
            _ => self.best = Some(Credential { caller, carrier }),
        }
        Ok(())
    }
}

/// On an `optional` route assets stay anonymous, so that they can be cached and need no redirect.
/// A service worker serves every site's tab, so it is never one site's.
fn reads_session(access: Access, destination: Destination) -> bool {
    destination != Destination::ServiceWorker && (access.needs_caller() || !destination.is_asset())
}

fn has_expired(caller: &Caller, now: Time) -> bool {
    caller.expires_at().is_none_or(|expiry| expiry <= now)
}

pub(super) fn without_bearer(value: &str) -> &str {
    match value.split_at_checked("bearer ".len()) {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("bearer ") => rest.trim_start(),
        _ => value,
    }
}

/// A repeated parameter is refused, because the backend might read the value that was not verified.
fn repeated(parameter: &str) -> Refusal {
    Refusal::new(Code::ConflictingCredentials, format!("The {parameter} parameter is repeated."))
}

fn expired_session() -> Refusal {
    Refusal::new(Code::ExpiredCredential, "The session has expired with the credential that it began from.")
}

fn untrusted_tag() -> Refusal {
    Refusal::new(
        Code::UntrustedTag,
        "An instance id alone proves nothing. Send X-Wixgate-Key with a key from access.tag_keys, \
         or call from an address in access.tag_networks that no forwarding header contradicts.",
    )
}
