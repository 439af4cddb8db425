//! Sessions: keeping a dashboard signed in after its first page. docs/sessions.md is the manual.
//!
//! A session is a signed value in the URL, `?wixgate_session=`. A page's requests carry it in their
//! `Referer`, where `access` finds it. This file chooses what to do with each request. `urls` gets the
//! session into each page's URL and keeps it from the backend, `scripts` has the script in `browser/`
//! that carries it where a `Referer` cannot, and `oauth_return` keeps it during a visit to another service.

mod oauth_return;
mod scripts;
mod streams;
mod urls;

use std::sync::{Arc, Once};

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, Response, StatusCode};

use self::scripts::Scripts;
use super::cookies::Jar;
use super::{caching, page};
use crate::access::{Caller, Carrier, Decision, Policy, Signer};
use crate::config::{Access, Config};
use crate::proxy::ResponseBody;
use crate::types::clock::{Clock, Time};
use crate::types::id::InstanceId;
use crate::web::destination::Destination;
use crate::web::names::{self, SESSION_PARAMETER};
use crate::web::query;
use crate::web::reply::{self, Code, Refusal};

pub(super) struct Sessions {
    config: Arc<Config>,
    scripts: Scripts,
}

/// What sessions do to one request and its reply.
pub(super) struct Plan<'s> {
    sessions: &'s Sessions,
    destination: Destination,
    /// Whether the request's URL has a credential parameter, valid or not. `in_referer` says the same of its
    /// `Referer`.
    in_url: bool,
    in_referer: bool,
    carried: Option<Box<Carried>>,
    /// When the session that signed this request in expires.
    expires_at: Option<Time>,
}

/// A session that the reply must pass on to the browser's next requests.
struct Carried {
    site: InstanceId,
    session: String,
    /// The request's path and query, with the session.
    target: String,
    action: SessionAction,
}

#[derive(Clone, Copy, PartialEq)]
enum SessionAction {
    /// Send the browser to the same URL with the session, so that it is the `Referer` of what follows.
    Redirect,
    /// Have WebKit start the service worker, and then do the same.
    StartWorker,
    /// Forward the request. If the reply is HTML, add the script.
    ServePage,
    /// Forward the request. If the reply is a redirect, add the session to it.
    ServeOther,
}

impl Sessions {
    pub(super) fn new(config: &Arc<Config>) -> Self {
        Self { config: config.clone(), scripts: Scripts::new(config) }
    }

    /// The reply to a request for one of the gateway's own scripts. `path` is without the path of `public_url`.
    pub(super) fn own_script<B>(&self, path: &str, request: &Request<B>) -> Option<Response<Bytes>> {
        self.scripts.serve(path, request)
    }

    /// A redirect that puts the session where `access` will find it, if it has text appended to it or is
    /// waiting in a cookie. Nothing is verified here: the request that follows is decided like any other.
    pub(super) fn recover_session<B>(
        &self,
        request: &Request<B>,
        destination: Destination,
    ) -> Option<Response<Bytes>> {
        if !self.config.sessions {
            return None;
        }
        if let Some(repaired) = urls::repair_appended_text(target_of(request)) {
            return self.redirect(&repaired);
        }
        if !destination.is_navigation() {
            return None;
        }
        let (session, delete_cookie) = oauth_return::recall(request, &self.config.server.public_url.origin)?;
        let mut response = self.redirect(&urls::with_session(target_of(request), &session))?;
        response.headers_mut().insert(header::SET_COOKIE, delete_cookie);
        Some(response)
    }

    pub(super) fn plan<B>(
        &self,
        signer: &Signer,
        decision: &Decision,
        request: &Request<B>,
        destination: Destination,
    ) -> Plan<'_> {
        let mut plan = Plan {
            sessions: self,
            destination,
            in_url: false,
            in_referer: false,
            carried: None,
            expires_at: None,
        };
        if !self.config.sessions {
            return plan;
        }
        let referer = request.headers().get(header::REFERER).and_then(|referer| referer.to_str().ok());
        plan.in_url = self.has_credential(target_of(request));
        plan.in_referer = referer.is_some_and(|referer| self.has_credential(referer));
        if matches!(decision.carrier(), Some(Carrier::Session | Carrier::Referer)) {
            plan.expires_at = decision.caller().and_then(Caller::expires_at);
        }
        plan.carried = action_for(decision, request, destination).and_then(|action| {
            let session = signer.session(decision.caller()?)?;
            let site = decision.caller()?.instance()?;
            let target = urls::with_session(target_of(request), &session);
            Some(Box::new(Carried { site, session, target, action }))
        });
        plan
    }

    /// With sessions off, warns once of a request that they would have signed in.
    pub(super) fn warn_if_needed<B>(
        &self,
        policy: Policy<'_>,
        decided: &Result<Decision, Refusal>,
        request: &Request<B>,
        destination: Destination,
    ) {
        static WARNING: Once = Once::new();
        if self.config.sessions || WARNING.is_completed() {
            return;
        }
        let header = |name| request.headers().get(name).and_then(|value: &HeaderValue| value.to_str().ok());
        let own_page = || {
            header(&header::REFERER).filter(|page| page.starts_with(&self.config.server.public_url.origin))
        };
        let lost = match decided {
            Err(refusal) => {
                refusal.code == Code::MissingCredential
                    && (own_page().is_some() || header(&names::FETCH_SITE) == Some("same-origin"))
            }
            Ok(decision) => {
                decision.caller().is_none()
                    && policy.access == Access::Optional
                    && !destination.is_asset()
                    && own_page().is_some_and(|page| self.has_credential(page))
            }
        };
        if lost {
            WARNING.call_once(|| {
                tracing::warn!(
                    "a page's own request arrived without the page's credential, so it got no token; \
                     add `[session]` with `enabled = true` to the config to keep dashboards signed in"
                )
            });
        }
    }

    fn has_credential(&self, url: &str) -> bool {
        let parameters = query::split_once(url, b'?').map_or("", |(_, parameters)| parameters);
        query::pairs(parameters).any(|(name, _)| {
            matches!(&*name, "instance" | SESSION_PARAMETER | names::PASS_PARAMETER)
                || self.config.access.parameters.iter().any(|known| *known == name)
        })
    }

    fn redirect(&self, target: &str) -> Option<Response<Bytes>> {
        // It is absolute, because a path that begins with `//` would name another host.
        let location = self.config.server.public_url.resolve(target).try_into().ok()?;
        let mut response = reply::no_content();
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
        response.headers_mut().insert(header::LOCATION, location);
        Some(response)
    }
}

impl Plan<'_> {
    /// The gateway's own reply, if the browser must come back with the session in the URL first.
    pub(super) fn own_reply(&self) -> Option<Response<Bytes>> {
        let Carried { session, target, action, .. } = self.carried.as_deref()?;
        match action {
            SessionAction::ServePage | SessionAction::ServeOther => None,
            SessionAction::StartWorker => Some(self.sessions.scripts.start_page(session)),
            SessionAction::Redirect => self.sessions.redirect(target),
        }
    }

    /// Takes the session out of the request, so that the backend never sees it.
    pub(super) fn prepare_request<B>(&self, request: &mut Request<B>) {
        if !self.sessions.config.sessions {
            return;
        }
        urls::remove_from_request(request);
        oauth_return::remove_cookies(request.headers_mut());
        if self.carried.as_ref().is_some_and(|carried| carried.action == SessionAction::ServePage) {
            page::ask_for_readable(request.headers_mut());
        }
    }

    /// `jar` is the caller's, if each site has cookies of its own.
    pub(super) fn prepare_reply(
        &self,
        response: &mut Response<ResponseBody>,
        jar: Option<&Jar>,
        clock: &Clock,
    ) {
        if let Some(expiry) = self.expires_at {
            streams::end_at(expiry, clock, response);
        }
        let status = response.status();
        let headers = response.headers_mut();
        if self.in_url && self.destination == Destination::ServiceWorker {
            // Every site's tab uses this worker, so the credential in its URL must not reach its requests'
            // `Referer`.
            headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("strict-origin"));
        } else if self.in_url || (self.in_referer && status.is_redirection()) {
            // The browser follows a redirect with the same `Referer`, under the redirect's own policy.
            urls::set_referrer_policy(headers);
        }
        let Some(Carried { site, session, target, action }) = self.carried.as_deref() else { return };
        let public_url = &self.sessions.config.server.public_url;
        if status.is_redirection() {
            caching::forbid_shared_caches(headers);
            urls::add_to_location(headers, &public_url.resolve(target), session);
            if *action == SessionAction::ServePage {
                oauth_return::remember(headers, &public_url.origin, *site, session);
            }
        }
        if *action != SessionAction::ServePage {
            return;
        }
        page::add_script(response, |headers| {
            caching::forbid_shared_caches(headers);
            let attributes = jar.map(Jar::script_attributes).unwrap_or_default();
            self.sessions.scripts.page_element(session, &attributes, headers)
        });
    }
}

/// `None` if the reply need not pass a session on.
fn action_for<B>(
    decision: &Decision,
    request: &Request<B>,
    destination: Destination,
) -> Option<SessionAction> {
    let has_session =
        || query::pairs(request.uri().query().unwrap_or_default()).any(|(name, _)| name == SESSION_PARAMETER);
    match decision.carrier()? {
        Carrier::Referer => destination.makes_requests().then_some(SessionAction::Redirect),
        Carrier::Url | Carrier::Session | Carrier::OtherParameter => {
            let is_framed_get = destination == Destination::Frame && request.method() == Method::GET;
            if is_framed_get && is_webkit(request.headers()) && !has_session() {
                Some(SessionAction::StartWorker)
            } else if destination.is_navigation() && request.method() != Method::HEAD {
                Some(SessionAction::ServePage)
            } else {
                (destination.makes_requests() || has_session()).then_some(SessionAction::ServeOther)
            }
        }
        _ => None,
    }
}

fn target_of<B>(request: &Request<B>) -> &str {
    request.uri().path_and_query().map_or("/", |target| target.as_str())
}

/// Safari, and every browser on iOS. Chromium names WebKit too.
fn is_webkit(headers: &HeaderMap) -> bool {
    let agent = headers.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
    agent.contains("AppleWebKit/") && !agent.contains("Chrome/") && !agent.contains("Chromium/")
}

/// For the fuzzer: a session is taken out of any text that names it, and no header causes a panic.
#[cfg(feature = "demo")]
pub(crate) fn fuzz_headers(bytes: &[u8]) {
    let session = "S".repeat(70);
    let text = String::from_utf8_lossy(bytes)
        .replace('S', "s")
        .replace('@', &format!("{SESSION_PARAMETER}={session}"));
    let Ok(value) = HeaderValue::try_from(&text) else { return };
    if let Some(mended) = urls::repair_appended_text(&text) {
        assert!(mended.contains(SESSION_PARAMETER));
    }
    let mut request = Request::new(());
    request.headers_mut().insert(header::COOKIE, value.clone());
    assert!(Jar::open(&Decision::default(), &mut request).is_none());
    oauth_return::remove_cookies(request.headers_mut());
    let mut request = Request::new(());
    request.headers_mut().insert(header::REFERER, value);
    urls::remove_from_request(&mut request);
    assert!(!format!("{request:?}").contains(&session), "{text}");
}
