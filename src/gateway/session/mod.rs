//! Sessions: keeping a dashboard signed in after its first page. docs/sessions.md is the manual.
//!
//! A session is a signed value in the URL, `?wixgate_session=`. A page's requests carry it in their
//! `Referer`, where `access` finds it. This folder gets it into each page's URL, keeps it from the
//! backend and from other origins, and adds the script that carries it where a `Referer` cannot.

mod insertion;
mod reply;
mod scripts;

use std::sync::{Arc, Once};

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, Response, StatusCode};

#[cfg(feature = "demo")]
pub(crate) use self::insertion::fuzz as fuzz_script_insertion;
use self::scripts::Scripts;
use crate::access::{Carrier, Decision, Policy, Signer};
use crate::config::{Access, Config};
use crate::proxy::ResponseBody;
use crate::web::destination::Destination;
use crate::web::names::{self, SESSION_PARAMETER};
use crate::web::query;
use crate::web::reply::{Code, Refusal};

pub(super) struct Sessions {
    config: Arc<Config>,
    scripts: Scripts,
}

/// What sessions do to one request and its reply.
pub(super) struct Plan<'s> {
    sessions: &'s Sessions,
    /// Whether the request's URL has a session, valid or not.
    in_url: bool,
    /// Whether its `Referer` has a session, or the credential that identified it.
    in_referer: bool,
    carried: Option<Carried>,
}

/// A session that the reply must carry on.
struct Carried {
    session: String,
    /// The request's path and query, with the session.
    target: String,
    step: Step,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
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

    pub(super) fn plan<B>(
        &self,
        signer: &Signer,
        decision: &Decision,
        request: &Request<B>,
        destination: Destination,
    ) -> Plan<'_> {
        let mut plan = Plan { sessions: self, in_url: false, in_referer: false, carried: None };
        if !self.config.sessions {
            return plan;
        }
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
        plan.in_url = query::pairs(request.uri().query().unwrap_or_default())
            .any(|(name, _)| name == SESSION_PARAMETER);
        plan.in_referer = decision.carrier() == Some(Carrier::Referer);
        let is_first_page =
            destination == Destination::Frame && !plan.in_url && request.method() == Method::GET;
        let step = match decision.carrier() {
            Some(Carrier::Referer) if destination.makes_requests() => Step::Redirect,
            Some(Carrier::Url | Carrier::OtherParameter) => match destination {
                _ if is_first_page && is_webkit(request.headers()) => Step::StartWorker,
                _ if destination.is_navigation() && request.method() != Method::HEAD => Step::ServePage,
                _ if destination.makes_requests() || plan.in_url => Step::ServeOther,
                _ => return plan,
            },
            _ => return plan,
        };
        let session = decision.caller().and_then(|caller| signer.session(caller));
        plan.carried =
            session.map(|session| Carried { target: reply::with_session(target, &session), session, step });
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
        let has_credential = |page: &str| page.contains("instance=") || page.contains(names::PASS_PARAMETER);
        let lost = match decided {
            Err(refusal) => {
                refusal.code == Code::MissingCredential
                    && (own_page().is_some() || header(&names::FETCH_SITE) == Some("same-origin"))
            }
            Ok(decision) => {
                decision.caller().is_none()
                    && policy.route.access == Access::Optional
                    && !destination.is_asset()
                    && own_page().is_some_and(has_credential)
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
}

impl Plan<'_> {
    /// The gateway's own reply, if the browser must come back with the session in the URL first.
    pub(super) fn own_reply(&self) -> Option<Response<Bytes>> {
        let Carried { session, target, step } = self.carried.as_ref()?;
        match step {
            Step::ServePage | Step::ServeOther => None,
            Step::StartWorker => Some(self.sessions.scripts.start_page(session)),
            Step::Redirect => {
                // It is absolute, because a path that begins with `//` would name another host.
                let location = self.sessions.config.server.public_url.resolve(target).try_into().ok()?;
                let mut response = crate::web::reply::no_content();
                *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
                response.headers_mut().insert(header::LOCATION, location);
                Some(response)
            }
        }
    }

    /// Takes the session out of the URL and the `Referer`, so that the backend never sees it.
    pub(super) fn prepare_request<B>(&mut self, request: &mut Request<B>) {
        if !self.sessions.config.sessions {
            return;
        }
        let target = request.uri().path_and_query().filter(|_| self.in_url);
        if let Some(Ok(target)) =
            target.and_then(|target| query::remove(target.as_str(), SESSION_PARAMETER)).map(TryInto::try_into)
        {
            *request.uri_mut() = target;
        }
        let headers = request.headers_mut();
        if let Some(referer) = headers.get_mut(header::REFERER)
            && let Some(Ok(bare)) = referer
                .to_str()
                .ok()
                .and_then(|page| query::remove(page, SESSION_PARAMETER))
                .map(TryInto::try_into)
        {
            *referer = bare;
            self.in_referer = true;
        }
        // The script cannot be added to a compressed page.
        if self.carried.as_ref().is_some_and(|carried| carried.step == Step::ServePage) {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
    }

    pub(super) fn prepare_reply(&self, mut response: Response<ResponseBody>) -> Response<ResponseBody> {
        let Some(Carried { session, target, step }) = &self.carried else {
            // A public page reads no session, but must not give away one that is in its URL.
            // A redirect's policy decides what the next request sends of the same `Referer`.
            if self.in_url || (self.in_referer && response.status().is_redirection()) {
                reply::set_referrer_policy(response.headers_mut());
            }
            return response;
        };
        reply::set_referrer_policy(response.headers_mut());
        if response.status().is_redirection() {
            reply::add_to_location(
                response.headers_mut(),
                &self.sessions.config.server.public_url.resolve(target),
                session,
            );
        }
        if *step == Step::ServePage && reply::can_take_script(&response) {
            let tag = self.sessions.scripts.tag(session, reply::nonce(response.headers()));
            return reply::with_script(response, tag);
        }
        response
    }
}

/// Safari, and every browser on iOS. Chromium names WebKit too.
fn is_webkit(headers: &HeaderMap) -> bool {
    let agent = headers.get(header::USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
    agent.contains("AppleWebKit/") && !agent.contains("Chrome/") && !agent.contains("Chromium/")
}
