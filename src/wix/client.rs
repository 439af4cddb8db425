//! The gateway's own calls to Wix.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::error::{self, Fault, NotFound, WixError};
use super::lenient;
use super::site::SiteInfo;
use crate::config::trust::Roots;
use crate::config::{self, Config};
use crate::telemetry::Metrics;
use crate::types::clock::{Clock, Time};
use crate::types::id::InstanceId;
use crate::types::secret::{AccessToken, RefreshToken};

/// The most calls of one [`CallQueue`] that run at once. It allows over a thousand a second at Wix's usual latency.
const MAX_CALLS_AT_ONCE: usize = 256;
const CLIENT_CREDENTIALS: &str = "client_credentials";
/// The labels of `wixgate_wix_calls_total`.
const CALLS: [&str; 6] =
    ["authorization_code", "refresh_token", CLIENT_CREDENTIALS, "token_info", "instance", "finish_setup"];
const OUTCOMES: [&str; 4] = ["ok", "refused", "throttled", "unavailable"];

pub(crate) struct Client {
    http: reqwest::Client,
    config: config::Live,
    clock: Clock,
    metrics: Arc<Metrics>,
    /// One for each [`CallQueue`].
    permits: [Semaphore; 4],
    allowed: AllowedCalls,
    has_skipped_a_call: AtomicBool,
}

/// Which calls a client makes. Any other fails as if Wix were down. Only `wixgate explain` limits them.
#[derive(Clone, Copy)]
pub(crate) enum AllowedCalls {
    All,
    /// Those that spend nothing and change nothing at Wix.
    Reads,
    None,
}

impl AllowedCalls {
    fn include(self, call: &str) -> bool {
        match self {
            Self::All => true,
            Self::Reads => [CLIENT_CREDENTIALS, "token_info", "instance"].contains(&call),
            Self::None => false,
        }
    }
}

/// On whose behalf a call is made. A call waits only for others of its own kind, so that a flood of
/// unverified requests cannot hold up refreshes or installs.
#[derive(Clone, Copy)]
pub(crate) enum CallQueue {
    /// For an installation that is in the store.
    Known,
    /// For an installation that is not in the store yet.
    Install,
    /// For a client whose credential has not been verified.
    Unverified,
    /// For a lookup of a site and its plan.
    Lookup,
}

#[derive(Clone, Copy)]
pub(crate) enum Grant<'a> {
    Code(&'a str),
    Refresh(&'a RefreshToken),
    ClientCredentials(InstanceId),
}

/// A token endpoint's answer. It has at least one of the two tokens.
pub(crate) struct Granted {
    pub access_token: Option<AccessToken>,
    pub refresh_token: Option<RefreshToken>,
    /// Counted from before the request was sent.
    pub expires_at: Time,
}

pub(crate) struct TokenInfo {
    pub active: bool,
    pub subject: Subject,
    pub subject_id: Option<String>,
    client_id: Option<String>,
    pub instance_id: Option<InstanceId>,
    pub site_id: Option<String>,
    pub issued_at: Option<Time>,
    pub expires_at: Option<Time>,
}

impl TokenInfo {
    /// Wix describes any app's token, so nothing else here counts unless this holds.
    pub(crate) fn is_for(&self, app_id: &str) -> bool {
        self.client_id.as_ref().is_some_and(|client| client.eq_ignore_ascii_case(app_id))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    App,
    User,
    Member,
    Visitor,
    Unknown,
}

impl Client {
    pub(crate) fn new(config: config::Live, clock: Clock, metrics: Arc<Metrics>) -> Result<Self, WixError> {
        let wix = config.borrow().wix.clone();
        let uses_tls = wix.api_url.tls || wix.proxy.as_ref().is_some_and(|proxy| proxy.url.tls);
        let roots = if uses_tls { Roots::default() } else { Roots::none() };
        let tls = roots.client_config().map_err(|error| WixError::unavailable(error.to_string()))?;
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("wixgate/", env!("CARGO_PKG_VERSION")))
            // A redirect would send the app secret on, and a retry could spend a code twice.
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            // The config has already read the proxy variables, so reqwest must not.
            .no_proxy()
            .pool_idle_timeout(Duration::from_secs(30));
        if let Some(proxy) = &wix.proxy {
            builder = builder.proxy(proxy.for_reqwest().map_err(WixError::from_transport)?);
        }
        let http = builder.build().map_err(WixError::from_transport)?;
        for labels in
            CALLS.into_iter().flat_map(|call| OUTCOMES.map(|outcome| [("call", call), ("outcome", outcome)]))
        {
            // An alert on a counter needs it to exist before its first increase.
            metrics.wix_calls.get_or_create_owned(&labels);
        }
        Ok(Self {
            http,
            config,
            clock,
            metrics,
            permits: [(); 4].map(|()| Semaphore::new(MAX_CALLS_AT_ONCE)),
            allowed: AllowedCalls::All,
            has_skipped_a_call: false.into(),
        })
    }

    pub(crate) fn limited_to(self, allowed: AllowedCalls) -> Self {
        Self { allowed, ..self }
    }

    /// Whether a call was asked for that [`AllowedCalls`] ruled out.
    pub(crate) fn has_skipped_a_call(&self) -> bool {
        self.has_skipped_a_call.load(Relaxed)
    }

    pub(crate) async fn token(&self, queue: CallQueue, grant: Grant<'_>) -> Result<Granted, WixError> {
        let config = self.config();
        let (path, kind, field, value) = match grant {
            Grant::Code(code) => ("/oauth/access", "authorization_code", "code", code.to_owned()),
            Grant::Refresh(token) => {
                ("/oauth/access", "refresh_token", "refresh_token", token.expose().to_owned())
            }
            Grant::ClientCredentials(id) => {
                ("/oauth2/token", CLIENT_CREDENTIALS, "instance_id", id.to_string())
            }
        };
        let secret = config.app.secret.expose();
        let body =
            json!({"grant_type": kind, "client_id": config.app.id, "client_secret": secret, field: value});
        let asked_at = self.clock.now();
        let read = |reply: &Value| {
            let token = |name: &str| lenient::text(&reply[name]).map(str::to_owned);
            let life =
                lenient::count(&reply["expires_in"]).map_or(config.tokens.lifetime, Duration::from_secs);
            let granted = Granted {
                access_token: token("access_token").and_then(|token| token.try_into().ok()),
                refresh_token: token("refresh_token").and_then(|token| token.try_into().ok()),
                expires_at: asked_at + life,
            };
            // A code works only once, so its refresh token is kept even if the reply has no access token.
            let kept = matches!(grant, Grant::Code(_)) && granted.refresh_token.is_some();
            (kept || granted.access_token.is_some()).then_some(granted)
        };
        self.call(queue, kind, self.post(path, &body), &[secret, &value], read).await
    }

    pub(crate) async fn token_info(
        &self,
        queue: CallQueue,
        token: &AccessToken,
    ) -> Result<TokenInfo, WixError> {
        let read = |reply: &Value| {
            let text = |name: &str| lenient::text(&reply[name]).map(str::to_owned);
            (!reply["active"].is_null()).then(|| TokenInfo {
                active: lenient::is_true(&reply["active"]),
                subject: match reply["subjectType"].as_str() {
                    Some("APP") => Subject::App,
                    Some("USER") => Subject::User,
                    Some("MEMBER") => Subject::Member,
                    Some("VISITOR") => Subject::Visitor,
                    _ => Subject::Unknown,
                },
                subject_id: text("subjectId"),
                client_id: text("clientId"),
                instance_id: text("instanceId").and_then(|id| id.parse().ok()),
                site_id: text("siteId"),
                issued_at: lenient::time(&reply["iat"]),
                expires_at: lenient::time(&reply["exp"]),
            })
        };
        let request = self.post("/oauth2/token-info", &json!({"token": token.expose()}));
        self.call(queue, "token_info", request, &[token.expose()], read).await
    }

    /// The installation that an app token belongs to.
    pub(crate) async fn instance(&self, token: &AccessToken) -> Result<InstanceId, WixError> {
        let request = self.http.get(self.url("/apps/v1/instance")).header(AUTHORIZATION, token.expose());
        let read = |reply: &Value| reply["instance"]["instanceId"].as_str()?.parse().ok();
        self.call(CallQueue::Install, "instance", request, &[token.expose()], read).await
    }

    /// What Wix says of an installation's site and plan. The token must be that installation's.
    pub(crate) async fn site(&self, id: InstanceId, token: &AccessToken) -> Result<SiteInfo, WixError> {
        let request = self.http.get(self.url("/apps/v1/instance")).header(AUTHORIZATION, token.expose());
        self.call(CallQueue::Lookup, "instance", request, &[token.expose()], |reply| {
            SiteInfo::read(reply, id)
        })
        .await
    }

    /// Tells Wix that setup has ended, so that it stops showing "Setup Incomplete".
    pub(crate) async fn finish_setup(&self, token: &AccessToken) -> Result<(), WixError> {
        let request = self.post("/apps/v1/bi-event", &json!({"eventName": "APP_FINISHED_CONFIGURATION"}));
        let request = request.header(AUTHORIZATION, token.expose());
        self.call(CallQueue::Known, "finish_setup", request, &[token.expose()], |_| Some(())).await
    }

    async fn call<T>(
        &self,
        queue: CallQueue,
        name: &'static str,
        request: reqwest::RequestBuilder,
        secrets: &[&str],
        read: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<T, WixError> {
        if !self.allowed.include(name) {
            self.has_skipped_a_call.store(true, Relaxed);
            return Err(WixError::unavailable("Wix was not asked"));
        }
        let permit =
            tokio::time::timeout(self.config().wix.timeout, self.permits[queue as usize].acquire()).await;
        let _permit = permit.map_err(|_| WixError::unavailable("too many calls to Wix are under way"))?;
        let started = Instant::now();
        let not_found =
            if name == CLIENT_CREDENTIALS { NotFound::NoSuchInstallation } else { NotFound::Outage };
        let result = self.exchange(request, secrets, not_found, read).await;
        let outcome = match result.as_ref().map_err(|error| error.fault) {
            Ok(_) => "ok",
            Err(Fault::Refused) => "refused",
            Err(Fault::Throttled(_)) => "throttled",
            Err(Fault::Unavailable) => "unavailable",
        };
        tracing::debug!(call = name, outcome, elapsed = ?started.elapsed(), "called Wix");
        self.metrics.wix_calls.get_or_create(&[("call", name), ("outcome", outcome)]).inc();
        self.metrics.wix_seconds.observe(started.elapsed().as_secs_f64());
        result
    }

    async fn exchange<T>(
        &self,
        request: reqwest::RequestBuilder,
        secrets: &[&str],
        not_found: NotFound,
        read: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<T, WixError> {
        let config = self.config();
        let mut response =
            request.timeout(config.wix.timeout).send().await.map_err(WixError::from_transport)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(WixError::from_transport)? {
            if body.len() + chunk.len() > config.limits.body_size {
                return Err(WixError::unavailable("Wix's reply is larger than limits.body_size"));
            }
            body.extend_from_slice(&chunk);
        }
        if !response.status().is_success() {
            return Err(WixError::from_reply(
                response.status(),
                response.headers(),
                &body,
                secrets,
                not_found,
            ));
        }
        read(&serde_json::from_slice(&body).unwrap_or_default()).ok_or_else(|| WixError {
            request_id: error::request_id(response.headers()),
            ..WixError::unavailable("Wix answered 200 with an empty or malformed body")
        })
    }

    fn post(&self, path: &str, body: &Value) -> reqwest::RequestBuilder {
        self.http.post(self.url(path)).json(body)
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.config().wix.api_url.base)
    }

    fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }
}
