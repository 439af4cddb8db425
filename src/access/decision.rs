//! What has been decided of a request, and telling the backend so.

use std::rc::Rc;
use std::sync::Arc;

use http::header::{AUTHORIZATION, Entry, HeaderMap, HeaderName};

use super::caller::Caller;
use super::credentials::{Carrier, Credential};
use super::plans;
use super::routes::Policy;
use crate::config::{Access, Config, PlanSet, Role};
use crate::sites::{KnownSite, Query, Waiter, WorkerSites};
use crate::tokens::{Token, TokenError, Tokens};
use crate::types::clock::Time;
use crate::web::destination::Destination;
use crate::web::names::{self, reads_as};
use crate::web::reply::{Code, Refusal};

/// A request that may go ahead. The default is an anonymous one.
#[derive(Default)]
pub(crate) struct Decision {
    credential: Option<Credential>,
    gives_token: bool,
    /// Whether a site that has removed the app is refused, although the request needs no token.
    needs_install: bool,
    token: Option<Token>,
    /// The plans that the route admits. `None` if it asks for no plan.
    plans: Option<PlanSet>,
    site: Option<Rc<KnownSite>>,
    only_cors_headers: bool,
    caching: Caching,
}

/// How the reply may be cached.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Caching {
    /// There is no caller, or the URL names it: the backend's own headers hold.
    #[default]
    AsBackendSays,
    /// The caller is named in `Authorization`, and caches must key on that too.
    ByAuthorization,
    /// A cache could not tell this caller from another, so it must ask the gateway each time.
    Private,
    /// A guarded file that a page loads. Browsers keep such a file under the URL that the page wrote, which
    /// names no site, and on Back they use it without asking.
    Never,
}

impl Caching {
    fn of(carrier: Carrier, access: Access, destination: Destination) -> Self {
        let is_guarded_file =
            access.needs_caller() && (destination.is_asset() || destination == Destination::NoCors);
        match carrier {
            Carrier::Session | Carrier::Referer if is_guarded_file => Self::Never,
            Carrier::Url | Carrier::Session | Carrier::Body => Self::AsBackendSays,
            Carrier::Authorization => Self::ByAuthorization,
            Carrier::Referer | Carrier::OtherParameter | Carrier::OtherHeader | Carrier::Tag => Self::Private,
        }
    }
}

impl Decision {
    /// Refuses a caller whom the route does not admit.
    pub(super) fn new(
        policy: Policy<'_>,
        credential: Option<Credential>,
        destination: Destination,
    ) -> Result<Self, Refusal> {
        let access = policy.access;
        let role = credential.as_ref().map(|found| found.caller.role());
        match (access, role) {
            (Access::Public, _) => return Ok(Self::default()),
            (Access::Optional, _) | (Access::Webhook | Access::Plugin, Some(Role::Wix)) => {}
            (Access::AtLeast(least), Some(role)) if role >= least => {}
            (_, Some(role)) => {
                let message = format!(
                    "This path is for the role {access} and above, and the caller's is {}.",
                    role.name()
                );
                return Err(Refusal::new(Code::RoleTooLow, message));
            }
            (_, None) => {
                let message = "This path needs a signed instance, a Wix access token, or a trusted tag.";
                return Err(Refusal::new(Code::MissingCredential, message));
            }
        }
        // An optional route admits anyone, so it has no reason to refuse a removed site's visitors.
        let needs_install = match role {
            Some(Role::Visitor | Role::Member) => access.needs_caller(),
            role => matches!(role, Some(Role::Admin | Role::Owner)),
        };
        let gives_token = policy.token_from.is_some_and(|least| role >= Some(least));
        let caching = credential.as_ref().map(|found| Caching::of(found.carrier, access, destination));
        Ok(Self {
            credential,
            gives_token,
            needs_install,
            plans: policy.plans,
            caching: caching.unwrap_or_default(),
            ..Self::default()
        })
    }

    /// A preflight passes with no caller, so a guarded route's reply must not come back whole.
    pub(super) fn for_preflight(policy: Policy<'_>) -> Self {
        Self { only_cors_headers: policy.access.needs_caller(), ..Self::default() }
    }

    /// For a caller who is on no route: a queued webhook, a call to `/wix/`, or the end of an install.
    pub(crate) fn off_route(caller: Arc<Caller>, gives_token: bool) -> Self {
        Self {
            credential: Some(Credential { caller, carrier: Carrier::Body }),
            gives_token,
            ..Self::default()
        }
    }

    pub(crate) fn caller(&self) -> Option<&Caller> {
        self.credential.as_ref().map(|found| &*found.caller)
    }

    /// Where the caller's credential was found.
    pub(crate) fn carrier(&self) -> Option<Carrier> {
        self.credential.as_ref().map(|found| found.carrier)
    }

    pub(crate) fn caching(&self) -> Caching {
        self.caching
    }

    /// Whether only the status and the CORS headers of the backend's reply may go to the client.
    pub(crate) fn only_cors_headers(&self) -> bool {
        self.only_cors_headers
    }

    /// Whether the request is to have its installation's token.
    pub(crate) fn gives_token(&self) -> bool {
        self.gives_token && self.caller().and_then(Caller::instance).is_some()
    }

    /// `None` until [`Self::fetch_token`] has found one.
    pub(crate) fn token(&self) -> Option<&Token> {
        self.token.as_ref()
    }

    /// Gets the token of the caller's own installation, if this request is to have it. A person from a site
    /// that has removed the app is refused even on a route that gets no token.
    pub(crate) async fn fetch_token(&mut self, tokens: &Arc<Tokens>) -> Result<(), TokenError> {
        let Some(claims) = self.caller().map(Caller::claims) else { return Ok(()) };
        let Some(id) = claims.instance else { return Ok(()) };
        if !self.gives_token {
            return if self.needs_install { tokens.refuse_if_removed(id).await } else { Ok(()) };
        }
        self.token = Some(match self.opened_at() {
            Some(opened_at) => tokens.get_for_admin(id, opened_at).await?,
            None if claims.role == Role::Service => tokens.get_in_background(id).await?,
            None => tokens.get(id).await?,
        });
        Ok(())
    }

    /// A credential that is newer than the token may mean a reinstall, and has Wix asked again. Only an
    /// admin's counts, because every visitor gets a new one at each page view.
    fn opened_at(&self) -> Option<Time> {
        let claims = self.caller()?.claims();
        claims.issued_at.filter(|_| self.gives_token && claims.role >= Role::Admin)
    }

    /// Gets what Wix says of the caller's own site.
    pub(super) async fn fetch_site(&mut self, sites: &WorkerSites, waiter: Waiter) {
        let Some(caller) = self.caller() else { return };
        let Some(id) = caller.instance() else { return };
        let query = Query {
            id,
            plans: self.plans,
            signed: caller.signed_plan(),
            opened_at: self.opened_at(),
            waiter,
            is_background: caller.role() == Role::Service || matches!(waiter, Waiter::Queue(_)),
        };
        self.site = sites.get(&query).await;
    }

    /// When Wix was asked about the caller's site. `None` if there is no answer.
    pub(crate) fn site_asked_at(&self) -> Option<Time> {
        self.site.as_ref().map(|site| site.asked_at)
    }

    /// Refuses a caller whose site lacks the route's plan.
    pub(crate) fn check_plan(&self, config: &Config) -> Result<(), Refusal> {
        match self.plans.zip(self.caller()) {
            Some((wanted, caller)) => plans::check(config, wanted, caller, self.site.as_deref()),
            None => Ok(()),
        }
    }

    /// Adds the gateway's headers for the backend. The client's headers that [`is_reserved`] names
    /// must already have been removed.
    pub(crate) fn add_headers(&self, config: &Config, headers: &mut HeaderMap) {
        let token_header = &config.tokens.header;
        let caller = self.caller();
        // With no caller, `Authorization` is the app's own business.
        if (caller.is_some() || token_header != AUTHORIZATION)
            && headers.contains_key(token_header)
            && let Entry::Occupied(theirs) = headers.entry(token_header)
        {
            let theirs: Vec<_> = theirs.remove_entry_mult().1.filter(|_| caller.is_some()).collect();
            for value in theirs {
                headers.append(&names::ORIGINAL_AUTHORIZATION, value);
            }
        }
        for (name, value) in &config.backend.headers {
            headers.insert(name, value.clone());
        }
        for (name, value) in caller.map_or(&[][..], Caller::headers) {
            // Wix's answer replaces the plan that the credential names.
            if self.site.is_none() || **name != names::PLAN {
                headers.insert(*name, value.clone());
            }
        }
        for (name, value) in self.site.iter().flat_map(|site| &site.headers) {
            headers.insert(*name, value.clone());
        }
        if let Some(token) = &self.token {
            headers.insert(token_header, token.expose_header().clone());
            headers.insert(&names::TOKEN_EXPIRES, token.expiry_header().clone());
        }
    }
}

/// Whether a backend could take a client's header for one of the gateway's. A header with the exact name in
/// `tokens.header` is not included, because [`Decision::add_headers`] moves or removes it.
pub(crate) fn is_reserved(config: &Config, name: &HeaderName) -> bool {
    let mimics = |ours: &HeaderName| reads_as(name.as_str(), ours.as_str());
    names::is_identity(name.as_str())
        || (mimics(&config.tokens.header) && name != config.tokens.header)
        || config.backend.headers.iter().any(|(ours, _)| mimics(ours))
}
