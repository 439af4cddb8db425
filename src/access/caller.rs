//! Who is calling. Every way to get a [`Caller`] from outside `access` checks a proof first.

use std::sync::{Arc, OnceLock};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::{Flow, Role};
use crate::sites::SignedPlan;
use crate::store::{EVENTS, JobId, RECEIPTS, Store, StoreError, Verdict, Work};
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::types::secret::{KeySet, fingerprint, hex};
use crate::web::fixed_headers::{FixedHeaders, fixed_headers};
use crate::web::names;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt;

pub(crate) struct Caller {
    claims: Claims,
    /// The identity headers for the backend. They are made once, because a caller is cached for many requests.
    headers: FixedHeaders,
    etag_suffix: OnceLock<String>,
}

/// What a verified credential says.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Claims {
    pub instance: Option<InstanceId>,
    pub role: Role,
    pub user_id: Option<String>,
    pub plan: Option<String>,
    /// When Wix signed `plan`. `None` if the credential does not say whether the site has paid.
    pub plan_signed_at: Option<Time>,
    /// `None` for a credential that is good for one request only.
    pub expires_at: Option<Time>,
    /// When Wix issued the credential, which for an admin is when they opened the app.
    pub issued_at: Option<Time>,
    /// Set for an install pass, and for a session that began from one: the flow that issued it.
    pub sign_up: Option<Flow>,
}

impl Claims {
    pub(super) fn new(instance: Option<InstanceId>, role: Role) -> Self {
        Self {
            instance,
            role,
            user_id: None,
            plan: None,
            plan_signed_at: None,
            expires_at: None,
            issued_at: None,
            sign_up: None,
        }
    }
}

impl Caller {
    /// The caller's installation. Only Wix itself can call without naming one.
    pub(crate) fn instance(&self) -> Option<InstanceId> {
        self.claims.instance
    }

    pub(crate) fn role(&self) -> Role {
        self.claims.role
    }

    pub(crate) fn user_id(&self) -> Option<&str> {
        self.claims.user_id.as_deref()
    }

    pub(crate) fn expires_at(&self) -> Option<Time> {
        self.claims.expires_at
    }

    /// The flow whose sign-up page this caller is on, if any.
    pub(crate) fn sign_up(&self) -> Option<Flow> {
        self.claims.sign_up
    }

    /// Text that differs between any two callers, to be added to the ETags that this one gets.
    pub(crate) fn etag_suffix(&self) -> &str {
        self.etag_suffix.get_or_init(|| {
            let parts =
                self.headers.iter().flat_map(|(name, value)| [name.as_str().as_bytes(), value.as_bytes()]);
            format!("-wg{}", hex(&fingerprint(&parts.collect::<Vec<_>>())[..8]))
        })
    }

    /// The caller is Wix, as shown by a JWT whose signature has been verified.
    pub(crate) fn of_call(call: &jwt::Call) -> Arc<Self> {
        match call {
            jwt::Call::Webhook(webhook) => {
                Self::of_webhook(webhook.instance(), &webhook.event_type, &webhook.event_id)
            }
            jwt::Call::Plugin(plugin) => Self::new(Claims::new(Some(plugin.instance()), Role::Wix)),
            jwt::Call::Payment(_) => Self::new(Claims::new(None, Role::Wix)),
        }
    }

    /// The caller is Wix, as shown by a webhook that was verified and then sealed into the queue under `id`.
    pub(crate) async fn of_queued_webhook(store: &Store, id: JobId) -> Result<Option<Arc<Self>>, StoreError> {
        Ok(match store.get(EVENTS, id.as_bytes()).await?.readable().map(|job| &job.work) {
            Some(Work::Deliver(event)) => {
                Some(Self::of_webhook(event.instance, &event.event_type, &event.event_id))
            }
            _ => None,
        })
    }

    /// The caller is the admin who installed the app, as shown by the sealed receipt of a code that Wix has confirmed.
    pub(crate) async fn of_redeemed_code(
        store: &Store,
        receipt: JobId,
    ) -> Result<Option<Arc<Self>>, StoreError> {
        Ok(match store.get(RECEIPTS, receipt.as_bytes()).await?.readable().map(|receipt| receipt.verdict) {
            Some(Verdict::Confirmed(id, _)) => Some(Self::new(Claims::new(Some(id), Role::Admin))),
            _ => None,
        })
    }

    /// The caller is the holder of one of `keys`, acting for the installation in `X-Wix-Instance-Id`.
    pub(crate) fn of_key(keys: &KeySet, headers: &HeaderMap) -> Result<Arc<Self>, Refusal> {
        let id = tagged_in(headers)?.filter(|_| keys.contains(headers.get(&names::KEY)));
        let id =
            id.ok_or_else(|| Refusal::new(Code::BadRequest, "Name the installation in X-Wix-Instance-Id."))?;
        Ok(Self::new(Claims::new(Some(id), Role::Service)))
    }

    pub(super) fn new(claims: Claims) -> Arc<Self> {
        Self::with_headers(claims, [])
    }

    /// The plan that the credential itself names, if it is a signed instance or began as one.
    pub(super) fn signed_plan(&self) -> Option<SignedPlan<'_>> {
        Some(SignedPlan { plan: self.claims.plan.as_deref(), at: self.claims.plan_signed_at? })
    }

    pub(super) fn claims(&self) -> &Claims {
        &self.claims
    }

    pub(super) fn headers(&self) -> &[(&'static HeaderName, HeaderValue)] {
        &self.headers
    }

    fn of_webhook(instance: Option<InstanceId>, event_type: &str, event_id: &str) -> Arc<Self> {
        let event = [(&names::EVENT, Some(event_type)), (&names::EVENT_ID, Some(event_id))];
        Self::with_headers(Claims::new(instance, Role::Wix), event)
    }

    /// Builds a caller with its identity headers and `more`.
    fn with_headers<const N: usize>(
        claims: Claims,
        more: [(&'static HeaderName, Option<&str>); N],
    ) -> Arc<Self> {
        let id = claims.instance.map(|id| id.to_string());
        let identity = [
            (&names::INSTANCE_ID, id.as_deref()),
            (&names::ROLE, Some(claims.role.name())),
            (&names::USER_ID, claims.user_id.as_deref()),
            (&names::PLAN, claims.plan.as_deref()),
        ];
        let headers = fixed_headers(identity.into_iter().chain(more));
        Arc::new(Self { claims, headers, etag_suffix: OnceLock::new() })
    }
}

/// The installation that `X-Wix-Instance-Id` names. That alone proves nothing.
pub(super) fn tagged_in(headers: &HeaderMap) -> Result<Option<InstanceId>, Refusal> {
    let mut tagged = None;
    for value in headers.get_all(&names::INSTANCE_ID) {
        let id = value.to_str().ok().and_then(|id| id.parse().ok());
        let id = id.ok_or_else(|| Refusal::new(Code::BadRequest, "X-Wix-Instance-Id is not a GUID."))?;
        if tagged.replace(id).is_some_and(|other| other != id) {
            return Err(conflict());
        }
    }
    Ok(tagged)
}

pub(super) fn conflict() -> Refusal {
    Refusal::new(
        Code::ConflictingCredentials,
        "The request's credentials or tags name different installations.",
    )
}
