//! What is taken from the user's config, what is replaced, and what lasts.

use super::*;

/// Everything in it that leads outside names `production`, which is a server of the test's own.
fn production_config(backend: &str, production: &str) -> String {
    format!(
        "[app]\nid = '${{MY_APP_ID}}'\nsecret_file = 'absent/secret'\nprevious_secrets = ['${{OLD}}']\n\
         public_key = '${{MY_KEY}}'\n\
         [server]\npublic_url = 'https://app.example.test'\nlisten = '{taken}'\nshutdown_delay = '1h'\n\
         proxy_protocol = true\ntrusted_proxies = ['127.0.0.1']\n\
         [server.tls]\ncert = 'absent.pem'\nkey = 'absent.pem'\n\
         [server.acme]\ndirectory = '{production}'\n\
         [backend]\nurl = '{backend}'\nheaders = {{ X-Shared = '${{SHARED_SECRET}}' }}\n\
         [install]\npath = '/start'\ncallback_path = '/auth/wix'\n\
         [store]\nurl = 'postgres://user:${{DB_PASSWORD}}@{taken}/db'\nkeys = ['${{STORE_KEY}}']\n\
         [internal]\nlisten = '{taken}'\nkeys = ['${{JOB_KEY}}']\n\
         [wix]\napi_url = '{production}'\nsite_url = '{production}'\nproxy = '{production}'\n{ROUTES}",
        taken = production.trim_start_matches("http://"),
    )
}

/// An address that is not loopback, and yet could lead only to the test's own backend.
fn not_on_loopback(project: &Project) -> String {
    project.backend.url.replace("127.0.0.1", "0.0.0.0")
}

#[tokio::test]
async fn a_production_config_runs_without_its_secrets_and_reaches_nothing_of_production() {
    let project = Project::new("").await;
    let production = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", production.local_addr().unwrap());
    project.write("config.toml", production_config(&project.backend.url, &url));
    let mut command = dev_command(project.folder.path());
    for name in
        ["HTTPS_PROXY", "HTTP_PROXY", "WIXGATE_WIX_API_URL", "WIXGATE_WIX_PROXY", "WIXGATE_BACKEND_URL"]
    {
        command.env(name, &url);
    }
    let mut dev = Dev::start(command.env("WIXGATE_STORE_PATH", "real-store")).await;

    let site = dev.install().await;
    for path in ["/start?", "/auth/wix?"] {
        assert_eq!(dev.listed("requests", path).await["status"], 302);
    }
    let seen = dev.open(&site, "admin", "/admin").await.seen();
    dev.call_wix("GET", "/apps/v1/instance", seen.header("authorization").unwrap()).await.expect(200);
    dev.open(&site, "member", "/admin").await.refused(403, "role_too_low");

    // The app is told what the gateway runs with, under the config's own names too.
    assert_eq!(seen.header("x-shared").unwrap(), dev.printed("SHARED_SECRET").await);
    assert_eq!(dev.printed("MY_APP_ID").await, dev.text("app", json!({}), "app_id").await);
    let internal = dev.printed("WIXGATE_INTERNAL_URL").await;
    let key = dev.printed("JOB_KEY").await;
    assert!(internal.starts_with("http://127.0.0.1:"));
    let record = dev.http.get(format!("{internal}/v1/installs/{site}")).header("x-wixgate-key", key);
    assert_eq!(record.fetch().await.json()["status"], "active");

    assert!(!dev.program.has_said("new, empty store"));
    drop(dev);
    production.set_nonblocking(true).unwrap();
    assert_eq!(production.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    let mut made: Vec<_> =
        project.path("").read_dir().unwrap().map(|file| file.unwrap().file_name()).collect();
    made.sort();
    assert_eq!(made, [".wixgate-dev", "config.toml"]);
}

#[tokio::test]
async fn sites_ids_and_keys_last_across_a_restart() {
    let project = Project::new(ROUTES).await;
    let dev = project.start().await;
    let site = dev.install().await;
    let app = dev.control("app", json!({})).await;
    dev.control("set-plan", json!({"instance_id": site, "plan": "gold"})).await;
    let before = dev.open(&site, "owner", "/").await.seen();
    let revoked_site = dev.text("new-site", json!({}), "instance_id").await;
    let revoked = dev.text("install", json!({"instance_id": revoked_site}), "refresh_token").await;
    project.run(&["dev", "--port", "0"]).await.expect(1).says("another `wixgate dev` is using");
    drop(dev);

    let dev = project.start().await;
    assert_eq!(dev.control("app", json!({})).await, app);
    assert_eq!(project.read(".wixgate-dev/public-key.pem"), app["public_key"]);
    assert_eq!(project.read(".wixgate-dev/.gitignore"), "*\n");
    assert_eq!(dev.control("state", json!({})).await["sites"].as_array().unwrap().len(), 3);
    dev.call_wix("GET", "/apps/v1/instance", before.header("authorization").unwrap()).await.expect(200);
    for _ in 0..10 {
        assert_ne!(dev.text("install", json!({"instance_id": revoked_site}), "refresh_token").await, revoked);
    }

    // Both clocks move, so the gateway has to use the refresh token that it stored in the first run.
    dev.control("advance", json!({"seconds": 3600})).await;
    let after = dev.open(&site, "owner", "/").await.seen();
    assert_eq!(after.header("x-wixgate-plan"), Some("gold"));
    assert_eq!(after.header("x-wixgate-user-id"), before.header("x-wixgate-user-id"));
    dev.call_wix("GET", "/apps/v1/instance", after.header("authorization").unwrap()).await.expect(200);
    let calls = dev.control("calls", json!({})).await;
    assert!(calls["refresh_grant"].as_u64() >= Some(1) && calls["client_credentials"] == 0, "{calls}");
}

#[tokio::test]
async fn an_import_can_be_rehearsed_on_the_local_store() {
    let project = Project::new("").await;
    let dev = project.start().await;
    let site = dev.text("new-site", json!({}), "instance_id").await;
    let token = dev.text("install", json!({"instance_id": site}), "refresh_token").await;
    project.write("tokens.csv", format!("instance_id,refresh_token\n{site},{token}\n"));
    project.run(&["import", "tokens.csv", "--config", ".wixgate-dev/config.toml"]).await.expect(0);
    project.run(&["installs", "list", "--config", ".wixgate-dev/config.toml"]).await.expect(0).says(&site);
    assert!(dev.token(&site).await.starts_with("OAUTH2."));
}

#[tokio::test]
async fn saving_the_config_reloads_it_and_a_mistake_keeps_the_old_one() {
    let project = Project::new("").await;
    let mut dev = project.start().await;
    let site = dev.install().await;
    let admin = format!("{}/admin", dev.gateway);
    dev.get(&admin).await.expect(200);
    project.save_config(&format!("[install]\ncallback_path = '/moved'\n{ROUTES}"));
    dev.program.said("reloaded the config").await;
    dev.get(&admin).await.refused(401, "missing_credential");
    dev.install().await;
    assert_eq!(dev.listed("requests", "/moved").await["status"], 302);

    let notice = async |dev: &Dev| dev.control("state", json!({})).await["notice"].to_string();
    let remote = format!("[backend]\nurl = '{}'", not_on_loopback(&project));
    for (text, problem) in [("[sesion]", "did you mean `session`"), (&remote, "no longer on this machine")] {
        project.write("config.toml", text);
        dev.program.said(problem).await;
        eventually(async || notice(&dev).await.contains(problem)).await;
        dev.get(&admin).await.expect(401);
        dev.open(&site, "owner", "/admin").await.seen();
    }
    project.save_config("");
    eventually(async || dev.get(&admin).await.status == 200).await;
    assert_eq!(notice(&dev).await, "null");
}

#[tokio::test]
async fn the_child_gets_the_local_settings_and_its_status_is_ours() {
    let project = Project::new("").await;
    std::fs::remove_file(project.path("config.toml")).unwrap();
    let script = "env -0 > given; set -a; . .wixgate-dev/env; env -0 > sourced; exit 7";
    project
        .run(&["dev", "--port", "0", "--", "sh", "-c", script])
        .await
        .expect(7)
        .says("There is no config.toml");
    let secrets: Value = serde_json::from_str(&project.read(".wixgate-dev/secrets.json")).unwrap();
    let secret = |name: &str| secrets[name].as_str().unwrap().to_owned();
    for variables in [project.read("given"), project.read("sourced")] {
        for (name, value) in [
            ("WIX_APP_ID", secret("app_id")),
            ("WIX_APP_SECRET", secret("app_secret")),
            ("WIXGATE_INTERNAL_KEY", secret("internal_key")),
            ("WIX_PUBLIC_KEY", project.read(".wixgate-dev/public-key.pem")),
        ] {
            assert!(variables.contains(&format!("{name}={value}\0")), "{name} is wrong");
        }
        assert!(variables.contains("WIX_API=http://127.0.0.1:") && !variables.contains(&secret("store_key")));
    }
}

#[tokio::test]
async fn what_cannot_work_is_named() {
    let project = Project::new("").await;
    let busy = project.backend.url.rsplit(':').next().unwrap();
    project.run(&["dev", "--port", busy]).await.expect(1).says("--port");
    for (arguments, code, advice) in [
        (&["--config", "absent/wixgate.toml"][..], 2, "no config file absent/wixgate.toml"),
        (&["--mocks", "absent"], 2, "not a folder"),
        (&["--backend", "no-scheme"], 2, "--backend is not valid"),
        (&["--dashboard-path", "home"], 2, "start with a slash"),
        (&["--", "true"], 1, "is it running already?"),
    ] {
        project.run(&[&["dev", "--port", "0"], arguments].concat()).await.expect(code).says(advice);
    }
    assert!(!project.path("absent").exists());
    project.run(&["demo", "--config", "config.toml"]).await.expect(2).says("wixgate dev --config");

    for backend in [not_on_loopback(&project).as_str(), "${BACKEND_URL}"] {
        project.write("config.toml", format!("[backend]\nurl = '{backend}'"));
        project.run(&["dev", "--port", "0"]).await.expect(2).says("no backend on this machine");
        project.run(&["dev", "--port", "0", "--", "/no/such/app"]).await.expect(127).says("cannot run");
    }
    for file in ["sites.json", "secrets.json"] {
        project.write(&format!(".wixgate-dev/{file}"), "{");
        project.run(&["dev", "--port", "0"]).await.expect(1).says(file).says("delete it to start afresh");
        assert_eq!(project.read(&format!(".wixgate-dev/{file}")), "{");
    }
}
