//! Settings from the environment, and what `check` and `run` say of them.

use rustix::process::Signal;

use super::run_command;
use crate::harness::*;

#[tokio::test]
async fn the_gateway_runs_and_reloads_with_no_file_on_the_platforms_port() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    std::fs::remove_file(rig.config_file()).unwrap();
    let mut command = run_command(&rig);
    let port = free_port();
    command.env("PORT", port.to_string()).env("WIXGATE_LOG_LEVEL", "").envs([
        ("WIXGATE_APP_ID", rig.sim.app_id()),
        ("WIXGATE_APP_SECRET", rig.sim.app_secret()),
        ("WIXGATE_SERVER_PUBLIC_URL", PUBLIC_URL),
        ("WIXGATE_BACKEND_URL", &rig.backend.url),
        ("WIXGATE_WIX_API_URL", rig.sim.url()),
        ("WIXGATE_WIX_SITE_URL", rig.sim.url()),
    ]);
    let mut process = Process::serve_by(&mut command).await;
    assert_eq!(process.public.port(), port);
    process.public.set_ip([127, 0, 0, 1].into());
    process.signal(Signal::HUP);
    process.logged("reloaded the config").await;
    rig.adopt(process);
    let site = rig.install().await;
    rig.token(&site).await;
    rig.stop().await;
}

#[tokio::test]
async fn with_no_file_every_problem_names_its_variable_and_a_named_file_must_exist() {
    let rig = Rig::stopped(Store::Sled, "").await;
    std::fs::remove_file(rig.config_file()).unwrap();
    let variables = [
        ("WIXGATE_APP_ID", "a"),
        ("WIXGATE_LOG_LEVEL", "loud"),
        ("PORT", "web"),
        ("WIXGATE_STORE_PATH", "\"/data\" # the volume"),
    ];
    let output = rig.command_with_variables(&["run"], &variables).await.expect(2);
    output
        .says("the environment: `app.secret` is missing; set WIXGATE_APP_SECRET")
        .says("set WIXGATE_BACKEND_URL")
        .says("`store.path` has quotes")
        .says("WIXGATE_LOG_LEVEL: `log.level` must be one of")
        .says("PORT: `server.listen` must be a port");
    rig.command_with_variables(&["run", "--config", "config.toml"], &variables)
        .await
        .expect(2)
        .says("cannot be read");
}

#[tokio::test]
async fn quotes_that_an_env_file_left_around_a_value_are_removed() {
    for quote in ['"', '\''] {
        let mut rig = Rig::stopped(Store::Sled, "[app]\nsecret = '${MY_SECRET}'").await;
        let volume = rig.directory.path().join("volume");
        let port = free_port();
        let variables = [
            ("WIXGATE_APP_ID", rig.sim.app_id()),
            ("MY_SECRET", rig.sim.app_secret()),
            ("WIXGATE_STORE_PATH", volume.to_str().unwrap()),
            ("WIXGATE_STORE_KEYS", STORE_KEY),
            ("WIXGATE_SERVER_LISTEN", &format!("127.0.0.1:{port}")),
            ("WIXGATE_SERVER_TRUSTED_PROXIES", "10.0.0.0/8,127.0.0.1"),
            ("WIXGATE_LOG_LEVEL", ""),
        ];
        let mut command = run_command(&rig);
        command.envs(variables.map(|(name, value)| (name, format!("{quote}{value}{quote}"))));
        rig.adopt(Process::serve_by(&mut command).await);
        assert_eq!(rig.address().port(), port);
        rig.process().logged("the variable MY_SECRET has quotes").await;
        let site = rig.install().await;
        rig.token(&site).await;
        rig.stop().await;

        let plain = [("MY_SECRET", rig.sim.app_secret()), ("WIXGATE_STORE_PATH", "volume")];
        rig.command_with_variables(&["installs", "list"], &plain).await.expect(0).says(&site);
    }
}

#[tokio::test]
async fn a_store_in_a_folder_with_quotes_in_its_name_is_not_left_behind() {
    let rig = Rig::stopped(Store::Sled, "").await;
    std::fs::create_dir(rig.directory.path().join("\"data\"")).unwrap();
    let output = rig.command_with_variables(&["run"], &[("WIXGATE_STORE_PATH", "\"data\"")]).await;
    output.expect(2).says("was once read with its quotes, as \"data\"; move that");
}

#[tokio::test]
async fn check_says_where_each_value_came_from_and_prints_none() {
    let rig = Rig::stopped(Store::Sled, "[app]\nsecret = '${MY_SECRET}'\n[backend]\nurl =").await;
    let variables = [("MY_SECRET", "hunter2"), ("WIXGATE_SERVER_PUBLIC_URL", "https://other.example.test")];
    let output = rig.command_with_variables(&["check"], &variables).await.expect(0);
    let output = output.says("https://other.example.test/_wix/install").says("wixgate run -- COMMAND");
    let origin = |key: &str| output.stdout.lines().find_map(|row| Some(row.strip_prefix(key)?.trim()));
    assert_eq!(
        ["app.id", "app.secret", "server.public_url", "log.level"].map(origin),
        [
            Some("config.toml, line 2"),
            Some("config.toml, line 4, with ${MY_SECRET}"),
            Some("WIXGATE_SERVER_PUBLIC_URL"),
            None
        ]
    );
    assert!(!output.stdout.contains("hunter2"));
}

#[tokio::test]
async fn refresh_tokens_on_a_disk_that_does_not_last_are_warned_of() {
    let rig = Rig::stopped(Store::Sled, "").await;
    for (variables, warned) in [
        (&[("DYNO", "web.1")][..], true),
        (&[("K_SERVICE", "app")], true),
        (&[], false),
        (&[("DYNO", "web.1"), ("WIXGATE_INSTALL_FLOW", "oauth")], false),
        (&[("DYNO", "web.1"), ("WIXGATE_STORE_URL", "postgres://127.0.0.1/wixgate")], false),
    ] {
        let output = rig.command_with_variables(&["check"], variables).await.expect(0);
        assert_eq!(output.stdout.contains("WILL BE LOST"), warned, "{variables:?}");
    }
}

#[tokio::test]
async fn check_and_run_warn_of_a_wrongly_pasted_secret_without_showing_it() {
    let mut rig =
        Rig::stopped(Store::Sled, "[app]\nsecret = '\"hunter2\"'\nprevious_secrets = ['$OLD']").await;
    let checked = rig.command(&["check"]).await.expect(0).says("`app.secret` has quotes").says("with braces");
    rig.run_binary().await;
    rig.process().logged("`app.secret` has quotes").await;
    assert!(!(checked.stdout + &rig.process().log()).contains("hunter2"));
}

#[tokio::test]
async fn an_app_id_in_any_spelling_is_the_same_app() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let id = rig.sim.app_id().to_owned();
    let mut sites = Vec::new();
    for spelling in [format!("{{{id}}}"), id.to_uppercase(), id.replace('-', ""), id] {
        rig.configure(&format!("[app]\nid = '{spelling}'"));
        rig.run().await;
        sites.push(rig.install().await);
        rig.token(&sites[0]).await;
        assert_eq!(rig.record(&sites[0]).await["has_refresh_token"], true);
        rig.stop().await;
    }
}
