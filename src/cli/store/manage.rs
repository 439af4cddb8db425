//! `installs`, `token`, `webhooks` and `rekey`: tables for people, and the API's own JSON for scripts.

use serde_json::{Value, json};

use super::args::{Installs, Webhooks};
use crate::api::admin::Command;
use crate::command::output::{cell, counted, table};
use crate::command::store_client::{IfAbsent, StoreClient};
use crate::command::{Failure, Outcome};
use crate::config::Config;
use crate::store::Store;
use crate::types::id::InstanceId;

const PAGE: usize = 1000;

/// For each column, its heading and the JSON pointer to its value.
type Columns = &'static [(&'static str, &'static str)];

const INSTALLS: Columns = &[
    ("INSTANCE ID", "/instance_id"),
    ("STATUS", "/status"),
    ("REFRESH TOKEN", "/has_refresh_token"),
    ("SOURCE", "/source"),
    ("SINCE", "/created_at"),
];
const INSTALL: Columns = &[
    ("Instance id", "/instance_id"),
    ("Status", "/status"),
    ("Site id", "/site_id"),
    ("Known since", "/created_at"),
    ("Known from", "/source"),
    ("Setup reported", "/finished_at"),
    ("Removed", "/removed_at"),
    ("Refresh token", "/has_refresh_token"),
    ("Token until", "/token_expires_at"),
    ("No token because", "/no_token_because"),
    ("Last error", "/last_error/message"),
    ("  at", "/last_error/at"),
    ("  Wix request id", "/last_error/wix_request_id"),
    ("  next try from", "/last_error/retry_at"),
];
const WEBHOOKS: Columns = &[
    ("ID", "/id"),
    ("INSTANCE ID", "/instance_id"),
    ("EVENT", "/event"),
    ("RECEIVED", "/received_at"),
    ("LAST ERROR", "/last_error"),
];
const WEBHOOK: Columns = &[
    ("Id", "/id"),
    ("Instance id", "/instance_id"),
    ("Event", "/event"),
    ("Event id", "/event_id"),
    ("Path", "/path"),
    ("Received", "/received_at"),
    ("Attempts", "/attempts"),
    ("Last error", "/last_error"),
    ("Body", "/body"),
];

pub(super) async fn installs(config: Config, action: Installs, json: bool) -> Outcome {
    match action {
        Installs::List => {
            let page = |next| Some(Command::List { after: serde_json::from_value(next).ok()?, limit: PAGE });
            list(config, ("installs", "installation"), page, INSTALLS, json).await
        }
        Installs::Show { id } => {
            print(&ask(config, Command::Show(id)).await?, json, |shown| details(shown, INSTALL))
        }
        Installs::Remove { id } => {
            print(&ask(config, Command::Remove(id)).await?, json, |_| say!("Removed {id} from the store."))
        }
        Installs::Finish { id } => {
            let result = ask(config, Command::Finish(id)).await?;
            let finished = result["finished"] == true;
            print(&result, json, |_| {
                if finished { say!("Told Wix that {id} has finished its setup.") } else { Ok(()) }
            })?;
            if finished { Ok(()) } else { Err(Failure::Failed(cell(&result["message"]))) }
        }
    }
}

pub(super) async fn token(config: Config, id: InstanceId, json: bool) -> Outcome {
    let token =
        StoreClient::with(config, IfAbsent::Pretend, async |client| client.ask(Command::Token(id)).await)
            .await?;
    print(&token, json, |token| say!("{}", cell(&token["access_token"])))
}

pub(super) async fn webhooks(config: Config, action: Webhooks, json: bool) -> Outcome {
    let tally = |count: &Value| counted(count.as_u64().unwrap_or_default(), "webhook");
    match action {
        Webhooks::List => {
            let page =
                |next| Some(Command::Failed { after: serde_json::from_value(next).ok()?, limit: PAGE });
            list(config, ("webhooks", "failed webhook"), page, WEBHOOKS, json).await
        }
        Webhooks::Show { id } => {
            print(&ask(config, Command::ShowFailed(id)).await?, json, |shown| details(shown, WEBHOOK))
        }
        Webhooks::Replay(which) => print(&ask(config, Command::Replay(which.id)).await?, json, |done| {
            say!("Put {} back in the queue.", tally(&done["replayed"]))
        }),
        Webhooks::Discard(which) => print(&ask(config, Command::Discard(which.id)).await?, json, |done| {
            say!("Deleted {}.", tally(&done["discarded"]))
        }),
    }
}

pub(super) async fn rekey(config: Config) -> Outcome {
    let first_key = config.store.keys.first().map(Store::key_id);
    let keys = config.store.keys.len();
    let rekeyed = ask(config, Command::Rekey(first_key)).await?;
    let count = |name: &str| rekeyed[name].as_u64().unwrap_or_default();
    let advice = if keys > 1 { " The other keys can be dropped from store.keys." } else { "" };
    say!(
        "Sealed {} again. Every readable record is now under the first key.{advice}",
        counted(count("resealed"), "record")
    )?;
    match count("unreadable") {
        0 => Ok(()),
        unreadable => Err(Failure::Failed(format!(
            "{} could not be opened with any key; see `installs list`",
            counted(unreadable, "record")
        ))),
    }
}

async fn ask(config: Config, command: Command) -> Outcome<Value> {
    StoreClient::with(config, IfAbsent::Refuse, async |client| client.ask(command).await).await
}

/// Prints a page at a time, so that a million rows need no memory.
async fn list(
    config: Config,
    (name, noun): (&str, &str),
    page: impl Fn(Value) -> Option<Command>,
    columns: Columns,
    json: bool,
) -> Outcome {
    let print_all = async |client: &mut StoreClient| {
        let mut next = page(Value::Null);
        let mut count = 0;
        let headings: Vec<String> = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
        // In JSON a row is held back until it is known whether a comma follows.
        let mut held = format!("{{{}:[", json!(name));
        while let Some(command) = next {
            let mut answer = client.ask(command).await?;
            next = Some(answer["next"].take()).filter(|next| !next.is_null()).and_then(&page);
            let mut rows = vec![headings.clone()];
            for item in answer[name].as_array().into_iter().flatten() {
                if json {
                    say!(
                        "{}{}",
                        std::mem::replace(&mut held, item.to_string()),
                        if count > 0 { "," } else { "" }
                    )?;
                } else {
                    rows.push(
                        columns
                            .iter()
                            .map(|(_, at)| cell(item.pointer(at).unwrap_or(&Value::Null)))
                            .collect(),
                    );
                }
                count += 1;
            }
            if rows.len() > 1 {
                table(&rows, usize::from(count >= rows.len()))?;
            }
        }
        if json { say!("{held}]}}") } else { say!("{}", counted(count, noun)) }
    };
    StoreClient::with(config, IfAbsent::Pretend, print_all).await
}

fn print(result: &Value, json: bool, for_people: impl FnOnce(&Value) -> Outcome) -> Outcome {
    if json { say!("{result}") } else { for_people(result) }
}

fn details(item: &Value, columns: Columns) -> Outcome {
    let known = columns
        .iter()
        .filter_map(|(label, at)| Some((label, item.pointer(at).filter(|value| !value.is_null())?)));
    table(&known.map(|(label, value)| vec![(*label).to_owned(), cell(value)]).collect::<Vec<_>>(), 0)
}
