//! What a signed instance says, and for how long.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use wixgate::sim::Role;

use crate::harness::*;

/// The role that the backend is told, or the gateway's error code.
async fn reading(rig: &Rig, signed: &str) -> String {
    let reply = rig.get(&format!("/?instance={signed}")).await;
    reply
        .header("x-wixgate-error")
        .map_or_else(|| reply.seen().header("x-wixgate-role").unwrap().to_owned(), str::to_owned)
}

fn altered(rig: &Rig, site: &str, role: Role, changes: &Value) -> String {
    let mut claims = rig.sim.instance_claims(site, role);
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    rig.sim.sign_instance(&claims, rig.sim.app_secret())
}

#[tokio::test]
async fn the_fields_decide_the_role() {
    let rig = Rig::start("").await;
    let site = rig.install().await;
    for (changes, expected) in [
        (json!({}), "owner"),
        (json!({"aid": "a"}), "visitor"),
        (json!({"aid": null}), "owner"),
        (json!({"uid": null, "siteOwnerId": null}), "visitor"),
        (json!({"siteOwnerId": "another"}), "admin"),
        (json!({"permissions": null}), "member"),
        (json!({"permissions": "owner"}), "member"),
        (json!({"appDefId": null, "expirationDate": null, "new": [1]}), "owner"),
        (json!({"instanceId": site.to_uppercase()}), "owner"),
        (json!({"instanceId": ""}), "invalid_credential"),
        (json!({"signDate": "yesterday"}), "invalid_credential"),
        (
            json!({"signDate": "2999-01-01T00:00:00Z", "expirationDate": "2999-01-02T00:00:00Z"}),
            "invalid_credential",
        ),
        (json!({"signDate": null, "expirationDate": null}), "expired_credential"),
    ] {
        assert_eq!(reading(&rig, &altered(&rig, &site, Role::Owner, &changes)).await, expected, "{changes}");
    }
}

#[tokio::test]
async fn the_backend_learns_the_user_the_plan_and_the_tokens_expiry() {
    let rig = Rig::start("").await;
    let site = rig.install().await;
    rig.sim.set_plan(&site, Some("gold"));
    let seen = rig.open(&site).await.seen();
    let expiry = rig.sim.inspect_token(&rig.assert_token(&seen, &site)).unwrap().expires_at;
    let told: u64 = seen.header("x-wixgate-token-expires").unwrap().parse().unwrap();
    let now = rig.sim.now().duration_since(std::time::UNIX_EPOCH).unwrap().as_secs();
    assert!((now + 60..=expiry.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs()).contains(&told));
    assert_eq!(seen.header("x-wixgate-user-id"), Some(rig.sim.user_id(&site, Role::Owner).as_str()));
    assert_eq!(seen.header("x-wixgate-plan"), Some("gold"));

    let odd = altered(&rig, &site, Role::Member, &json!({"vendorProductId": "a\r\nX-Wixgate-Role: owner"}));
    let seen = rig.get(&format!("/?instance={odd}")).await.seen();
    assert_eq!((seen.header("x-wixgate-role"), seen.header("x-wixgate-plan")), (Some("member"), None));
}

#[tokio::test]
async fn a_remembered_instance_still_needs_its_signature_and_still_expires() {
    let rig = Rig::start("").await;
    let site = rig.install().await;
    let far = json!({"expirationDate": "2999-01-01T00:00:00Z"});
    let instances = [
        rig.sim.signed_instance(&site, Role::Owner),
        altered(&rig, &site, Role::Owner, &json!({"expirationDate": null})),
        altered(&rig, &site, Role::Owner, &far),
        altered(&rig, &site, Role::Visitor, &far),
    ];
    let expired = "expired_credential";
    for (wait, expected) in [
        (3 * HOUR, ["owner", "owner", "owner", "visitor"]),
        (2 * HOUR, [expired, "owner", "owner", "visitor"]),
        (20 * HOUR, [expired, expired, expired, "visitor"]),
    ] {
        rig.advance(wait);
        for (signed, expected) in instances.iter().zip(expected) {
            assert_eq!(reading(&rig, signed).await, expected);
            let (_, data) = signed.split_once('.').unwrap();
            for signature in ["", &"A".repeat(43)] {
                assert_eq!(reading(&rig, &format!("{signature}.{data}")).await, "invalid_credential");
            }
        }
    }
}

#[tokio::test]
async fn instance_max_age_overrides_the_expiration_date_both_ways() {
    let mut rig = Rig::start("[access]\ninstance_max_age = '10h'").await;
    let signed = rig.sim.signed_instance(&rig.install().await, Role::Owner);
    rig.advance(2 * HOUR);
    rig.reload("[access]\ninstance_max_age = '1h'").await.unwrap();
    assert_eq!(reading(&rig, &signed).await, "expired_credential");
    rig.reload("[access]\ninstance_max_age = '10h'").await.unwrap();
    rig.advance(7 * HOUR);
    assert_eq!(reading(&rig, &signed).await, "owner");
}

#[tokio::test]
async fn padding_and_the_standard_alphabet_are_taken() {
    let rig = Rig::start("").await;
    let mut claims = rig.sim.instance_claims(&rig.install().await, Role::Owner);
    claims["filler"] = "???>>>~~~".into();
    let data = STANDARD.encode(claims.to_string());
    assert!(data.contains(['+', '/']));
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, rig.sim.app_secret().as_bytes());
    let signed = format!("{}.{data}", STANDARD.encode(aws_lc_rs::hmac::sign(&key, data.as_bytes())));
    assert_eq!(reading(&rig, &signed).await, "owner");
    assert_eq!(
        reading(&rig, &url::form_urlencoded::byte_serialize(signed.as_bytes()).collect::<String>()).await,
        "owner"
    );
}

#[tokio::test]
async fn a_previous_secret_is_accepted_until_it_is_dropped() {
    let mut rig = Rig::start("[app]\nprevious_secrets = ['the old one']").await;
    let signed =
        rig.sim.sign_instance(&rig.sim.instance_claims(&rig.install().await, Role::Owner), "the old one");
    assert_eq!(reading(&rig, &signed).await, "owner");
    rig.reload("[app]\nprevious_secrets =").await.unwrap();
    assert_eq!(reading(&rig, &signed).await, "invalid_credential");
}

#[tokio::test]
async fn an_install_begun_under_the_old_secret_finishes_under_the_new() {
    let mut rig = Rig::start("[app]\nsecret = 'the old one'").await;
    let callback = rig.consent(&rig.sim.new_site()).await;
    rig.reload(&format!("[app]\nsecret = '{}'\nprevious_secrets = ['the old one']", rig.sim.app_secret()))
        .await
        .unwrap();
    rig.get(&callback).await.expect(302);
}
