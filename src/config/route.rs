//! Routes, and the roles that they ask for.

use std::fmt;
use std::time::Duration;

use super::PlanSet;
use crate::web::pattern::Pattern;

/// One `[[route]]`. Requests go by `access::Policy`, which merges the routes that a path could be on.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    /// As a browser would send it, with no slash at its end: the root is "".
    pub path: String,
    /// With its last slash, if the config has one. URLs are made from this, since a backend may need that slash.
    pub written_path: String,
    pub pattern: Pattern,
    pub access: Access,
    /// The paid plans whose sites pass. `None` if the route asks for no plan.
    pub plans: Option<PlanSet>,
    /// False if the backend is to get the caller's identity and no token.
    pub token: bool,
    /// Whether the backend gets a webhook or a plugin call as plain JSON, in place of the JWT.
    pub decode: bool,
    pub delivery: Delivery,
    /// The types of event that Wix is to send here. It guides `check` and the simulator, and refuses nothing.
    pub events: Vec<String>,
    /// Whether Wix is added to the origins that may frame the reply.
    pub allow_wix_frames: bool,
    /// Replaces `backend.timeout` for this route.
    pub timeout: Option<Duration>,
}

impl Route {
    pub(super) fn shares_an_event_with(&self, other: &Self) -> bool {
        self.events.iter().any(|ours| other.events.iter().any(|theirs| ours.eq_ignore_ascii_case(theirs)))
    }

    /// The route of every path that no other one matches.
    pub(crate) fn fallback(access: Access) -> Self {
        Self {
            path: String::new(),
            written_path: "/".into(),
            pattern: Pattern::default(),
            access,
            plans: None,
            token: true,
            decode: false,
            delivery: Delivery::Direct,
            events: Vec::new(),
            allow_wix_frames: false,
            timeout: None,
        }
    }
}

/// Who passes a route, from the most open to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    Public,
    Optional,
    AtLeast(Role),
    Webhook,
    Plugin,
}

impl Access {
    pub(super) const NAMES: [(&str, Self); 8] = [
        ("public", Self::Public),
        ("optional", Self::Optional),
        ("visitor", Self::AtLeast(Role::Visitor)),
        ("member", Self::AtLeast(Role::Member)),
        ("admin", Self::AtLeast(Role::Admin)),
        ("owner", Self::AtLeast(Role::Owner)),
        ("webhook", Self::Webhook),
        ("plugin", Self::Plugin),
    ];

    /// The lowest role whose requests get the token, unless the route has `token = false`.
    pub(crate) fn token_from(self) -> Option<Role> {
        match self {
            Self::Public => None,
            Self::Optional => Some(Role::Admin),
            Self::AtLeast(role) => Some(role),
            Self::Webhook | Self::Plugin => Some(Role::Wix),
        }
    }

    pub(crate) fn needs_caller(self) -> bool {
        self > Self::Optional
    }

    /// Whether the caller is Wix itself, with a JWT.
    pub(crate) fn is_for_wix(self) -> bool {
        matches!(self, Self::Webhook | Self::Plugin)
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES.iter().find(|(_, access)| access == self).map_or("", |(name, _)| name))
    }
}

/// Each role passes the checks for those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Visitor,
    Member,
    Admin,
    Owner,
    Service,
    Wix,
}

impl Role {
    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Visitor => "visitor",
            Self::Member => "member",
            Self::Admin => "admin",
            Self::Owner => "owner",
            Self::Service => "service",
            Self::Wix => "wix",
        }
    }
}

/// How a webhook reaches the backend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Delivery {
    Direct,
    Queue,
    /// Nothing is forwarded. The gateway still acts on installs and removals.
    None,
}
