//! The choices that `wixgate init` makes for the user.

use crate::harness::*;

#[tokio::test]
async fn it_listens_on_the_port_of_a_local_url_and_never_on_the_internal_one() {
    let rig = Rig::stopped(Store::Sled, "").await;
    for (url, public, internal) in [
        ("http://localhost:9000", "0.0.0.0:9000", 8081),
        ("http://127.0.0.1:8081/", "0.0.0.0:8081", 8082),
        ("http://[::1]:9000", "[::1]:9000", 8081),
        ("https://app.example.test:8443", "0.0.0.0:8080", 8081),
    ] {
        std::fs::remove_file(rig.config_file()).unwrap();
        rig.command(&["init", "--public-url", url]).await.expect(0);
        let written = std::fs::read_to_string(rig.config_file()).unwrap();
        let listeners: Vec<_> = written.lines().filter(|line| line.starts_with("listen")).collect();
        assert_eq!(
            listeners,
            [format!("listen = \"{public}\""), format!("listen = \"127.0.0.1:{internal}\"")]
        );
    }
}

#[tokio::test]
async fn it_says_which_flow_a_new_app_needs_unless_one_was_chosen() {
    let rig = Rig::stopped(Store::Sled, "").await;
    rig.command(&["init", "--config", "a.toml"]).await.expect(0).says("A new app").says("--flow oauth");
    let chosen = rig.command(&["init", "--config", "b.toml", "--flow", "legacy"]).await.expect(0);
    assert!(!chosen.stdout.contains("A new app"));
}
