//! `installs`, `token`, `webhooks` and `rekey`: tables for people, and the API's own JSON for scripts.

use serde_json::{Value, json};

use super::args::{Installs, Webhooks};
use crate::api::admin::{Command, Filter};
use crate::command::output::{cell, counted, json_text, table};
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
    ("PLAN", "/plan"),
    ("URL", "/site_url"),
    ("NAME", "/site_name"),
];
const INSTALL: Columns = &[
    ("Instance id", "/instance_id"),
    ("Status", "/status"),
    ("Site id", "/site_id"),
    ("Site name", "/site_name"),
    ("Site URL", "/site_url"),
    ("Plan", "/plan"),
    ("  as of", "/looked_up_at"),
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
        Installs::List { search, status, plan } => {
            let filter = Filter { search, status, plan };
            let page = |next| {
                let after = serde_json::from_value(next).ok()?;
                Some(match filter == Filter::default() {
                    true => Command::List { after, limit: PAGE },
                    false => Command::Search { filter: filter.clone(), after, limit: PAGE },
                })
            };
            list(config, ("installs", "installation"), page, INSTALLS, json).await
        }
        Installs::Show { id } => {
            print(&ask(config, Command::Show(id)).await?, json, |shown| details(shown, INSTALL))
        }
        Installs::Remove { id } => {
            print(&ask(config, Command::Remove(id)).await?, json, |_| say!("Removed {id} from the store."))
        }
        Installs::Erase { id } => {
            print(&ask(config, Command::Erase(id)).await?, json, |done| report_erasure(id, done))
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

fn report_erasure(id: InstanceId, done: &Value) -> Outcome {
    let count = |name: &str| done[name].as_u64().unwrap_or_default();
    let webhooks = counted(count("webhooks"), "webhook");
    match done["installation"] == true {
        true => say!("Erased the installation {id} and {webhooks}.")?,
        false => say!("The store had no installation {id}. Erased {webhooks}.")?,
    }
    if count("unreadable") > 0 {
        let records = counted(count("unreadable"), "record");
        say!("Kept {records} that no key opens, and that may be this site's; see `webhooks list`.")?;
    }
    match done["compacted"] == true {
        true => say!("The store was compacted. Earlier backups and exports still hold the site."),
        false => say!("PostgreSQL keeps the bytes until it reuses their space, and so do earlier backups."),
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
                        std::mem::replace(&mut held, json_text(item)),
                        if count > 0 { "," } else { "" }
                    )?;
                } else {
                    rows.push(
                        columns
                            .iter()
                            .map(|(_, at)| field(item, at).unwrap_or_else(|| cell(&Value::Null)))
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
    if json { say!("{}", json_text(result)) } else { for_people(result) }
}

fn details(item: &Value, columns: Columns) -> Outcome {
    let known = columns.iter().filter_map(|(label, at)| Some(vec![(*label).to_owned(), field(item, at)?]));
    table(&known.collect::<Vec<_>>(), 0)
}

/// `None` if the value is not known. A site that was looked up and has no plan is free.
fn field(item: &Value, pointer: &str) -> Option<String> {
    let is_free = pointer == "/plan" && !item["looked_up_at"].is_null();
    item.pointer(pointer).filter(|value| !value.is_null()).map(cell).or(is_free.then(|| "free".to_owned()))
}
