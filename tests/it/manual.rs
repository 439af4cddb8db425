//! The manual says what the code does. The tables of config keys and error codes are checked
//! beside their sources.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::harness::*;

fn root() -> &'static Path {
    Path::new(ROOT)
}

fn read(file: impl AsRef<Path>) -> String {
    std::fs::read_to_string(root().join(file)).unwrap()
}

/// The names in backticks in the first column of the table under a heading.
fn first_column(page: &str, heading: &str) -> Vec<String> {
    let rows = page.split_once(heading).unwrap().1.lines().skip_while(|line| !line.starts_with('|'));
    let cells =
        rows.take_while(|line| line.starts_with('|')).skip(2).map(|row| row.split('|').nth(1).unwrap());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_owned).collect()
}

/// As GitHub makes it: lower case, with a dash for each space and without punctuation.
fn anchor_of(heading: &str) -> String {
    let text = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
    text.chars().filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_')).collect()
}

#[test]
fn imports_point_only_down_the_layers() {
    let layers = first_column(&read("docs/architecture.md"), "## Layers");
    for file in files_under(&root().join("src"))
        .iter()
        .filter(|file| file.extension().is_some_and(|kind| kind == "rs"))
    {
        let module = file
            .strip_prefix(root().join("src"))
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_end_matches(".rs");
        if matches!(module, "lib" | "main") {
            continue;
        }
        let place = layers
            .iter()
            .position(|layer| layer == module)
            .unwrap_or_else(|| panic!("{module} is in no layer"));
        let allowed = &layers[place..];
        let is_simulator = file.starts_with(root().join("src/dev/sim"));
        for path in read(file).split("crate::").skip(1) {
            assert!(!is_simulator || path.starts_with("dev::sim"), "{} leaves the simulator", file.display());
            let used = path
                .strip_prefix('{')
                .map_or(path.split_terminator(|c: char| !c.is_alphanumeric()).next(), |group| {
                    group.split('}').next()
                });
            for used in used.unwrap().split(',').map(|item| item.trim().split("::").next().unwrap()) {
                assert!(allowed.iter().any(|layer| layer == used), "{} uses {used}", file.display());
            }
        }
    }
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let pages: Vec<PathBuf> = files_under(&root().join("docs"))
        .into_iter()
        .filter(|file| file.extension().is_some_and(|kind| kind == "md"))
        .collect();
    let others = ["README.md", "CONTRIBUTING.md", "examples/README.md", "packaging/README.md"];
    for page in pages.iter().chain(&others.map(|page| root().join(page))) {
        for link in read(page)
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{} links to {link}", page.display());
            let is_heading = |line: &str| line.starts_with('#') && anchor_of(line) == anchor;
            assert!(
                anchor.is_empty() || read(target).lines().any(is_heading),
                "{} links to {link}",
                page.display()
            );
        }
    }
    for page in pages {
        assert!(
            read("README.md").contains(&format!("(docs/{})", page.file_name().unwrap().display())),
            "{}",
            page.display()
        );
    }
}

#[tokio::test]
async fn the_table_of_metrics_is_complete() {
    let rig = Rig::start("").await;
    let text = rig.internal("GET", "/metrics").fetch().await.text();
    let types = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
    let served: BTreeSet<_> = types
        .map(|(name, kind)| format!("{name}{}", if kind == "counter" { "_total" } else { "" }))
        .collect();
    assert_eq!(BTreeSet::from_iter(first_column(&read("docs/operations.md"), "## Metrics")), served);
}

#[tokio::test]
async fn the_counters_to_alert_on_exist_at_zero_from_the_start() {
    let rig = Rig::start("").await;
    for name in [
        r#"wixgate_wix_calls_total{call="refresh_token",outcome="refused"}"#,
        r#"wixgate_wix_calls_total{call="client_credentials",outcome="refused"}"#,
        r#"wixgate_reloads_total{outcome="refused"}"#,
        "wixgate_unreadable_records_total",
        "wixgate_reply_secrets_removed_total",
        "wixgate_queue_failed",
    ] {
        assert_eq!(rig.metric(name).await, 0.0);
    }
}

#[test]
fn every_test_that_the_manual_names_exists() {
    let sources = ["src", "tests/it"].into_iter().flat_map(|folder| files_under(&root().join(folder)));
    let code: String =
        sources.filter(|file| file.extension().is_some_and(|kind| kind == "rs")).map(read).collect();
    let page = read("docs/security.md");
    let last_cells = page.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit_once("| `"));
    let names: Vec<_> = last_cells.map(|(_, name)| name).collect();
    assert!(names.len() > 20);
    for name in names {
        assert!(code.contains(&format!("fn {name}(")), "security.md names {name}");
    }
}
