//! Webhooks that go straight to the backend.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use super::{entity_event, hook, resigned};
use crate::harness::*;

async fn post(rig: &Rig, body: &str) -> Reply {
    rig.request("POST", "/hook?from=wix")
        .header("content-type", "text/plain")
        .body(body.to_owned())
        .fetch()
        .await
}

#[tokio::test]
async fn a_handler_gets_the_original_body_with_the_token_and_its_reply_goes_to_wix() {
    let rig = Rig::start(&hook("")).await;
    let site = rig.install().await;
    let jwt = rig.sim.webhook_jwt(&site, "contact_created", &entity_event("e-1"));
    rig.backend.set_status(418);
    let seen = post(&rig, &jwt).await.expect(418).seen();

    rig.assert_token(&seen, &site);
    assert_eq!(
        (seen.body.as_str(), seen.target.as_str(), seen.header("content-type")),
        (jwt.as_str(), "/hook?from=wix", Some("text/plain"))
    );
    let told =
        ["x-wixgate-role", "x-wixgate-event", "x-wixgate-event-id"].map(|name| seen.header(name).unwrap());
    assert_eq!(told, ["wix", "contact_created", "e-1"]);
}

#[tokio::test]
async fn decode_sends_plain_json_with_the_nested_strings_unpacked() {
    let rig = Rig::start(&hook("decode = true")).await;
    let site = rig.install().await;
    let seen = rig
        .webhook("/hook", &site, "contact_created", &json!({"id": "é", "note": "{\"kept\": 1}"}))
        .await
        .seen();
    let body: Value = serde_json::from_str(&seen.body).unwrap();
    assert_eq!(seen.header("content-type"), Some("application/json"));
    assert_eq!((&body["eventType"], &body["instanceId"]), (&json!("contact_created"), &json!(site)));
    assert_eq!(body["data"], json!({"id": "é", "note": "{\"kept\": 1}"}));
    assert_eq!(body["identity"]["identityType"], "WIX_USER");
}

#[tokio::test]
async fn the_key_works_in_each_form_that_people_paste() {
    let mut rig = Rig::start(&hook("")).await;
    let site = rig.install().await;
    let pem = rig.sim.public_key_pem();
    for form in [
        pem.to_owned(),
        pem.replace('\n', "\\n"),
        STANDARD.encode(pem),
        pem.replace('\n', "\r\n"),
        pem.replace('\n', " "),
    ] {
        rig.reload(&format!("[app]\npublic_key = {}", Value::from(form))).await.unwrap();
        rig.webhook("/hook", &site, "x", &json!({})).await.expect(200);
    }
}

#[tokio::test]
async fn only_rs256_by_the_apps_key_is_taken() {
    let rig = Rig::start(&hook("")).await;
    let site = rig.install().await;
    let other = rig.sim.new_site();
    let jwt = rig.sim.webhook_jwt(&site, "x", &json!({}));
    let other_jwt = rig.sim.webhook_jwt(&other, "x", &json!({}));
    let [head, claims, signature] = jwt.split('.').collect::<Vec<_>>()[..] else { panic!() };
    let with_algorithm =
        |name: &str| format!("{}.{claims}", URL_SAFE_NO_PAD.encode(json!({"alg": name}).to_string()));
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, rig.sim.public_key_pem().as_bytes());
    let keyed_with_public =
        URL_SAFE_NO_PAD.encode(aws_lc_rs::hmac::sign(&key, with_algorithm("HS256").as_bytes()));
    for forged in [
        format!("{head}.{}.{signature}", other_jwt.split('.').nth(1).unwrap()),
        format!("{}.", with_algorithm("none")),
        format!("{}.{keyed_with_public}", with_algorithm("HS256")),
        resigned(&rig, &jwt, &json!({"aud": "another-app"})),
        resigned(&rig, &jwt, &json!({"data": "{}"})),
        json!({"instanceId": site}).to_string(),
    ] {
        post(&rig, &forged).await.refused(401, "invalid_credential");
    }
    rig.request("PUT", "/hook").body(jwt.clone()).fetch().await.refused(401, "missing_credential");
    post(&rig, &"x".repeat((1 << 20) + 1)).await.refused(413, "body_too_large");
    assert!(rig.backend.seen().is_empty());
    post(&rig, &format!("{jwt}\n")).await.expect(200);
}

#[tokio::test]
async fn a_delivery_is_taken_for_as_long_as_wix_may_retry_it() {
    let rig = Rig::start(&hook("")).await;
    let site = rig.install().await;
    let jwt = rig.sim.webhook_jwt(&site, "x", &json!({}));
    post(&rig, &resigned(&rig, &jwt, &json!({"iat": 32_000_000_000u64})))
        .await
        .refused(401, "expired_credential");
    rig.advance(48 * HOUR);
    rig.assert_token(&post(&rig, &jwt).await.seen(), &site);
    rig.advance(2 * HOUR);
    post(&rig, &jwt).await.refused(401, "expired_credential");
}

#[tokio::test]
async fn an_event_is_delivered_without_a_token_if_there_is_none() {
    let rig = Rig::start(&hook("")).await;
    let never_installed = rig.sim.new_site();
    let site = rig.install().await;
    let jwt = rig.sim.webhook_jwt(&never_installed, "x", &json!({}));
    let refused =
        rig.request("POST", "/hook").header("authorization", "forged").body(jwt).fetch().await.seen();
    rig.sim.set_outage(true);
    rig.advance(HOUR);
    for (seen, site) in
        [(refused, &never_installed), (rig.webhook("/hook", &site, "x", &json!({})).await.seen(), &site)]
    {
        assert_eq!(
            (seen.header("x-wix-instance-id"), seen.header("authorization")),
            (Some(site.as_str()), None)
        );
    }
}
