//! Who is calling, as proved by a credential.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::Role;
use crate::store::Event;
use crate::types::id::InstanceId;
use crate::types::secret::KeySet;
use crate::web::names;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt;

/// Its headers are made once, because one caller is cached for many requests.
pub(crate) struct Caller {
    instance: Option<InstanceId>,
    role: Role,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Caller {
    /// Only Wix itself can call without naming an installation.
    pub(crate) fn instance(&self) -> Option<InstanceId> {
        self.instance
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    /// Wix, with a JWT that has been verified.
    pub(crate) fn of_call(call: &jwt::Call) -> Arc<Self> {
        match call {
            jwt::Call::Webhook(webhook) => {
                Self::of_webhook(webhook.instance, &webhook.event_type, &webhook.event_id)
            }
            jwt::Call::Plugin(plugin) => Self::new(Some(plugin.instance), Role::Wix, &[]),
            jwt::Call::Payment => Self::new(None, Role::Wix, &[]),
        }
    }

    /// Wix, with a webhook that was verified before it was sealed into the queue.
    pub(crate) fn of_event(event: &Event) -> Arc<Self> {
        Self::of_webhook(event.instance, &event.event_type, &event.event_id)
    }

    /// The holder of one of `keys`, acting for the installation in `X-Wix-Instance-Id`.
    pub(crate) fn of_key(keys: &KeySet, headers: &HeaderMap) -> Result<Arc<Self>, Refusal> {
        let id = tagged_in(headers)?.filter(|_| keys.contains(headers.get(&names::KEY)));
        let id =
            id.ok_or_else(|| Refusal::new(Code::BadRequest, "Name the installation in X-Wix-Instance-Id."))?;
        Ok(Self::new(Some(id), Role::Service, &[]))
    }

    /// A detail that cannot stand in a header is left out.
    pub(super) fn new(
        instance: Option<InstanceId>,
        role: Role,
        details: &[(&HeaderName, Option<&str>)],
    ) -> Arc<Self> {
        let id = instance.map(|id| id.to_string());
        let identity = [(&names::INSTANCE_ID, id.as_deref()), (&names::ROLE, Some(role.name()))];
        let headers = identity.iter().chain(details);
        let headers = headers.filter_map(|(name, value)| Some(((*name).clone(), (*value)?.parse().ok()?)));
        Arc::new(Self { instance, role, headers: headers.collect() })
    }

    pub(super) fn headers(&self) -> impl Iterator<Item = &(HeaderName, HeaderValue)> {
        self.headers.iter()
    }

    fn of_webhook(instance: Option<InstanceId>, event_type: &str, event_id: &str) -> Arc<Self> {
        Self::new(
            instance,
            Role::Wix,
            &[(&names::EVENT, Some(event_type)), (&names::EVENT_ID, Some(event_id))],
        )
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
