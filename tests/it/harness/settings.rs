//! A config file that tests build up in layers.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Default)]
pub struct Settings {
    tables: BTreeMap<String, BTreeMap<String, String>>,
    routes: String,
}

impl Settings {
    /// Takes TOML with one `key = value` to a line. A key replaces its earlier value, an empty
    /// value removes it, and routes replace all earlier routes.
    pub fn merge(&mut self, toml: &str) {
        let mut table = "";
        let mut routes = String::new();
        for line in toml.lines().map(str::trim).filter(|line| !line.is_empty()) {
            if line.starts_with('[') {
                table = line.trim_matches(['[', ']']);
            }
            if table == "route" {
                routes += &format!("{line}\n");
            } else if let Some((key, value)) = line.split_once('=') {
                let keys = self.tables.entry(table.to_owned()).or_default();
                match value.trim() {
                    "" => keys.remove(key.trim()),
                    value => keys.insert(key.trim().to_owned(), value.to_owned()),
                };
            }
        }
        if !routes.is_empty() {
            self.routes = routes;
        }
    }

    pub fn text(&self, table: &str, key: &str) -> Option<&str> {
        Some(self.tables.get(table)?.get(key)?.trim_matches(['\'', '"']))
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (table, keys) in self.tables.iter().filter(|(_, keys)| !keys.is_empty()) {
            writeln!(f, "[{table}]")?;
            keys.iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))?;
        }
        f.write_str(&self.routes)
    }
}
