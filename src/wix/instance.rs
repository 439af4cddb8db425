//! The signed instance: `<signature>.<data>`, which Wix adds to the URLs of an app's pages.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_PAD_INDIFFERENT;
use serde_json::Value;

use super::lenient;
use crate::config::{App, Role};
use crate::types::clock::Time;
use crate::types::id::InstanceId;

/// What a correctly signed instance says. Its dates are not yet judged.
#[derive(Debug)]
pub(crate) struct Instance {
    pub id: InstanceId,
    pub role: Role,
    pub user_id: Option<String>,
    pub plan: Option<String>,
    pub signed_at: Option<Time>,
    pub expires_at: Option<Time>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Invalid {
    #[error("The signed instance's signature does not match the app secret.")]
    Signature,
    #[error("The signed instance is for another app.")]
    OtherApp,
    #[error("The signed instance has no valid instanceId, or no valid date.")]
    Fields,
}

pub(crate) struct Verifier {
    app_id: String,
    keys: Vec<hmac::Key>,
}

impl Verifier {
    pub(crate) fn new(app: &App) -> Self {
        let keys = app.secrets().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes()));
        Self { app_id: app.id.clone(), keys: keys.collect() }
    }

    /// `None` if the value does not have the shape of a signed instance, and so is the app's own.
    pub(crate) fn verify(&self, value: &str) -> Option<Result<Instance, Invalid>> {
        let (signature, data) = value.split_once('.').filter(|(_, data)| !data.contains('.'))?;
        let signature = decode(signature).unwrap_or_default();
        let fields = || decode(data).and_then(|json| serde_json::from_slice::<Value>(&json).ok());
        if self.keys.iter().any(|key| hmac::verify(key, data.as_bytes(), &signature).is_ok()) {
            return Some(self.read(&fields().unwrap_or_default()));
        }
        let shaped = match fields() {
            Some(fields) => !fields["instanceId"].is_null(),
            // Damaged, but it starts as JSON does and has a signature of the right size.
            None => signature.len() == 32 && data.starts_with("ey"),
        };
        shaped.then_some(Err(Invalid::Signature))
    }

    fn read(&self, fields: &Value) -> Result<Instance, Invalid> {
        let text = |name: &str| lenient::text(&fields[name]);
        let date = |name: &str| text(name).map(|date| Time::parse(date).ok_or(Invalid::Fields)).transpose();
        if text("appDefId").is_some_and(|app| !app.eq_ignore_ascii_case(&self.app_id)) {
            return Err(Invalid::OtherApp);
        }
        // Site visitors get validly signed instances too.
        let role = match (text("aid"), text("uid"), text("permissions")) {
            (Some(_), _, _) | (_, None, _) => Role::Visitor,
            (None, user, Some("OWNER")) if user == text("siteOwnerId") => Role::Owner,
            (None, _, Some("OWNER")) => Role::Admin,
            (None, _, _) => Role::Member,
        };
        Ok(Instance {
            id: text("instanceId").and_then(|id| id.parse().ok()).ok_or(Invalid::Fields)?,
            role,
            user_id: text("uid").map(str::to_owned),
            plan: text("vendorProductId").map(str::to_owned),
            signed_at: date("signDate")?,
            expires_at: date("expirationDate")?,
        })
    }
}

/// The fields of a value that has the shape of a signed instance, for showing to a person.
pub(crate) fn unverified_fields(value: &str) -> Option<Value> {
    let (_, data) = value.split_once('.')?;
    serde_json::from_slice::<Value>(&decode(data)?).ok().filter(Value::is_object)
}

/// Either alphabet, padded or not.
fn decode(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_PAD_INDIFFERENT.decode(part.replace('+', "-").replace('/', "_")).ok()
}
