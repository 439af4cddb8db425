//! Service plugins and payment plugins.

use serde_json::{Value, json};

use super::resigned;
use crate::harness::*;

const PLUGIN: &str = "[[route]]\npath = '/plugin'\naccess = 'plugin'";

async fn call(rig: &Rig, jwt: &str) -> Reply {
    rig.request("POST", "/plugin/v1/getRates").body(jwt.to_owned()).fetch().await
}

#[tokio::test]
async fn a_call_reaches_the_backend_with_a_token_as_a_jwt_or_decoded() {
    let mut rig = Rig::start(PLUGIN).await;
    let site = rig.install().await;
    let jwt = rig.sim.plugin_jwt(&site, &json!({"weight": 2}));
    let seen = call(&rig, &jwt).await.seen();
    rig.assert_token(&seen, &site);
    assert_eq!(seen.body, jwt);

    rig.reload(&format!("{PLUGIN}\ndecode = true")).await.unwrap();
    let body: Value = serde_json::from_str(&call(&rig, &jwt).await.seen().body).unwrap();
    assert_eq!((&body["request"]["weight"], &body["metadata"]["instanceId"]), (&json!(2), &json!(site)));
}

#[tokio::test]
async fn a_call_needs_wix_as_issuer_this_app_as_audience_and_current_dates() {
    let rig = Rig::start(PLUGIN).await;
    let jwt = rig.sim.plugin_jwt(&rig.install().await, &json!({}));
    for changes in [
        json!({"iss": "evil.example"}),
        json!({"iss": null}),
        json!({"aud": "another-app"}),
        json!({"aud": null}),
        json!({"iat": null}),
        json!({"exp": null}),
    ] {
        call(&rig, &resigned(&rig, &jwt, &changes)).await.expect(401);
    }
    call(&rig, &resigned(&rig, &jwt, &json!({"aud": [rig.sim.app_id()]}))).await.expect(200);
    rig.advance(7 * MINUTE);
    call(&rig, &jwt).await.refused(401, "expired_credential");
    assert_eq!(rig.backend.seen().len(), 1);
}

#[tokio::test]
async fn a_webhook_does_not_pass_as_a_plugin_call_even_with_its_claims() {
    let rig = Rig::start(PLUGIN).await;
    let jwt = rig.sim.webhook_jwt(&rig.install().await, "x", &json!({}));
    call(&rig, &resigned(&rig, &jwt, &json!({"iss": "wix.com", "aud": rig.sim.app_id()})))
        .await
        .refused(401, "invalid_credential");
}

#[tokio::test]
async fn a_payment_call_must_match_its_digest_and_names_no_installation() {
    let rig = Rig::start(PLUGIN).await;
    let site = rig.install().await;
    let body = json!({"amount": 1, "instanceId": site}).to_string();
    let digest = rig.sim.payment_digest(body.as_bytes());
    let pay = async |digest: &str, body: &str| {
        rig.request("POST", "/plugin").header("digest", digest).body(body.to_owned()).fetch().await
    };

    let seen = pay(&digest, &body).await.seen();
    assert_eq!((seen.body.as_str(), seen.header("digest")), (body.as_str(), Some(digest.as_str())));
    assert_eq!(
        ["x-wixgate-role", "x-wix-instance-id", "authorization"].map(|name| seen.header(name)),
        [Some("wix"), None, None]
    );
    pay(&digest, &body.replace(":1", ":9")).await.refused(401, "invalid_credential");
    pay(&format!("JWT={}", rig.sim.plugin_jwt(&site, &json!({}))), &body)
        .await
        .refused(401, "invalid_credential");
    rig.advance(7 * MINUTE);
    pay(&digest, &body).await.refused(401, "expired_credential");
}

#[tokio::test]
async fn a_payment_jwt_without_exp_is_bounded_by_its_iat() {
    let rig = Rig::start(PLUGIN).await;
    let digest = rig.sim.payment_digest(b"{}");
    let pay = async |changes: Value| {
        let jwt = resigned(&rig, &digest["JWT=".len()..], &changes);
        rig.request("POST", "/plugin").header("digest", format!("JWT={jwt}")).body("{}").fetch().await
    };
    pay(json!({"exp": null})).await.expect(200);
    pay(json!({"exp": null, "iat": null})).await.refused(401, "expired_credential");
    rig.advance(12 * MINUTE);
    pay(json!({"exp": null})).await.refused(401, "expired_credential");
}
