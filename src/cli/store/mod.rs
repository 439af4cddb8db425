//! The commands that work on the store, whether or not the server is running.

mod args;
mod backup;
mod export;
mod manage;
mod verify;

pub(super) use self::args::Command;
use self::args::StoreAction;
use crate::command::Outcome;
use crate::config::Config;

pub(super) async fn execute(config: Config, command: Command) -> Outcome {
    match command {
        Command::Installs { action, json } => manage::installs(config, action, json).await,
        Command::Token { id, json } => manage::token(config, id, json).await,
        Command::Webhooks { action, json } => manage::webhooks(config, action, json).await,
        Command::Export { file, force } => export::export(config, file.as_deref(), force).await,
        Command::Backup { file, force } => backup::backup(config, &file, force).await,
        Command::Store { action: StoreAction::Verify } => verify::verify(config).await,
        Command::Store { action: StoreAction::AcceptLoss } => verify::accept_loss(config).await,
        Command::Rekey => manage::rekey(config).await,
    }
}
