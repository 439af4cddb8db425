//! `store.url` as people have it: through PgBouncer, with an ORM's parameters, and shared between apps.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{HOOK, NO_JOBS};
use crate::harness::*;

/// PgBouncer in front of the rig's database, and the URL that leads to it.
async fn pgbouncer(rig: &Rig, mode: &str) -> (Program, String) {
    let directory = rig.directory.path();
    let port = free_port();
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user=wixgate\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = any\npool_mode = {mode}\ndefault_pool_size = 40\n",
        rig.cluster().port()
    );
    std::fs::write(directory.join("pgbouncer.ini"), settings).unwrap();
    std::fs::set_permissions(directory, PermissionsExt::from_mode(0o755)).unwrap();
    // Debian keeps it off an ordinary user's PATH. After a SIGINT it would wait for its clients to leave.
    let script = "PATH=$PATH:/usr/sbin; pgbouncer \"$@\" & trap 'kill -KILL $!' INT; wait";
    let mut command = Command::new("sh");
    command.args(["-c", script, "sh"]);
    if rustix::process::geteuid().is_root() {
        command.args(["-u", "nobody"]);
    }
    let mut program = Program::start(command.arg(directory.join("pgbouncer.ini")));
    program.said("process up").await;
    (program, format!("postgres://wixgate@127.0.0.1:{port}/postgres?pgbouncer=true&schema=pooled"))
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn replicas_work_through_pgbouncer_in_session_mode() {
    let mut rig = Rig::stopped(Store::Postgres, &format!("{NO_JOBS}{HOOK}")).await;
    // Under this default, commits that wait for one another would fail.
    rig.cluster().sql("ALTER DATABASE postgres SET default_transaction_isolation = 'serializable'");
    let (_pgbouncer, url) = pgbouncer(&rig, "session").await;
    rig.configure(&format!("[store]\nurl = '{url}'"));
    rig.run().await;
    let other = rig.another().await.unwrap();
    let site = rig.install().await;
    futures_util::future::join_all((0..20).map(|_| rig.install())).await;
    rig.assert_refreshes(&site).await;
    rig.open_at(other.address(), &site).await.expect(200);
    rig.sim.uninstall(&site);
    rig.webhook("/hook", &site, "AppRemoved", &json!({})).await.expect(200);
    eventually(async || rig.open_at(other.address(), &site).await.status == 403).await;
    rig.command(&["backup", "backup"]).await.expect(0).says("21 installations");
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn pgbouncer_in_transaction_mode_is_refused_with_the_reason_and_left_as_it_was() {
    let mut rig = Rig::stopped(Store::Postgres, "").await;
    let (_pgbouncer, url) = pgbouncer(&rig, "transaction").await;
    rig.configure(&format!("[store]\nurl = '{url}'"));
    rig.command(&["run"]).await.expect(1).says("transaction or statement mode").says("session mode");
    assert_eq!(rig.cluster().sql("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'wixgate%'"), "0");
    // The app's own connections share these sessions.
    let pooled = url.split('?').next().unwrap();
    assert_eq!(rig.cluster().psql(pooled, "SHOW statement_timeout").unwrap(), "0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_question_mark_in_the_password_leaves_sslmode_in_force() {
    let mut rig = Rig::stopped(Store::Postgres, "").await;
    rig.cluster().sql("CREATE ROLE app SUPERUSER LOGIN PASSWORD 'what?me#1'");
    rig.cluster().require_login("host all app all scram-sha-256");
    let url = |password, mode| {
        format!(
            "[store]\nurl = 'postgres://app:{password}@127.0.0.1:{}/postgres?sslmode={mode}'",
            rig.cluster().port()
        )
    };
    let [required, plain, escaped, wrong] = [
        url("what?me#1", "require"),
        url("what?me#1", "disable"),
        url("what%3Fme%231", "disable"),
        url("what?", "disable"),
    ];
    for (toml, code, said) in [
        (&required, 1, "does not support TLS"),
        (&plain, 0, ""),
        (&escaped, 0, ""),
        (&wrong, 1, "password authentication failed"),
    ] {
        rig.configure(toml);
        assert!(!rig.command(&["installs", "list"]).await.expect(code).says(said).stderr.contains("what"));
    }
    Identity::new().write(rig.directory.path());
    rig.cluster().serve_tls(rig.directory.path());
    rig.configure(&format!("{}&channel_binding=require'", required.trim_end_matches('\'')));
    rig.command(&["installs", "list"]).await.expect(0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_apps_own_url_is_taken_and_its_connection_limit_kept() {
    let mut rig = Rig::stopped(Store::Postgres, NO_JOBS).await;
    let url = rig.cluster().url()
        + "&gssencmode=disable&client_encoding=utf8&keepalives=1&keepalives_idle=30&keepalives_count=3\
           &target_session_attrs=primary&connect_timeout=10&options=-c%20work_mem%3D8MB\
           &schema=public&connection_limit=3&pool_timeout=20&application_name=mine";
    rig.configure(&format!("[store]\nurl = '{url}'"));
    rig.run().await;
    futures_util::future::join_all((0..20).map(|_| rig.install())).await;
    assert_eq!(
        rig.cluster().sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'mine'"),
        "3"
    );

    rig.configure(&format!("[store]\nurl = '{url}&colour=red'"));
    rig.command(&["installs", "list"]).await.expect(1).says("does not know the parameter colour");
}

#[tokio::test]
async fn check_reads_the_url_as_run_does_and_never_shows_its_password() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    for (parameters, code, said) in [
        ("schema=app&pgbouncer=true&sslmode=no-verify", 0, "is valid"),
        ("colour=red", 2, "does not know the parameter colour"),
        ("sslmode=verify-ca&sslrootcert=absent.pem", 2, "sslrootcert cannot be read"),
    ] {
        rig.configure(&format!("[store]\nurl = 'postgres://app:hu?sh@127.0.0.1/app?{parameters}'"));
        let output = rig.command(&["check"]).await.expect(code).says(said);
        assert!(!(output.stdout + &output.stderr).contains("hu?sh"));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn apps_share_a_database_by_schema() {
    let mut first = Rig::start_on(Store::Postgres, NO_JOBS).await;
    let site = first.install().await;
    let mut second =
        Rig::stopped(Store::Sled, &format!("{NO_JOBS}[store]\nurl = '{}'", first.cluster().url())).await;
    second.command(&["run"]).await.expect(1).says("belongs to the app");

    second.configure(&format!("[store]\nurl = '{}&schema=Second%22%3B%20app'", first.cluster().url()));
    second.command(&["store", "verify"]).await.expect(1).says("no store in that database");
    second.run().await;
    second.assert_refreshes(&second.install().await).await;
    let schemas = "SELECT schemaname FROM pg_tables WHERE tablename = 'wixgate_records' ORDER BY 1";
    assert_eq!(first.cluster().sql(schemas), "Second\"; app\npublic");
    first.restart().await;
    first.assert_refreshes(&site).await;
    for rig in [first, second].iter() {
        assert_eq!(rig.metric("wixgate_installations").await, 1.0);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_start_that_waits_for_a_lock_gives_up() {
    let rig = Rig::stopped(Store::Postgres, "").await;
    let _holder = hold_the_start_lock(&rig).await;
    rig.command(&["run"]).await.expect(1).says("holds a lock");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_start_that_waits_for_a_lock_obeys_sigterm() {
    let rig = Rig::stopped(Store::Postgres, "").await;
    let _holder = hold_the_start_lock(&rig).await;
    let mut gateway =
        Command::new(Process::BINARY).arg("run").current_dir(rig.directory.path()).spawn().unwrap();
    let is_waiting = || rig.cluster().sql("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1";
    eventually(async || is_waiting()).await;
    kill_process(Pid::from_child(&gateway), Signal::TERM).unwrap();
    // A start that gave up by itself would exit with 1.
    assert_eq!(gateway.wait().unwrap().code(), Some(0));
}

async fn hold_the_start_lock(rig: &Rig) -> Program {
    let sql = "SELECT pg_advisory_lock(2003400807, -1), pg_sleep(150)";
    let holder = Program::start(Command::new("psql").args(["-X", "-d", &rig.cluster().url(), "-c", sql]));
    eventually(async || {
        rig.cluster().sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == "1"
    })
    .await;
    holder
}
