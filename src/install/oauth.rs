//! The callback of the `"oauth"` flow. It has no code, so it proves only what its `signedInstance` does.

use std::sync::Arc;

use super::first_use::FirstUse;
use crate::access::{Caller, Credentials, PASS_LIFE};
use crate::config::Role;
use crate::events::{self, setup};
use crate::services::Services;
use crate::store::Source;
use crate::types::id::InstanceId;
use crate::web::reply::{Code, Refusal};

/// Records the install, and returns the admin who made it. `None` if the callback does not prove
/// that there was one just now; Wix's own dashboard then decides what this browser may see.
pub(super) async fn record(
    services: &Services,
    credentials: &Credentials,
    id: InstanceId,
    signed_instance: &str,
) -> Result<Option<(Arc<Caller>, FirstUse)>, Refusal> {
    let mismatch = |message: &'static str| Err(Refusal::new(Code::InstallMismatch, message));
    let now = services.clock.now();
    let (caller, signed_at) = match credentials.signed_instance(signed_instance, now) {
        Some(Ok(verified)) => verified,
        Some(Err(refusal)) if refusal.code == Code::ExpiredCredential => return Ok(None),
        _ => return mismatch("The callback's signedInstance is not valid for this app."),
    };
    if caller.instance() != Some(id) {
        return mismatch("The callback's signedInstance and instanceId name different installations.");
    }
    let good_until = signed_at + PASS_LIFE;
    if good_until <= now {
        return Ok(None);
    }
    let settings = &services.config().install;
    let finish = settings.auto_finish() && settings.sign_up_page().is_none();
    if caller.role() < Role::Admin {
        // Any visitor of the site has a signed instance, so it must not change a record's state.
        if services.tokens.get(id).await.is_ok() && finish {
            setup::schedule_report(services, id).await?;
        }
        return Ok(None);
    }
    // Anyone can get a new `state`, so it is the signed instance whose first use counts.
    let first_use = FirstUse::of(services, "oauth callback", id, good_until).await?;
    if !first_use.is_recent(now) {
        return Ok(None);
    }
    events::installed(services, id, Source::Callback, finish).await?;
    tracing::info!(instance_id = %id, "the app was installed");
    Ok(Some((caller, first_use)))
}
