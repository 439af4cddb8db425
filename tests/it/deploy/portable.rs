//! Systems that lack something: macOS has no `/proc`, and slim images have no CA certificates.

use std::process::Command;

use crate::harness::*;

/// The binary, to which each of `folders` looks empty.
fn without(folders: &str, rig: &Rig) -> Command {
    let script = format!(r#"for f in {folders}; do mount -t tmpfs none $f || exit; done; exec "$0" "$@""#);
    let mut command = Command::new("unshare");
    command.args(["--mount", "--map-root-user", "sh", "-c", &script, Process::BINARY]);
    command.current_dir(rig.directory.path()).env_remove("SSL_CERT_FILE").env_remove("SSL_CERT_DIR");
    command
}

async fn stdout_of(command: Command) -> String {
    let output = soon(tokio::process::Command::from(command).output()).await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn without_proc_a_command_reaches_a_server_whose_store_has_a_long_path() {
    let mut rig = Rig::stopped(Store::Sled, &format!("[store]\npath = '{}'", "deep/".repeat(30))).await;
    let temporary = tempfile::tempdir().unwrap();
    rig.adopt(Process::serve_by(without("/proc", &rig).arg("run").env("TMPDIR", temporary.path())).await);
    let site = rig.install().await;
    let mut list = without("/proc", &rig);
    list.args(["installs", "list"]).env("TMPDIR", temporary.path());
    assert!(stdout_of(list).await.contains(&site));
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn without_ca_certificates_the_demo_runs_and_the_gateway_says_which_it_uses() {
    const CERTIFICATES: &str = "/etc/ssl /usr/lib/ssl";
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let mut demo = without(CERTIFICATES, &rig);
    demo.args(["demo", "--once", "--port", "0"]);
    assert!(stdout_of(demo).await.contains("learns the site's name"));

    rig.configure(&format!("[wix]\napi_url = '{}'", rig.sim.url().replace("http:", "https:")));
    let mut run = without(CERTIFICATES, &rig);
    Process::serve_by(run.arg("run")).await.logged("the built-in ones are used").await;
    run.env("SSL_CERT_FILE", "missing.pem");
    Process::serve_by(&mut run).await.logged("SSL_CERT_FILE leads to no CA certificates").await;
}
