//! What an operator can do to the store. The internal listener and the commands both call `execute`, so
//! they cannot disagree. A result is the JSON that `--json` prints.

mod failed;
mod filter;
mod installs;
mod restore;
mod transfer;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use self::filter::{Filter, Status};
pub(crate) use self::transfer::{Cursor, ExportLine, Exported, Imported, Overwrite};
use crate::services::Services;
use crate::store::backup::NamedRecord;
use crate::store::{INSTALLS, JobId, StoreError};
use crate::types::id::InstanceId;
use crate::web::reply::{Code, Refusal};

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    List {
        after: Option<InstanceId>,
        limit: usize,
    },
    /// Not a field of `List`, because a running server of an older version would ignore that and list everything.
    Search {
        filter: Filter,
        after: Option<InstanceId>,
        limit: usize,
    },
    Show(InstanceId),
    Remove(InstanceId),
    Erase(InstanceId),
    Finish(InstanceId),
    Token(InstanceId),
    Failed {
        after: Option<JobId>,
        limit: usize,
    },
    ShowFailed(JobId),
    /// Queues one failed webhook again, or with `None` all of them.
    Replay(Option<JobId>),
    Discard(Option<JobId>),
    // Only the command line sends the commands below. The internal listener must never give out a refresh token.
    /// Asks Wix for a token now, whatever is cached. The fingerprint names the app secret that is to be tried.
    Renew(InstanceId, [u8; 16]),
    Import {
        lines: Vec<ExportLine>,
        overwrite: Overwrite,
        dry_run: bool,
    },
    Export(Cursor),
    /// Seals every record again. The argument is the id of the first key in the command's own config,
    /// which must be the key that the server seals with.
    Rekey(Option<String>),
    /// Writes the records of a backup that are neither installations nor jobs.
    Restore {
        records: Vec<NamedRecord>,
        overwrite: bool,
        dry_run: bool,
    },
    CountInstalls,
    Verify,
    AcceptLoss,
}

impl Command {
    pub(super) fn instance(&self) -> Option<InstanceId> {
        match self {
            Self::Show(id) | Self::Remove(id) | Self::Erase(id) | Self::Finish(id) | Self::Token(id) => {
                Some(*id)
            }
            _ => None,
        }
    }
}

pub(crate) async fn execute(services: &Services, command: Command) -> Result<Value, Refusal> {
    let store = &services.store;
    match command {
        Command::List { after, limit } => installs::list(services, &Filter::default(), after, limit).await,
        Command::Search { filter, after, limit } => installs::list(services, &filter, after, limit).await,
        Command::Show(id) => installs::show(services, id).await,
        Command::Remove(id) => installs::remove(services, id).await,
        Command::Erase(id) => installs::erase(services, id).await,
        Command::Finish(id) => installs::finish(services, id).await,
        Command::Token(id) => {
            let token = services.tokens.get_in_background(id).await?;
            Ok(
                json!({"access_token": token.access_token().expose(), "expires_at": token.expires_at().as_secs()}),
            )
        }
        Command::Failed { after, limit } => failed::list(services, after, limit).await,
        Command::ShowFailed(id) => failed::show(services, id).await,
        Command::Replay(id) => Ok(json!({"replayed": failed::take(services, id, true).await?})),
        Command::Discard(id) => Ok(json!({"discarded": failed::take(services, id, false).await?})),
        Command::Renew(id, meant) => {
            if meant != services.config().app.secret.fingerprint() {
                let message =
                    "the running server has another app.secret; reload or restart it to try this one";
                return Err(Refusal::new(Code::BadRequest, message));
            }
            Ok(json!({"expires_at": services.tokens.ask_wix(id).await?.expires_at().as_secs()}))
        }
        Command::Import { lines, overwrite, dry_run } => {
            Ok(json!(transfer::import(services, &lines, overwrite, dry_run).await?))
        }
        Command::Export(cursor) => Ok(json!(transfer::export(services, cursor).await?)),
        Command::Rekey(meant) => {
            if meant.is_some_and(|meant| meant != store.sealing_key_id()) {
                let message = "The running server still seals with another key. Send it SIGHUP, or restart it, and rekey again.";
                return Err(Refusal::new(Code::BadRequest, message));
            }
            let rekeyed = store.rekey().await.map_err(with_cause)?;
            Ok(json!({"resealed": rekeyed.resealed, "unreadable": rekeyed.unreadable}))
        }
        Command::Restore { records, overwrite, dry_run } => {
            Ok(json!(restore::named_records(store, &records, overwrite, dry_run).await?))
        }
        Command::CountInstalls => Ok(json!(store.count(INSTALLS).await?)),
        Command::Verify => Ok(json!(store.verify().await.map_err(with_cause)?)),
        Command::AcceptLoss => Ok(json!(store.accept_losses().await.map_err(with_cause)?)),
    }
}

/// A refusal that names the store's error. Only for commands, which an operator runs.
fn with_cause(error: StoreError) -> Refusal {
    Refusal::new(Code::StoreUnavailable, error.to_string())
}

/// A page of items under `name`. If the page is full, `next` holds the `cursor` field of its last item.
fn page(name: &str, items: Vec<Value>, cursor: &str, limit: usize) -> Value {
    let next = items.last().filter(|_| items.len() == limit).map(|last| last[cursor].clone());
    json!({name: items, "next": next})
}
