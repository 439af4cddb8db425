//! No secret leaks, at the most talkative log level.

use serde_json::json;
use wixgate::sim::{Endpoint, Fault, Role, Subject};

use crate::harness::*;

const CONFIG: &str = "[log]\nlevel = 'trace'\n[install]\nthen = '/signup'\n[access]\ntag_keys = ['a-tag-key-to-keep-secret']\n\
                      [backend]\nheaders = { X-Secret = 'a-shared-secret-header' }\n[webhooks]\nmax_attempts = 1\n\
                      [[route]]\npath = '/owner'\naccess = 'owner'\n[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'";

#[tokio::test]
async fn no_secret_is_in_the_log_a_reply_of_ours_or_the_stores_files() {
    for format in ["text", "json"] {
        let mut rig = Rig::start_binary(Store::Sled, &format!("[log]\nformat = '{format}'\n{CONFIG}")).await;
        let (mut secrets, mut shown) = exercise(&rig).await;
        shown.push(rig.internal("GET", "/metrics").fetch().await.text());
        shown.push(rig.internal("GET", "/v1/installs").fetch().await.text());
        assert_eq!(rig.process().terminate().await, Some(0));
        shown.push(rig.process().log());
        assert!(rig.process().log().contains("DEBUG"));
        let stored = files_under(&rig.directory.path().join("wixgate-data"));
        shown.extend(
            stored.iter().map(|file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned()),
        );

        secrets.extend(rig.sim.issued_secrets());
        secrets.extend(
            [
                rig.sim.app_secret(),
                STORE_KEY,
                INTERNAL_KEY,
                "a-tag-key-to-keep-secret",
                "a-shared-secret-header",
            ]
            .map(String::from),
        );
        // A part of a secret is a leak too. Some begin with fixed words, so their middles and ends are looked for.
        for part in secrets
            .iter()
            .flat_map(|secret| [&secret[secret.len() - 20..], &secret[secret.len() / 2 - 10..][..20]])
        {
            assert!(shown.iter().all(|text| !text.contains(part)), "{part} was shown");
        }
    }
}

/// Sends every kind of secret down good and bad paths. Returns those that Wix did not issue, and
/// the gateway's own error replies.
async fn exercise(rig: &Rig) -> (Vec<String>, Vec<String>) {
    let site = rig.sim.new_site();
    let sim = &rig.sim;
    let mut replies = Vec::new();
    let mut visit = async |request: reqwest::RequestBuilder| {
        let reply = request.fetch().await;
        replies
            .extend(reply.header("x-wixgate-error").map(|_| format!("{:?} {}", reply.headers, reply.text())));
        reply
    };
    let get = |url: &str| rig.request("GET", url);

    let installer = visit(get(&sim.market_install_url(&site).unwrap())).await;
    let callback = sim.consent(installer.location(), &site).unwrap();
    sim.on(Endpoint::CodeExchange).times(1).fail(Fault::Status(500));
    sim.on(Endpoint::TokenInfo).times(1).fail(Fault::Malformed200);
    visit(get(&callback).header("accept", "text/html")).await.expect(503);
    visit(get(&callback)).await.expect(503);
    let page = visit(get(&callback)).await.location().to_owned();
    visit(get(&page)).await.expect(200);
    visit(get(&page.replace("?wixgate_pass=", "/"))).await.expect(200);
    visit(get(&page.replace("/signup", "/owner"))).await.expect(403);
    visit(get(&page.replace("/signup", "/_wix/done"))).await.expect(302);
    visit(get(&callback.replace("state=", "state=x"))).await.expect(400);

    let signed = sim.signed_instance(&site, Role::Admin);
    let stranger = sim.signed_instance(&sim.new_site(), Role::Owner);
    visit(get(&format!("/a;instance={signed}?instance={signed}&next=%2F%3Finstance%3D{signed}")))
        .await
        .expect(200);
    visit(get("/owner").header("referer", format!("{PUBLIC_URL}/?instance={signed}"))).await.expect(403);
    visit(get(&format!("/?instance=x{signed}"))).await.expect(401);
    visit(get("/").header("authorization", &stranger)).await.expect(403);
    visit(get("/").header("authorization", sim.frontend_token(&site, Subject::User))).await.expect(200);
    visit(get("/").header("authorization", sim.foreign_token(&site, Subject::User))).await.expect(401);
    visit(get(&format!("/?instanceId={site}")).header("x-wixgate-key", "a-tag-key-to-keep-secret"))
        .await
        .expect(200);
    visit(get(&format!("/?instanceId={site}")).header("x-wixgate-key", INTERNAL_KEY)).await.expect(401);
    visit(rig.internal("GET", &format!("/v1/installs/{site}/token"))).await.expect(200);
    visit(rig.internal("GET", "/v1/auth").header("x-forwarded-uri", format!("/?instance={signed}")))
        .await
        .expect(200);
    sim.revoke_access_tokens(&site);
    visit(rig.internal("GET", "/wix/echo").header("x-wix-instance-id", &site)).await.expect(200);

    rig.backend.set_status(500);
    let jwt = sim.webhook_jwt(&site, "x", &json!({}));
    visit(rig.request("POST", "/hook").body(jwt.clone())).await.expect(200);
    visit(rig.request("POST", "/hook").body(format!("x{jwt}"))).await.expect(401);
    eventually(async || rig.metric("wixgate_queue_failed").await == 1.0).await;
    (
        vec![
            signed,
            stranger,
            jwt,
            parameter(&page, "wixgate_pass").unwrap(),
            parameter(&callback, "state").unwrap(),
        ],
        replies,
    )
}
