//! For `wixgate explain`: each value in a request that looks like a credential, judged alone.
//!
//! Each is put in a request of its own and given to [`Credentials::find`], so the verdicts here are
//! those of the running gateway.

use std::sync::Arc;

use http::header::HeaderMap;
use http::{Request, Uri};
use serde_json::Value;

use super::caller::Caller;
use super::credentials::{Credentials, without_bearer};
use crate::config::{Access, AccessSettings, Role};
use crate::proxy::ClientAddress;
use crate::types::clock::Time;
use crate::types::secret::AccessToken;
use crate::web::destination::Destination;
use crate::web::reply::Refusal;
use crate::web::{names, query};
use crate::wix;

/// A value that has the shape of a credential. Whether it is a valid one is not yet known.
pub(crate) struct Candidate {
    pub place: Place,
    pub kind: Kind,
    alone: Request<()>,
}

/// Where a candidate is, with the name of its parameter or header.
pub(crate) enum Place {
    Parameter(String),
    RefererParameter(String),
    Header(String),
}

pub(crate) enum Kind {
    /// With the fields that it holds, whether or not its signature is right.
    SignedInstance(Value),
    WixToken(AccessToken),
    Session,
    InstallPass,
    Tag,
}

impl Credentials {
    pub(crate) fn candidates<B>(&self, request: &Request<B>) -> Vec<Candidate> {
        let headers = request.headers();
        let settings = &self.config.access;
        let in_url = in_query(settings, request.uri().query(), headers, Place::Parameter);
        let in_referer = in_query(settings, self.referer_query(headers), headers, Place::RefererParameter);
        let in_headers = headers.iter().filter_map(|(name, value)| {
            let kind = if name == names::INSTANCE_ID {
                Kind::Tag
            } else {
                Kind::from_wix(settings, without_bearer(value.to_str().ok()?))?
            };
            let mut alone = with_key(headers);
            alone.headers_mut().insert(name, value.clone());
            Some(Candidate { place: Place::Header(name.to_string()), kind, alone })
        });
        // A tag counts only in the request's own URL.
        let in_referer = in_referer.filter(|candidate| !matches!(candidate.kind, Kind::Tag));
        in_url.chain(in_headers).chain(in_referer).collect()
    }

    /// Whom the candidate would identify. `None` if the gateway does not take it from that place.
    pub(crate) async fn judge(
        &self,
        candidate: &Candidate,
        client: ClientAddress,
        now: Time,
    ) -> Result<Option<Arc<Caller>>, Refusal> {
        let found = self
            .find(Access::AtLeast(Role::Visitor), &candidate.alone, Destination::Data, client, now)
            .await?;
        Ok(found.map(|credential| credential.caller))
    }
}

impl Kind {
    fn from_wix(settings: &AccessSettings, value: &str) -> Option<Self> {
        if settings.is_wix_token(value) {
            AccessToken::try_from(value.to_owned()).ok().map(Self::WixToken)
        } else {
            wix::instance::unverified_fields(value).map(Self::SignedInstance)
        }
    }
}

fn in_query(
    settings: &AccessSettings,
    query: Option<&str>,
    headers: &HeaderMap,
    place: fn(String) -> Place,
) -> impl Iterator<Item = Candidate> {
    query::pairs(query.unwrap_or_default()).filter_map(move |(name, value)| {
        let kind = match &*name {
            _ if value.is_empty() => return None,
            names::SESSION_PARAMETER => Kind::Session,
            names::PASS_PARAMETER => Kind::InstallPass,
            "instanceId" => Kind::Tag,
            _ => Kind::from_wix(settings, &query::decode(value))?,
        };
        let mut alone = with_key(headers);
        *alone.uri_mut() = Uri::try_from(format!("/?{}={value}", query::encode(&name))).ok()?;
        Some(Candidate { place: place(name.into_owned()), kind, alone })
    })
}

/// An empty request, with the key that may vouch for a tag.
fn with_key(headers: &HeaderMap) -> Request<()> {
    let mut request = Request::new(());
    request.headers_mut().extend(headers.get(&names::KEY).map(|key| (names::KEY.clone(), key.clone())));
    request
}
