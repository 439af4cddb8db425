//! Why the store cannot be opened or used.

use std::path::PathBuf;

use crate::types::clock::MINUTE;
use crate::types::id::InstanceId;

/// A record that is stored, but cannot be opened.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("its record is damaged, or sealed with a key that is not in store.keys")]
pub(crate) struct Unreadable;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    // The operator must act. Nothing was changed.
    #[error(
        "the store in {} is in use by another wixgate; stop that one, or use PostgreSQL (store.url) to run several",
        .0.display()
    )]
    InUse(PathBuf),
    #[error("the store has format version {found}, and this wixgate reads up to {known}; upgrade wixgate")]
    TooNew { found: u32, known: u32 },
    #[error(
        "the store belongs to the app {0}, not to the one in app.id; give each app a store of its own. \
         If that id was a mistake, move the store aside and import the tokens again"
    )]
    OtherApp(String),
    #[error(
        "the store is sealed with a key (id {0}) that is missing; add that key to store.keys. \
         If the store made its own key, it is the text of store.key in the store's directory"
    )]
    WrongKey(String),
    #[error("the store's key is missing; restore {} from a backup, or set store.keys", .0.display())]
    NoKey(PathBuf),
    #[error("the store cannot be opened: {0}")]
    Invalid(String),

    // The store is at fault.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// `jobs_can_run` says that there is still room to record the outcome of a job.
    #[error("the store is unavailable: the disk under {} is full", .path.display())]
    DiskFull { path: PathBuf, jobs_can_run: bool },
    /// The store still takes every other write.
    #[error("webhooks are refused, because the rest of the disk under {} is kept for installs", .0.display())]
    NoRoomForQueue(PathBuf),
    #[error("installation {0}: {Unreadable}")]
    Unreadable(InstanceId),
}

impl StoreError {
    pub(super) fn unavailable(error: impl std::error::Error + 'static) -> Self {
        Self::Unavailable(crate::telemetry::cause::root(&error))
    }
}

/// The reply leaves the cause out, because it may name hosts and paths. The log has it.
impl From<StoreError> for crate::web::reply::Refusal {
    fn from(error: StoreError) -> Self {
        use crate::web::reply::Code;
        match error {
            StoreError::Unreadable(_) => Self::new(Code::RecordUnreadable, error.to_string()),
            StoreError::NoRoomForQueue(_) => {
                Self::new(Code::QueueFull, "The gateway's disk has no room for more webhooks.")
                    .retry_after(MINUTE)
            }
            _ => Self::new(Code::StoreUnavailable, "The gateway's store is unavailable."),
        }
    }
}
