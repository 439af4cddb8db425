//! What Wix signs and sends to an app: signed instances, webhooks and service-plugin calls.

use aws_lc_rs::{digest, hmac};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::ids::random_id;
use super::refusal::{Refusal, web_url};
use super::state::Sim;
use super::time::iso_date;

const INSTANCE_LIFE_MS: u64 = 4 * 3600 * 1000;
const JWT_LIFE_SECS: u64 = 300;
/// The `appExtensionType` of a plugin call that is given none.
pub(super) const DEFAULT_PLUGIN_TYPE: &str = "ECOM_SHIPPING_RATES";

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
    pub fn public_key_pem(&self) -> &str {
        &self.0.keys.jwt_key().public_pem
    }

    /// An `?instance=` value, signed now. The site need not exist.
    pub fn signed_instance(&self, id: &str, role: Role) -> String {
        self.sign_instance(&self.instance_claims(id, role), self.app_secret())
    }

    /// The URL at which Wix would open one of the app's paths, or else its dashboard page, for this person.
    pub(super) fn page_url(&self, id: &str, role: Role, path: Option<&str>) -> Result<Url, Refusal> {
        let mut url = match path {
            Some(path) => self.app_url_of(path)?,
            None => web_url(&self.app().dashboard_url, "the registered dashboard URL")?,
        };
        url.query_pairs_mut()
            .append_pair("instance", &self.signed_instance(id, role))
            .append_pair("locale", "en");
        Ok(url)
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
        self.plugin_jwt_of_type(id, DEFAULT_PLUGIN_TYPE, request)
    }

    pub(super) fn plugin_jwt_of_type(&self, id: &str, extension_type: &str, request: &Value) -> String {
        let metadata =
            json!({"instanceId": id, "requestId": random_id(), "appExtensionType": extension_type});
        let data = json!({"request": request, "metadata": metadata});
        self.sign_dated(json!({"data": data, "iss": "wix.com", "aud": self.app_id()}))
    }

    /// The whole value of a payment plugin's `Digest` header, `JWT=` included.
    pub fn payment_digest(&self, body: &[u8]) -> String {
        format!("JWT={}", self.sign_dated(json!({"data": {"SHA256": sha256_hex(body)}})))
    }

    /// Signs exactly these claims with RS256.
    pub fn sign_jwt(&self, claims: &Value) -> String {
        let header = BASE64.encode(r#"{"kid":"simulator","alg":"RS256"}"#);
        let signed = format!("{header}.{}", BASE64.encode(claims.to_string()));
        format!("{signed}.{}", BASE64.encode(self.0.keys.jwt_key().sign(signed.as_bytes())))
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
