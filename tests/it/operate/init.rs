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

#[tokio::test]
async fn it_opts_no_app_in_to_the_setup_status_unless_told_to() {
    let rig = Rig::stopped(Store::Sled, "").await;
    rig.command(&["check"]).await.expect(0).says("`install.finish` is not set");
    for (flags, finish) in
        [(["--flow", "legacy"], "manual"), (["--flow", "oauth"], "manual"), (["--finish", "auto"], "auto")]
    {
        std::fs::remove_file(rig.config_file()).unwrap();
        let said = rig.command(&["init", flags[0], flags[1]]).await.expect(0).stdout;
        assert_eq!(said.contains("APP_FINISHED_CONFIGURATION"), finish == "manual");
        let written = std::fs::read_to_string(rig.config_file()).unwrap();
        assert!(written.contains(&format!("\nfinish = \"{finish}\"\n")), "{written}");
    }
}

#[tokio::test]
async fn check_prints_each_url_for_wix_as_its_route_is_written() {
    let route = |path, access| format!("[[route]]\npath = '{path}'\naccess = '{access}'\n");
    let routes =
        [route("/sliders/uninstall/", "webhook"), route("/hook", "webhook"), route("/spi/", "plugin")];
    let rig = Rig::stopped(Store::Sled, &routes.concat()).await;
    let said = rig.command(&["check"]).await.expect(0).stdout;
    for path in ["/sliders/uninstall/", "/hook", "/spi/"] {
        assert!(said.lines().any(|line| line.trim_end().ends_with(&format!("{PUBLIC_URL}{path}"))), "{said}");
    }
}
