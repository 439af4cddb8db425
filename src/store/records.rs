//! What the tables hold. This is the stored format: a field may be added if it is
//! optional, and anything else needs a new format version and a migration.

use serde::{Deserialize, Serialize};

use crate::types::clock::{DAY, Time};
use crate::types::id::InstanceId;
use crate::types::secret::{AccessToken, RefreshToken};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Install {
    pub created_at: Time,
    pub source: Source,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<RefreshToken>,
    /// When Wix gave the refresh token, so that a late confirmation cannot replace a newer one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<Time>,
    /// When `AppRemoved` came. That alone is not believed: it may be older than a reinstall.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removal_reported_at: Option<Time>,
    /// When Wix, after that event, also refused a token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removed_at: Option<Time>,
}

impl Install {
    pub(crate) fn is_removed(&self) -> bool {
        self.removed_at.is_some()
    }

    pub(crate) fn new(source: Source, now: Time) -> Self {
        Self {
            created_at: now,
            source,
            refresh_token: None,
            granted_at: None,
            site_id: None,
            finished_at: None,
            removal_reported_at: None,
            removed_at: None,
        }
    }
}

/// How the gateway first learned of an installation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    Callback,
    Request,
    Webhook,
    Import,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct TokenState {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Issued>,
    /// Set while the last try for a token has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
}

impl TokenState {
    /// A failure is kept for a week, to explain an installation that has no token.
    pub(super) fn kept_until(&self) -> Time {
        let token = self.token.as_ref().map(|token| token.expires_at);
        token.max(self.failure.as_ref().map(|failure| failure.at + 7 * DAY)).unwrap_or_default()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Issued {
    pub token: AccessToken,
    pub obtained_at: Time,
    pub expires_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub message: String,
    pub wix_request_id: Option<String>,
    pub at: Time,
    pub retry_at: Time,
    /// In a row.
    pub count: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    Refused,
    Throttled,
    WixUnavailable,
    StoreUnavailable,
    Unreadable,
    RateLimited,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub work: Work,
    pub created_at: Time,
    pub due: Time,
    pub attempts: u32,
    pub last_error: Option<String>,
}

impl Job {
    pub(crate) fn new(work: Work, now: Time) -> Self {
        Self { work, created_at: now, due: now, attempts: 0, last_error: None }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Work {
    /// Learn from Wix whose refresh token this is.
    Confirm(Pending),
    /// Report the end of setup.
    Finish(InstanceId),
    /// Ask Wix whether the app is still installed.
    Recheck(InstanceId),
    /// Delete a removed installation's refresh token.
    Purge(InstanceId),
    Deliver(Event),
}

impl Work {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Confirm(_) => "confirm",
            Self::Finish(_) => "finish",
            Self::Recheck(_) => "recheck",
            Self::Purge(_) => "purge",
            Self::Deliver(_) => "deliver",
        }
    }

    pub(crate) fn instance(&self) -> Option<InstanceId> {
        match self {
            Self::Confirm(_) => None,
            Self::Finish(id) | Self::Recheck(id) | Self::Purge(id) => Some(*id),
            Self::Deliver(event) => event.instance,
        }
    }
}

/// What a code bought, before Wix has said for which installation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub refresh_token: Option<RefreshToken>,
    pub access: Option<Issued>,
    /// The callback's `instanceId`, which nothing signs.
    pub claimed: Option<InstanceId>,
}

/// A verified webhook, as it is to be sent to the backend.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    pub instance: Option<InstanceId>,
    pub event_type: String,
    pub event_id: String,
    /// Path and query.
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub until: Time,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Pending,
    Mismatch,
    Confirmed(InstanceId),
    /// Confirmed, and the browser was first sent on at this time.
    Answered(InstanceId, Time),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Expiring {
    pub until: Time,
}
