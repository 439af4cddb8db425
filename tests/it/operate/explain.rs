//! `wixgate explain` says what the running gateway does, and shows no secret.

use serde_json::json;
use wixgate::sim::{Endpoint, Role, Subject};

use crate::harness::*;

const CONFIG: &str = "[access]\nheaders = ['X-Wix-Instance']\ntag_keys = ['a-key-for-tags-in-tests']\n\
    [session]\nenabled = true\n\
    [[route]]\npath = '/admin'\naccess = 'admin'\n\
    [[route]]\npath = '/quiet'\naccess = 'visitor'\ntoken = false\n\
    [[route]]\npath = '/assets'\naccess = 'public'\n\
    [[route]]\npath = '/hook'\naccess = 'webhook'\n\
    [[route]]\npath = '/plugin'\naccess = 'plugin'";

#[tokio::test]
async fn it_agrees_with_the_running_gateway_and_prints_no_secret() {
    let rig = Rig::start(CONFIG).await;
    let site = rig.install().await;
    let other = rig.install().await;
    let [owner, member] = [Role::Owner, Role::Member].map(|role| rig.sim.signed_instance(&site, role));
    let foreign = rig.sim.signed_instance(&other, Role::Owner);
    let forged = rig.sim.sign_instance(&rig.sim.instance_claims(&site, Role::Owner), "another secret");
    let token = rig.sim.frontend_token(&site, Subject::User);
    let key = "X-Wixgate-Key: a-key-for-tags-in-tests".to_owned();

    for (target, headers, words) in [
        (format!("/admin?instance={owner}"), vec![], "valid: role owner"),
        (format!("/ADMIN/x?instance={member}"), vec![], "role must be admin or higher"),
        (format!("/?instance={member}"), vec![], "only the role admin or higher gets it"),
        (format!("/quiet?instance={owner}"), vec![], "token = false"),
        (format!("/assets?instance={forged}"), vec![], "no credential is read"),
        (format!("/admin?instance={forged}"), vec![], "does not match the app secret"),
        (format!("/admin?signed={owner}"), vec![], "not in access.parameters"),
        (format!("/admin?instance={owner}"), vec![format!("X-Wix-Instance: {foreign}")], &other),
        ("/admin".into(), vec![format!("X-Instance: {owner}")], "not in access.headers"),
        (
            "/admin".into(),
            vec![format!("Referer: {PUBLIC_URL}/?instance={owner}")],
            "the credential is in the Referer",
        ),
        ("/admin".into(), vec![format!("Authorization: Bearer {token}")], "subjectType      USER"),
        ("/admin".into(), vec![format!("X-Wix-Instance-Id: {site}")], "proves nothing"),
        (format!("/admin?instanceId={site}"), vec![key], "role service"),
        ("/admin?wixgate_session=junk".into(), vec![], "not one that the gateway signed"),
        ("/hook".into(), vec![], "Credential  none"),
    ] {
        let url = format!("{PUBLIC_URL}{target}");
        let mut arguments = vec!["explain", "--online", &url];
        let mut request = rig.request("GET", &target);
        for header in &headers {
            let (name, value) = header.split_once(": ").unwrap();
            arguments.extend(["-H", header]);
            request = request.header(name, value);
        }
        let output = rig.command(&arguments).await.says(words);
        let reply = request.fetch().await;
        let output = match reply.header("x-wixgate-error") {
            Some(code) => output.expect(1).says(&format!("refused with {} {code}", reply.status)),
            None => {
                let has_token = reply.seen().header("x-wixgate-token-expires").is_some();
                output.expect(0).says(if has_token { "Token       yes" } else { "Token       no" })
            }
        };
        let signatures = [&owner, &member, &foreign, &forged].map(|value| value.split('.').next().unwrap());
        for secret in signatures.into_iter().chain([&token, rig.sim.app_secret(), "a-key-for-tags"]) {
            assert!(!format!("{output:?}").contains(secret), "{output:#?}");
        }
    }
}

#[tokio::test]
async fn it_shows_known_fields_as_text_and_only_names_the_others() {
    let rig = Rig::stopped(Store::Sled, CONFIG).await;
    let mut claims = rig.sim.instance_claims(&rig.sim.new_site(), Role::Owner);
    claims["vendorProductId"] = "gold\u{1b}[2J".into();
    claims["biToken"] = "might-be-a-secret".into();
    let url = format!(
        "https://elsewhere.test/?instance={}\r\n",
        rig.sim.sign_instance(&claims, rig.sim.app_secret())
    );
    let output = rig.command_with_input(&["explain", "-"], url.as_bytes()).await.expect(0);
    let output = output.says("vendorProductId  gold [2J").says("biToken").says("(in 4 hours)");
    assert!(!output.says("server.public_url is on").stdout.contains("might-be-a-secret"));
    assert!(!rig.directory.path().join("wixgate-data").exists());
}

#[tokio::test]
async fn it_asks_wix_only_when_told_to() {
    let rig = Rig::stopped(Store::Sled, CONFIG).await;
    let header = format!("Authorization: {}", rig.sim.frontend_token(&rig.sim.new_site(), Subject::User));
    rig.command(&["explain", "/admin", "-H", &header]).await.expect(1).says("Add --online");
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
}

#[tokio::test]
async fn it_reads_a_webhook_or_plugin_call_however_the_file_was_saved() {
    let rig = Rig::stopped(Store::Sled, CONFIG).await;
    let site = rig.sim.new_site();
    let jwt = rig.sim.webhook_jwt(&site, "OrderPaid", &json!({"email": "a customer's address"}));
    let utf16: Vec<u8> = format!("\u{feff}{jwt}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let explain =
        async |path, body: &[u8]| rig.command_with_input(&["explain", path, "--body", "-"], body).await;
    for body in [jwt.as_bytes(), &utf16] {
        let output = explain("/hook", body).await.expect(0).says("OrderPaid").says(&site);
        assert!(
            !output.stdout.contains("customer") && !output.stdout.contains(jwt.rsplit('.').next().unwrap())
        );
    }
    explain("/hook", format!("{jwt}A").as_bytes())
        .await
        .expect(1)
        .says("OrderPaid")
        .says("invalid_credential");
    explain("/admin", jwt.as_bytes()).await.expect(1).says("valid, and accepted").says("missing_credential");
    explain("/plugin", rig.sim.plugin_jwt(&site, &json!({})).as_bytes())
        .await
        .expect(0)
        .says("Token       yes");

    let digest = format!("Digest: {}", rig.sim.payment_digest(b"{}"));
    let output = rig.command_with_input(&["explain", "/plugin", "--body", "-", "-H", &digest], b"{}").await;
    output.expect(0).says("names no installation");
}

#[tokio::test]
async fn bad_options_are_named_and_not_quoted() {
    let rig = Rig::stopped(Store::Sled, "").await;
    rig.command(&["explain", "example.test/page"]).await.expect(2).says("must begin with");
    rig.command(&["explain", "/", "--body", "absent"]).await.expect(2).says("cannot read absent");
    let output = rig.command(&["explain", "/", "-H", "a-secret"]).await.expect(2).says("--header number 1");
    assert!(!output.stderr.contains("a-secret"));
}

#[tokio::test]
async fn it_checks_what_an_installs_urls_must_prove() {
    let rig = Rig::start("[install]\npath = '/wix'\ncallback_path = '/wix'").await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    rig.command(&["explain", "/wix"]).await.expect(0).says("consent page");
    rig.command(&["explain", &callback]).await.expect(0).says("the state is valid");
    // The code must still be good afterwards.
    rig.command(&["explain", "--online", &callback]).await.expect(0).says("depends on Wix");
    assert_eq!(rig.sim.calls(Endpoint::Any), 0);
    rig.command(&["explain", "/wix?code=1"]).await.expect(1).says("400 invalid_state").says("must begin at");
    rig.command(&["explain", "/_wix/done"]).await.expect(1).says("401 missing_credential");
}
