//! A command's way to the store: opened here, or through the running server that holds it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use tracing::level_filters::LevelFilter;

use super::{Failure, Outcome};
use crate::api::admin::{self, Command};
use crate::config::{Config, Place};
use crate::server::local::AdminConnection;
use crate::services::{OpenError, Services};
use crate::store::{self, StoreError};
use crate::telemetry::log;
use crate::types::clock::Clock;

/// For a server that is starting or stopping, or another command that has the store.
const WAIT_FOR_STORE: Duration = Duration::from_secs(10);

pub(super) enum Session {
    Direct(Arc<Services>),
    ThroughServer(AdminConnection),
}

/// What to do where there is no sled store yet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfAbsent {
    Create,
    /// Go on as if it were empty, and leave nothing behind.
    Pretend,
    Refuse,
}

impl Session {
    /// Does `work`, and then closes the store however that went.
    pub(super) async fn with<T>(
        mut config: Config,
        absent: IfAbsent,
        work: impl AsyncFnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        log::start(LevelFilter::ERROR, false)?;
        let _scratch = prepare(&mut config, absent)?;
        let mut session = Self::open(config).await?;
        let outcome = work(&mut session).await;
        let Self::Direct(services) = &session else { return outcome };
        services.tokens.settle().await;
        let closed = services.store.close().await.map_err(Failure::of);
        outcome.and_then(|value| closed.map(|()| value))
    }

    pub(super) async fn ask(&mut self, command: Command) -> Outcome<Value> {
        match self {
            Self::Direct(services) => {
                admin::execute(services, command).await.map_err(|refusal| Failure::of(&refusal.message))
            }
            Self::ThroughServer(line) => {
                let answer = line
                    .ask(&command)
                    .await
                    .map_err(|error| Failure::Failed(format!("the running server failed: {error}")))?;
                answer.map_err(Failure::Failed)
            }
        }
    }

    pub(super) async fn ask_for<T: DeserializeOwned>(&mut self, command: Command) -> Outcome<T> {
        serde_json::from_value(self.ask(command).await?)
            .map_err(|_| Failure::of("the running server is another version of wixgate"))
    }

    async fn open(config: Config) -> Outcome<Self> {
        let (place, started) = (config.store.place.clone(), Instant::now());
        let (_, live) = tokio::sync::watch::channel(Arc::new(config));
        loop {
            if let Place::Sled { path, .. } = &place {
                if let Ok(line) = AdminConnection::connect(path).await {
                    return Ok(Self::ThroughServer(line));
                }
                same_user(path)?;
            }
            match Services::open(live.clone(), Clock::default()).await {
                Err(OpenError::Store(StoreError::InUse(_))) if started.elapsed() < WAIT_FOR_STORE => {
                    tokio::time::sleep(WAIT_FOR_STORE / 200).await
                }
                opened => return opened.map(Self::Direct).map_err(Failure::of),
            }
        }
    }
}

/// Returns the directory that stands in for a store that is not there.
fn prepare(config: &mut Config, absent: IfAbsent) -> Outcome<Option<TempDir>> {
    let Place::Sled { path, .. } = &mut config.store.place else { return Ok(None) };
    let unreadable =
        |error| Failure::Failed(format!("the store in {} cannot be read: {error}", path.display()));
    match (store::sled_owner(path).map_err(unreadable)?, absent) {
        (Some(_), _) | (None, IfAbsent::Create) => Ok(None),
        (None, IfAbsent::Refuse) => {
            Err(Failure::Failed(format!("there is no store in {} yet; check store.path", path.display())))
        }
        (None, IfAbsent::Pretend) => {
            let scratch = tempfile::tempdir()?;
            *path = scratch.path().into();
            Ok(Some(scratch))
        }
    }
}

/// Opening sled writes new files. Under `sudo` they would be root's, and the server could not start.
fn same_user(path: &Path) -> Outcome {
    match store::sled_owner(path)? {
        Some(owner @ 1..) if rustix::process::geteuid().is_root() => Err(Failure::Failed(format!(
            "the store in {} belongs to user {owner}; run this as that user, or start the server first",
            path.display()
        ))),
        _ => Ok(()),
    }
}
