//! The environment variables that tell the app about the simulator.

use std::net::SocketAddr;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::folder::Secrets;
use crate::config::text;
use crate::dev::sim::Sim;

pub(super) fn for_app(
    file: &Path,
    secrets: &Secrets,
    sim: &Sim,
    internal: SocketAddr,
) -> Vec<(String, String)> {
    let standard = [
        ("WIX_APP_ID", secrets.app_id.clone()),
        ("WIX_APP_SECRET", secrets.app_secret.clone()),
        ("WIX_PUBLIC_KEY", sim.public_key_pem().to_owned()),
        ("WIX_API", sim.url().to_owned()),
        ("WIXGATE_INTERNAL_URL", format!("http://{internal}")),
        ("WIXGATE_INTERNAL_KEY", secrets.internal_key.clone()),
    ];
    let mut variables = standard.map(|(name, value)| (name.to_owned(), value)).to_vec();
    for (name, value) in shared_with_config(file, secrets, sim) {
        if variables.iter().all(|(known, _)| *known != name) {
            variables.push((name, value));
        }
    }
    variables
}

/// An app often reads the same variables as the config does. It must then see the values that the
/// gateway runs with.
fn shared_with_config(file: &Path, secrets: &Secrets, sim: &Sim) -> Vec<(String, String)> {
    let text = std::fs::read(file).ok().and_then(|bytes| text::decode(&bytes).ok()).unwrap_or_default();
    let (root, _) = DeTable::parse_recoverable(&text);
    let names_in = |table: &str, key: &str| {
        let value = root.get_ref().get(table).and_then(|table| table.get_ref().as_table()?.get(key));
        value.map(|value| variable_names(value.get_ref())).unwrap_or_default()
    };
    let replaced = [
        ("app", "id", secrets.app_id.as_str()),
        ("app", "secret", &secrets.app_secret),
        ("app", "public_key", sim.public_key_pem()),
        ("internal", "keys", &secrets.internal_key),
    ];
    let mut variables = Vec::new();
    for (table, key, value) in replaced {
        variables.extend(names_in(table, key).into_iter().map(|(name, _)| (name, value.to_owned())));
    }
    // These keys are not replaced, and a variable that has no value reads there as its own name.
    let kept = [names_in("backend", "headers"), names_in("access", "tag_keys")].concat();
    let unset =
        kept.into_iter().filter(|(name, has_default)| !has_default && std::env::var_os(name).is_none());
    variables.extend(unset.map(|(name, _)| (name.clone(), name)));
    variables
}

/// The `NAME` of each `${NAME}` in a value, and whether it has a default, as `${NAME:-default}` does.
fn variable_names(value: &DeValue<'_>) -> Vec<(String, bool)> {
    let read = |after: &str| {
        let end = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|end| *end > 0)?;
        Some((after[..end].to_owned(), !after[end..].starts_with('}')))
    };
    match value {
        // `$${` stands for the characters themselves.
        DeValue::String(text) => text.replace("$${", "").split("${").skip(1).filter_map(read).collect(),
        DeValue::Array(items) => items.iter().flat_map(|item| variable_names(item.get_ref())).collect(),
        DeValue::Table(table) => table.values().flat_map(|item| variable_names(item.get_ref())).collect(),
        _ => Vec::new(),
    }
}
