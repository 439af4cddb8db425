//! `wixgate store verify` and `wixgate store accept-loss`.

use crate::api::admin::Command;
use crate::command::output::counted;
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::store::Verified;

pub(super) async fn verify(config: Config) -> Outcome {
    let check = async |client: &mut StoreClient| {
        let mut verified: Verified = client.ask_for(Command::Verify).await?;
        // What was repaired in a temporary copy is still damaged in the store itself.
        if let StoreClient::Direct(_) = client {
            verified.damage.append(&mut verified.repaired);
        }
        Ok(verified)
    };
    let Verified { installations, other_records, unreadable, damage, losses, .. } =
        StoreClient::without_changes(config, check).await?;
    damage.iter().try_for_each(|damage| say!("damaged: {}: {}", damage.file, damage.problem))?;
    unreadable.iter().try_for_each(|name| say!("unreadable: {name}"))?;
    losses.iter().try_for_each(|loss| say!("lost: {loss}"))?;
    say!(
        "Checked {} and {}.",
        counted(installations, "installation"),
        counted(other_records, "other record")
    )?;
    if !unreadable.is_empty() || !losses.is_empty() {
        Err(Failure::of("the store has lost records; import a backup"))
    } else if !damage.is_empty() {
        Err(Failure::of("the store is damaged; the server repairs it when it next starts"))
    } else {
        say!("The store is whole.")
    }
}

pub(super) async fn accept_loss(config: Config) -> Outcome {
    let accept = async |client: &mut StoreClient| client.ask_for::<usize>(Command::AcceptLoss).await;
    match StoreClient::with(config, IfAbsent::Refuse, accept).await? {
        0 => say!("The store reports no loss."),
        _ => say!("The loss is accepted, and will not be reported again."),
    }
}
