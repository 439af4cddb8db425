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
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "RefreshToken::expose_optional")]
    pub refresh_token: Option<RefreshToken>,
    /// When Wix gave the refresh token, so that a late confirmation cannot replace a newer one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<Time>,
    #[serde(flatten)]
    pub state: State,
}

/// Whether the app is on the site. Events arrive out of order, so an event only leads to a `…Reported` state,
/// which lasts until Wix has been asked for a token.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredState", into = "StoredState")]
pub(crate) enum State {
    Active,
    /// `AppRemoved` has come, and Wix has yet to refuse a token.
    RemovalReported {
        reported_at: Time,
    },
    /// `AppRemoved` has come, and Wix refused a token at `removed_at`.
    Removed {
        reported_at: Time,
        removed_at: Time,
    },
    /// `AppInstalled` has come in one of those two states, and Wix has yet to give a token.
    ReinstallReported {
        reported_at: Time,
        removed_at: Option<Time>,
    },
}

impl State {
    /// When the event came that led to this state.
    pub(crate) fn reported_at(self) -> Option<Time> {
        StoredState::from(self).removal_reported_at
    }

    /// Since when Wix has refused tokens after an `AppRemoved`.
    pub(crate) fn removed_at(self) -> Option<Time> {
        StoredState::from(self).removed_at
    }
}

/// A [`State`] as fields of the stored record.
#[derive(Default, Serialize, Deserialize)]
struct StoredState {
    #[serde(skip_serializing_if = "Option::is_none")]
    removal_reported_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    removed_at: Option<Time>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    reinstall_reported: bool,
}

impl From<StoredState> for State {
    fn from(StoredState { removal_reported_at, removed_at, reinstall_reported }: StoredState) -> Self {
        match (removal_reported_at.or(removed_at), removed_at) {
            (None, _) => Self::Active,
            (Some(reported_at), _) if reinstall_reported => {
                Self::ReinstallReported { reported_at, removed_at }
            }
            (Some(reported_at), None) => Self::RemovalReported { reported_at },
            (Some(reported_at), Some(removed_at)) => Self::Removed { reported_at, removed_at },
        }
    }
}

impl From<State> for StoredState {
    fn from(state: State) -> Self {
        let (reported_at, removed_at, reinstall_reported) = match state {
            State::Active => return Self::default(),
            State::RemovalReported { reported_at } => (reported_at, None, false),
            State::Removed { reported_at, removed_at } => (reported_at, Some(removed_at), false),
            State::ReinstallReported { reported_at, removed_at } => (reported_at, removed_at, true),
        };
        Self { removal_reported_at: Some(reported_at), removed_at, reinstall_reported }
    }
}

impl Install {
    pub(crate) fn is_removed(&self) -> bool {
        matches!(self.state, State::Removed { .. })
    }

    pub(crate) fn new(source: Source, now: Time) -> Self {
        Self {
            created_at: now,
            source,
            refresh_token: None,
            granted_at: None,
            site_id: None,
            finished_at: None,
            state: State::Active,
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
    #[serde(serialize_with = "AccessToken::expose_to")]
    pub token: AccessToken,
    pub obtained_at: Time,
    pub expires_at: Time,
    /// Set after an event that may have ended the token. It is then used only while Wix gives no answer.
    #[serde(rename = "doubted", default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_recheck: bool,
}

impl Issued {
    pub(crate) fn new(token: AccessToken, obtained_at: Time, expires_at: Time) -> Self {
        Self { token, obtained_at, expires_at, needs_recheck: false }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub message: String,
    pub wix_request_id: Option<String>,
    pub at: Time,
    pub retry_at: Time,
    /// How many tries in a row have failed.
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

/// What Wix says of an installation's site. The site's owner wrote `name`, so it can hold any text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Site {
    /// When Wix was asked.
    pub asked_at: Time,
    /// The id of the paid plan. `None` for a free site.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// `None` until the site is published.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// For a cloned site, the installation that it was copied from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<InstanceId>,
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

/// The fields of a queued webhook's [`Job`] that change with each attempt.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Retry {
    due: Time,
    attempts: u32,
    last_error: Option<String>,
}

impl Retry {
    pub(super) fn of(job: &Job) -> Self {
        Self { due: job.due, attempts: job.attempts, last_error: job.last_error.clone() }
    }

    /// Copies these fields into the job, unless the job is due later. That happens when a replica of version
    /// 0.2.0 has attempted it since, because that version writes to the job itself.
    pub(super) fn apply_to(&self, job: &mut Job) {
        if self.due >= job.due {
            job.due = self.due;
            job.attempts = self.attempts;
            job.last_error.clone_from(&self.last_error);
        }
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

/// The tokens that an install's code was exchanged for, before Wix has said whose they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pending {
    #[serde(serialize_with = "RefreshToken::expose_optional")]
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
    /// Confirmed, in a receipt that version 0.1.0 wrote. It does not say when the callback was first used.
    #[serde(rename = "confirmed")]
    ConfirmedUndated(InstanceId),
    /// Confirmed for this installation, and first used at this time.
    #[serde(rename = "answered")]
    Confirmed(InstanceId, Time),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Expiring {
    pub until: Time,
}
