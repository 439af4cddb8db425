//! What Wix signs and sends to an app: signed instances, webhooks and service-plugin calls.

use std::sync::LazyLock;
use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256};
use aws_lc_rs::{digest, hmac, rand, rsa};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Host;

use super::ids::random_id;
use super::refusal::{Refusal, web_url};
use super::state::Sim;
use super::time::iso_date;

const INSTANCE_LIFE_MS: u64 = 4 * 3600 * 1000;
const JWT_LIFE_SECS: u64 = 300;
/// Wix takes a slower answer to a webhook as a failure.
const WEBHOOK_DEADLINE: Duration = Duration::from_millis(1250);

/// One key for the whole process, made at first use, because generating it is slow.
#[expect(clippy::expect_used, reason = "key generation takes no input")]
static KEY: LazyLock<(rsa::KeyPair, String)> = LazyLock::new(|| {
    let key = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).expect("generating an RSA key");
    let der = key.public_key().as_der().expect("encoding an RSA public key");
    let lines: String = der.as_ref().chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    (key, format!("-----BEGIN PUBLIC KEY-----\n{lines}-----END PUBLIC KEY-----\n"))
});

/// Who is looking at the page that a signed instance is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Has `aid` and no `uid`.
    Visitor,
    /// Has a `uid` and no permissions.
    Member,
    /// Has `OWNER` permissions, but is not the site's owner.
    Admin,
    /// Has `OWNER` permissions, and `uid` equals `siteOwnerId`.
    Owner,
}

impl Sim {
    /// The SPKI PEM that verifies this simulator's JWTs.
    pub fn public_key_pem(&self) -> &'static str {
        &KEY.1
    }

    /// An `?instance=` value, signed now. The site need not exist.
    pub fn signed_instance(&self, id: &str, role: Role) -> String {
        self.sign_instance(&self.instance_claims(id, role), self.app_secret())
    }

    /// The fields of [`signed_instance`](Self::signed_instance), to read or to alter before signing.
    pub fn instance_claims(&self, id: &str, role: Role) -> Value {
        let site = self.site(id).unwrap_or_default();
        let now = self.now_ms();
        let mut claims = json!({
            "instanceId": id,
            "appDefId": self.app_id(),
            "signDate": iso_date(now),
            "expirationDate": iso_date(now + INSTANCE_LIFE_MS),
            "permissions": matches!(role, Role::Admin | Role::Owner).then_some("OWNER"),
            "siteOwnerId": self.user_id(id, Role::Owner),
            "vendorProductId": site.plan,
            "originInstanceId": site.cloned_from,
            "demoMode": false,
        });
        claims[if role == Role::Visitor { "aid" } else { "uid" }] = self.user_id(id, role).into();
        claims
    }

    /// Signs any JSON in the signed-instance format, with any secret.
    pub fn sign_instance(&self, claims: &Value, secret: &str) -> String {
        let data = BASE64.encode(claims.to_string());
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), data.as_bytes());
        format!("{}.{data}", BASE64.encode(signature))
    }

    /// The `uid` (or a visitor's `aid`) of the person in that role. Token info gives the same ids as
    /// `subjectId`, with the owner as the `USER`.
    pub fn user_id(&self, id: &str, role: Role) -> String {
        self.derived_id(&format!("{role:?}"), id)
    }

    /// A webhook's body, which expires in 5 minutes. `data` is the event's own payload.
    pub fn webhook_jwt(&self, id: &str, event_type: &str, data: &Value) -> String {
        let identity = json!({"identityType": "WIX_USER", "wixUserId": self.user_id(id, Role::Owner)});
        let envelope = json!({
            "eventType": event_type,
            "instanceId": id,
            "data": data.to_string(),
            "identity": identity.to_string(),
            "accountInfo": {"accountId": self.derived_id("account", id), "siteId": self.derived_id("site", id)},
        });
        self.sign_dated(json!({"data": envelope.to_string()}))
    }

    /// A service-plugin call's body. Its `appExtensionType` is `ECOM_SHIPPING_RATES`.
    pub fn plugin_jwt(&self, id: &str, request: &Value) -> String {
        let metadata =
            json!({"instanceId": id, "requestId": random_id(), "appExtensionType": "ECOM_SHIPPING_RATES"});
        let data = json!({"request": request, "metadata": metadata});
        self.sign_dated(json!({"data": data, "iss": "wix.com", "aud": self.app_id()}))
    }

    /// The whole value of a payment plugin's `Digest` header, `JWT=` included.
    pub fn payment_digest(&self, body: &[u8]) -> String {
        format!("JWT={}", self.sign_dated(json!({"data": {"SHA256": sha256_hex(body)}})))
    }

    /// Signs exactly these claims with RS256.
    #[expect(clippy::expect_used, reason = "PKCS#1 signing accepts every message")]
    pub fn sign_jwt(&self, claims: &Value) -> String {
        let header = BASE64.encode(r#"{"kid":"simulator","alg":"RS256"}"#);
        let signed = format!("{header}.{}", BASE64.encode(claims.to_string()));
        let mut signature = vec![0; KEY.0.public_modulus_len()];
        KEY.0
            .sign(&RSA_PKCS1_SHA256, &rand::SystemRandom::new(), signed.as_bytes(), &mut signature)
            .expect("signing a JWT");
        format!("{signed}.{}", BASE64.encode(signature))
    }

    /// Posts a webhook to the registered URL, once, and returns the status. It fails if that URL is not
    /// on loopback, or if no answer comes within Wix's 1250 ms.
    pub async fn send_webhook(&self, id: &str, event_type: &str, data: &Value) -> Result<u16, Refusal> {
        let url = web_url(&self.app().webhook_url.unwrap_or_default(), "the registered webhook URL")?;
        let loopback = url.host().is_some_and(|host| match host {
            Host::Domain(name) => name == "localhost",
            Host::Ipv4(ip) => ip.is_loopback(),
            Host::Ipv6(ip) => ip.is_loopback(),
        });
        if !loopback {
            return Err("the simulator sends webhooks only to loopback addresses".into());
        }
        let failed = |error: reqwest::Error| match error.is_timeout() {
            true => Refusal::from("no answer within 1250 ms"),
            false => Refusal(error.to_string()),
        };
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none())
            .timeout(WEBHOOK_DEADLINE)
            .build()
            .map_err(failed)?;
        let request = client.post(url).header("content-type", "text/plain");
        let reply = request.body(self.webhook_jwt(id, event_type, data)).send().await.map_err(failed)?;
        Ok(reply.status().as_u16())
    }

    fn sign_dated(&self, mut claims: Value) -> String {
        let now = self.now_ms() / 1000;
        claims["iat"] = now.into();
        claims["exp"] = (now + JWT_LIFE_SECS).into();
        self.sign_jwt(&claims)
    }
}

pub(super) fn sha256_hex(bytes: &[u8]) -> String {
    digest::digest(&digest::SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
