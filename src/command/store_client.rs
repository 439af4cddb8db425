//! How a command reaches the store: it opens the store itself, or asks the running server that has it open.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use tracing::level_filters::LevelFilter;

use super::scratch;
use crate::api::admin::{self, Command};
use crate::command::{Failure, Outcome};
use crate::config::{Config, Place};
use crate::server::local::AdminConnection;
use crate::services::{OpenError, Services};
use crate::store::{self, StoreError};
use crate::telemetry::log;
use crate::types::clock::Clock;

/// How long to wait while a server that is starting or stopping, or another command, has the store.
const WAIT_FOR_STORE: Duration = Duration::from_secs(10);
const EMPTY_STORE_CACHE: usize = 1 << 20;

pub(crate) enum StoreClient {
    Direct(Arc<Services>),
    ThroughServer(AdminConnection),
}

/// What to do where there is no store yet.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfAbsent {
    Create,
    /// Go on as if it were empty, and leave nothing behind.
    Pretend,
    Refuse,
}

impl StoreClient {
    /// Does `work`, and then closes the store, whether or not the work succeeded.
    pub(crate) async fn with<T>(
        mut config: Config,
        absent: IfAbsent,
        work: impl AsyncFnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        log::start(LevelFilter::ERROR, false)?;
        let _scratch = prepare(&mut config, absent).await?;
        Self::open(config, None).await?.run(work).await
    }

    /// Like [`Self::with`], but changes no file. Opening an embedded store rewrites and repairs it, so
    /// unless the server is running, the work is done on a temporary copy.
    pub(crate) async fn without_changes<T>(
        mut config: Config,
        work: impl AsyncFnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        // The log would tell of repairs that are made only to the copy.
        log::start(LevelFilter::OFF, false)?;
        prepare(&mut config, IfAbsent::Refuse).await?;
        let scratch = scratch::directory()?;
        Self::open(config, Some(&scratch.path().join("store"))).await?.run(work).await
    }

    async fn run<T>(mut self, work: impl AsyncFnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let outcome = work(&mut self).await;
        let Self::Direct(services) = &self else { return outcome };
        services.tokens.wait_for_refreshes().await;
        let closed = services.store.close().await.map_err(Failure::of);
        outcome.and_then(|value| closed.map(|()| value))
    }

    pub(crate) async fn ask(&mut self, command: Command) -> Outcome<Value> {
        match self {
            Self::Direct(services) => {
                admin::execute(services, command).await.map_err(|refusal| Failure::of(&refusal.message))
            }
            Self::ThroughServer(connection) => {
                let answer = connection
                    .ask(&command)
                    .await
                    .map_err(|error| Failure::Failed(format!("the running server failed: {error}")))?;
                answer.map_err(Failure::Failed)
            }
        }
    }

    pub(crate) async fn ask_for<T: DeserializeOwned>(&mut self, command: Command) -> Outcome<T> {
        serde_json::from_value(self.ask(command).await?)
            .map_err(|_| Failure::of("the running server is another version of wixgate"))
    }

    /// With `copy_to`, an embedded store that no server has open is copied there, and the copy is opened.
    async fn open(config: Config, copy_to: Option<&Path>) -> Outcome<Self> {
        let started = Instant::now();
        loop {
            if let Place::Sled { path, .. } = &config.store.place {
                if let Ok(connection) = AdminConnection::connect(path).await {
                    return Ok(Self::ThroughServer(connection));
                }
                if copy_to.is_none() {
                    refuse_if_root_is_not_owner(path)?;
                }
            }
            match open_services(config.clone(), copy_to).await {
                Err(OpenError::Store(StoreError::InUse(_))) if started.elapsed() < WAIT_FOR_STORE => {
                    tokio::time::sleep(WAIT_FOR_STORE / 200).await
                }
                opened => {
                    return opened.map(Self::Direct).map_err(|error| describe(&error, &config, copy_to));
                }
            }
        }
    }
}

async fn open_services(mut config: Config, copy_to: Option<&Path>) -> Result<Arc<Services>, OpenError> {
    if let (Place::Sled { path, .. }, Some(copy)) = (&mut config.store.place, copy_to) {
        store::copy_sled_store(path, copy)?;
        *path = copy.into();
    }
    let (_, live) = tokio::sync::watch::channel(Arc::new(config));
    Services::open(live, Clock::default()).await
}

/// An error about a file of the copy names the original, which is the one that the operator knows.
fn describe(error: &OpenError, config: &Config, copy: Option<&Path>) -> Failure {
    match (&config.store.place, copy) {
        (Place::Sled { path, .. }, Some(copy)) => {
            let inside = |directory: &Path| directory.join("").display().to_string();
            Failure::Failed(error.to_string().replace(&inside(copy), &inside(path)))
        }
        _ => Failure::of(error),
    }
}

/// Applies `absent` if there is no store. Returns the temporary directory, if one is used.
async fn prepare(config: &mut Config, absent: IfAbsent) -> Outcome<Option<TempDir>> {
    let (exists, place, key) = match &config.store.place {
        Place::Sled { path, .. } => {
            let unreadable =
                |error| Failure::Failed(format!("the store in {} cannot be read: {error}", path.display()));
            (store::sled_owner(path).map_err(unreadable)?.is_some(), path.display().to_string(), "store.path")
        }
        Place::Postgres { url } => {
            (store::postgres_has_store(url).await.map_err(Failure::of)?, "that database".into(), "store.url")
        }
    };
    if exists {
        return Ok(None);
    }
    match absent {
        IfAbsent::Refuse => Err(Failure::Failed(format!("there is no store in {place} yet; check {key}"))),
        IfAbsent::Create => {
            note!("There is no store in {place} yet, so a new one is made.");
            Ok(None)
        }
        IfAbsent::Pretend => {
            note!("There is no store in {place} yet.");
            let scratch = scratch::directory()?;
            config.store.place = Place::Sled { path: scratch.path().into(), cache_size: EMPTY_STORE_CACHE };
            Ok(Some(scratch))
        }
    }
}

/// Opening sled writes new files. Under `sudo` they would be root's, and the server could not start.
fn refuse_if_root_is_not_owner(path: &Path) -> Outcome {
    match store::sled_owner(path)? {
        Some(owner @ 1..) if rustix::process::geteuid().is_root() => Err(Failure::Failed(format!(
            "the store in {} belongs to user {owner}; run this as that user, or start the server first",
            path.display()
        ))),
        _ => Ok(()),
    }
}
