//! The real output of sqlite3 and psql: whole tokens are imported, and wrapped ones never are.

use std::collections::BTreeMap;
use std::process::Command;

use super::{has_store, import, stored_tokens};
use crate::harness::*;

/// The tokens of three sites, and SQL that puts them in the table `installs`.
fn installs(rig: &Rig) -> (BTreeMap<String, String>, String) {
    let tokens: BTreeMap<_, _> = (0..3).map(|n| rig.sim.bulk_site(n)).collect();
    let rows: Vec<_> = tokens.iter().map(|(id, token)| format!("('{id}', '{token}')")).collect();
    let create = "CREATE TABLE installs (instance_id text, refresh_token text)";
    (tokens, format!("{create}; INSERT INTO installs VALUES {};", rows.join(", ")))
}

fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

async fn assert_refused(rig: &Rig, table: &str, cause: &str) {
    let by_number = ["--skip-invalid", "--id-column", "1", "--token-column", "2"];
    for flags in [&[][..], &["--skip-invalid"], &by_number] {
        let output = import(rig, table, flags).await.expect(1);
        assert!(output.stderr.contains(cause) && output.stderr.contains("as CSV"), "{table}\n{output:?}");
    }
    assert!(!has_store(rig));
}

#[tokio::test]
#[ignore = "needs sqlite3"]
async fn sqlite3_output_is_imported_whole_or_refused_with_the_fix() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let (tokens, sql) = installs(&rig);
    let print = |mode: &str| {
        let commands = [&sql, ".headers on", &format!(".mode {mode}"), "SELECT * FROM installs"];
        stdout(Command::new("sqlite3").args(["-init", "/dev/null", ":memory:"]).args(commands))
    };
    for (mode, cause) in [
        ("table --wrap 60", "wrapped"),
        ("table --wrap 60 --wordwrap on", "wrapped"),
        ("markdown --wrap 60", "wrapped"),
        ("column", "-column"),
        ("column --wrap 60", "-column"),
        ("box", "-box"),
        ("qbox", "-box"),
    ] {
        assert_refused(&rig, &print(mode), cause).await;
    }
    for mode in ["csv", "tabs", "list", "json", "quote", "table --wrap 0", "markdown --wrap 0"] {
        let rig = Rig::around(rig.sim.clone(), Store::Sled, "").await;
        import(&rig, &print(mode), &[]).await.expect(0);
        assert_eq!(stored_tokens(&rig).await, tokens, "{mode}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn psql_output_is_imported_whole_or_refused_with_the_fix() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let cluster = Cluster::start();
    let (tokens, sql) = installs(&rig);
    cluster.sql(&sql);
    let print = |settings: &str| {
        let settings = settings.split(' ').flat_map(|setting| ["-P", setting]);
        stdout(Command::new("psql").args(["-X", "-d", &cluster.url(), "-c", "TABLE installs"]).args(settings))
    };
    for (settings, cause) in [
        ("columns=102", "wrapped"),
        ("columns=102 border=2", "wrapped"),
        ("columns=102 linestyle=old-ascii", "wrapped"),
        ("columns=102 linestyle=old-ascii border=2", "wrapped"),
        ("columns=102 linestyle=unicode", "drawn with lines"),
    ] {
        assert_refused(&rig, &print(&format!("format=wrapped {settings}")), cause).await;
    }
    // So narrow that the ids are wrapped too.
    import(&rig, &print("format=wrapped columns=40"), &["--skip-invalid"]).await.expect(1).says("wrapped");
    for settings in ["format=csv", "format=aligned", "border=2", "format=unaligned"] {
        let rig = Rig::around(rig.sim.clone(), Store::Sled, "").await;
        import(&rig, &print(settings), &[]).await.expect(0);
        assert_eq!(stored_tokens(&rig).await, tokens, "{settings}");
    }
}
