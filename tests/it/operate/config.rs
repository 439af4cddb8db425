//! `init` and `check`, and config files as people save them.

use std::os::unix::fs::PermissionsExt;

use wixgate::sim::Endpoint;

use crate::harness::*;

#[tokio::test]
async fn init_writes_a_private_working_config_once_and_prints_wixs_urls() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let file = rig.config_file();
    let app_id = rig.sim.app_id().to_owned();
    let backend = rig.backend.url.clone();
    let init = ["init", "--app-id", &app_id, "--public-url", PUBLIC_URL, "--backend", &backend];
    let before = std::fs::read(&file).unwrap();
    rig.command(&init).await.expect(1).says("exists");
    assert_eq!(std::fs::read(&file).unwrap(), before);

    std::fs::remove_file(&file).unwrap();
    rig.command(&["init", "--public-url", "app.example.com\"\n"]).await.expect(2).says("server.public_url");
    assert!(!file.exists());
    rig.command(&init)
        .await
        .expect(0)
        .says(&format!("{PUBLIC_URL}/_wix/install"))
        .says(&format!("{PUBLIC_URL}/_wix/callback"));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    rig.command(&["init", "--config", "other.toml"]).await.expect(0);
    let keys = |name| {
        std::fs::read_to_string(file.with_file_name(name))
            .unwrap()
            .lines()
            .filter(|line| line.starts_with("keys"))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    assert!(
        keys("config.toml").iter().zip(keys("other.toml")).filter(|(ours, theirs)| *ours != theirs).count()
            == 2
    );

    let written = std::fs::read_to_string(&file).unwrap().replace("${WIX_APP_SECRET}", rig.sim.app_secret());
    let on_free_ports = written
        .replace("0.0.0.0:8080", "127.0.0.1:0")
        .replace(":8081", ":0")
        .replace("# trusted_", "trusted_");
    std::fs::write(
        &file,
        format!("{on_free_ports}\n[wix]\napi_url = '{0}'\nsite_url = '{0}'\n", rig.sim.url()),
    )
    .unwrap();
    rig.command(&["check"]).await.expect(0).says("0 warnings");
    rig.run().await;
    let site = rig.install().await;
    rig.token(&site).await;
}

#[tokio::test]
async fn check_prints_the_routes_and_warns_without_touching_anything() {
    let risky = "[server]\ntrusted_proxies = ['10.0.0.1']\n[access]\ntag_networks = ['10.0.0.0/8']";
    let rig = Rig::stopped(
        Store::Sled,
        &format!("{risky}\n[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'"),
    )
    .await;
    let output = rig
        .command(&["check"])
        .await
        .expect(0)
        .says("covers a trusted proxy")
        .says(&format!("{PUBLIC_URL}/hook"));
    let rows: Vec<_> = output
        .stdout
        .lines()
        .take(3)
        .map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(
        rows[1..],
        ["/hook webhook if there is one queued", "(any other) optional for admin and above"]
    );
    assert_eq!(
        (
            rig.directory.path().read_dir().unwrap().count(),
            rig.backend.seen().len(),
            rig.sim.calls(Endpoint::Any)
        ),
        (1, 0, 0)
    );
}

#[tokio::test]
async fn check_online_tries_the_backend_and_wix() {
    let mut rig = Rig::start("[install]\nfinish = 'manual'").await;
    rig.command(&["check", "--online"]).await.expect(0).says("answered GET / with 200").says("not tried");
    let site = rig.install().await;
    rig.command(&["check", "--online"]).await.expect(0).says(&format!("gave a token for {site}"));
    assert_eq!(rig.sim.calls(Endpoint::RefreshGrant), 1);

    rig.configure("[app]\nsecret = 'wrong'\n[backend]\nurl = 'unix:nobody-listens'");
    rig.command(&["check", "--online"]).await.expect(1).says("the running server has another app.secret");
    rig.stop().await;
    rig.command(&["check", "--online"])
        .await
        .expect(1)
        .says("backend: FAILED")
        .says("app.id or app.secret wrong")
        .says("2 online checks failed");
}

#[tokio::test]
async fn a_bad_or_missing_config_exits_2_with_every_problem() {
    let rig =
        Rig::stopped(Store::Sled, "[app]\nsecret = '${WIXGATE_TEST_UNSET}'\n[backend]\ntimout = '5s'").await;
    for command in ["run", "check", "export"] {
        rig.command(&[command])
            .await
            .expect(2)
            .says("WIXGATE_TEST_UNSET")
            .says("did you mean `backend.timeout`?");
    }
    std::fs::write(rig.config_file(), "[install]\n[install]").unwrap();
    rig.command(&["check"]).await.expect(2).says("line 2").says("`install` is given twice");
    rig.command(&["run", "--config", "nowhere.toml"])
        .await
        .expect(2)
        .says("nowhere.toml")
        .says("wixgate init");
}

#[tokio::test]
async fn a_busy_port_is_named_and_no_store_is_made() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rig = Rig::stopped(
        Store::Sled,
        &format!("[internal]\nlisten = '{}'\n[limits]\ndrain_timeout = '1ms'", taken.local_addr().unwrap()),
    )
    .await;
    rig.command(&["run"])
        .await
        .expect(1)
        .says("waiting up to 10 s")
        .says("cannot listen on")
        .says("internal.listen")
        .says("in use");
    assert!(!rig.directory.path().join("wixgate-data").exists());
}

#[tokio::test]
async fn files_as_windows_editors_save_them_work_like_clean_ones() {
    let mut rig = Rig::stopped(Store::Sled, "[app]\nsecret =\nsecret_file = 'secret.txt'\npublic_key =\npublic_key_file = 'key.pem'\n[[route]]\npath = '/hoök'\naccess = 'webhook'").await;
    let files = [
        ("config.toml", rig.settings.to_string()),
        ("secret.txt", format!("{}\n", rig.sim.app_secret())),
        ("key.pem", rig.sim.public_key_pem().to_owned()),
    ];
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        files
            .iter()
            .for_each(|(name, text)| std::fs::write(rig.directory.path().join(name), encode(text)).unwrap());
        rig.run().await;
        let site = rig.install().await;
        rig.assert_token(&rig.webhook("/hoök", &site, "x", &serde_json::json!({})).await.seen(), &site);
        rig.stop().await;
    }
}

#[tokio::test]
async fn check_reads_a_database_url_as_run_would_in_any_frameworks_scheme() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let check = async |url: &str| rig.command_with_variables(&["check"], &[("WIXGATE_STORE_URL", url)]).await;
    for scheme in ["POSTGRES", "postgresql+psycopg", "postgis", "pgsql", "jdbc:postgresql"] {
        check(&format!("{scheme}://127.0.0.1/wixgate")).await.expect(0);
    }
    check("mysql://127.0.0.1/wixgate").await.expect(2).says("such as postgres://");
    check("postgres://127.0.0.1/wixgate?sslmode=maybe").await.expect(2).says("sslmode");
}
