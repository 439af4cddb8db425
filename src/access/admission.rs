//! Whether a caller passes a route, whether it gets the token, and telling the backend so.

use std::sync::Arc;

use http::header::{AUTHORIZATION, Entry, HeaderMap, HeaderName};

use super::Caller;
use crate::config::{Access, Config, Role};
use crate::tokens::{Token, TokenError, Tokens};
use crate::web::names::{self, reads_as};
use crate::web::reply::{Code, Refusal};

/// A request that may go to the backend, as whom, and with which token.
#[derive(Default)]
pub(crate) struct Admission {
    caller: Option<Arc<Caller>>,
    entitled: bool,
    token: Option<Token>,
}

impl Admission {
    pub(crate) fn judge(access: Access, caller: Option<Arc<Caller>>) -> Result<Self, Refusal> {
        let entitled = match (access, caller.as_ref().map(|caller| caller.role())) {
            (Access::Public, _) => return Ok(Self::default()),
            (Access::Optional, role) => role >= Some(Role::Admin),
            (Access::AtLeast(least), Some(role)) if role >= least => true,
            (Access::Webhook | Access::Plugin, Some(Role::Wix)) => true,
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
        };
        Ok(Self { caller, entitled, token: None })
    }

    pub(crate) fn caller(&self) -> Option<&Caller> {
        self.caller.as_deref()
    }

    pub(crate) fn token(&self) -> Option<&Token> {
        self.token.as_ref()
    }

    /// Takes the token of the caller's own installation, if the route gives it one.
    pub(crate) async fn take_token(&mut self, tokens: &Arc<Tokens>) -> Result<(), TokenError> {
        if let Some(id) = self.caller().and_then(Caller::instance).filter(|_| self.entitled) {
            self.token = Some(tokens.get(id).await?);
        }
        Ok(())
    }

    /// Adds the gateway's headers, after those that [`is_reserved`] names have gone.
    pub(crate) fn stamp(&self, config: &Config, headers: &mut HeaderMap) {
        let carrier = &config.tokens.header;
        // With no caller, `Authorization` is the app's own business.
        if (self.caller.is_some() || carrier != AUTHORIZATION)
            && headers.contains_key(carrier)
            && let Entry::Occupied(theirs) = headers.entry(carrier)
        {
            let theirs: Vec<_> = theirs.remove_entry_mult().1.filter(|_| self.caller.is_some()).collect();
            for value in theirs {
                headers.append(&names::ORIGINAL_AUTHORIZATION, value);
            }
        }
        for (name, value) in &config.backend.headers {
            headers.insert(name, value.clone());
        }
        if let Some(caller) = &self.caller {
            caller.headers().for_each(|(name, value)| drop(headers.insert(name, value.clone())));
        }
        if let Some(token) = &self.token {
            headers.insert(carrier, token.header().clone());
            headers.insert(&names::TOKEN_EXPIRES, token.expiry_header().clone());
        }
    }
}

/// Whether a backend could take a client's header for one of the gateway's. The token's header as
/// it is rightly spelled is left to [`Admission::stamp`].
pub(crate) fn is_reserved(config: &Config, name: &HeaderName) -> bool {
    let mimics = |ours: &HeaderName| reads_as(name.as_str(), ours.as_str());
    names::is_identity(name.as_str())
        || (mimics(&config.tokens.header) && name != config.tokens.header)
        || config.backend.headers.iter().any(|(ours, _)| mimics(ours))
}
