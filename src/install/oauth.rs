//! The callback of the current flow. It has no code, so it proves only what its `signedInstance` does.

use super::{Reply, Visit};
use crate::access::{PASS_LIFE, Pass};
use crate::config::{Flow, Role, Then};
use crate::events::{self, setup};
use crate::store::Source;
use crate::types::clock::SKEW;
use crate::types::id::InstanceId;
use crate::web::query;
use crate::web::reply::{Code, Refusal};
use crate::wix::instance::Verifier;

impl Visit<'_> {
    pub(super) async fn oauth_callback(&self, claimed: &str, app_state: &str) -> Reply {
        let id: InstanceId =
            claimed.parse().map_err(|_| mismatch("The callback's instanceId is not a GUID."))?;
        // Wix does not document `signedInstance`. Without one nothing is recorded, and Wix's own
        // dashboard decides what this browser may see.
        let Some(signed) = query::first(self.query(), "signedInstance") else { return self.to_dashboard(id) };
        let verified = Verifier::new(&self.config.app).verify(&signed);
        let instance = verified
            .and_then(Result::ok)
            .ok_or_else(|| mismatch("The callback's signedInstance is not valid for this app."))?;
        if instance.id != id {
            return Err(mismatch(
                "The callback's signedInstance and instanceId name different installations.",
            ));
        }
        let now = self.services.clock.now();
        let recent =
            instance.signed_at.is_some_and(|signed| (signed - SKEW..signed + PASS_LIFE).contains(&now));
        if !recent || instance.expires_at.is_some_and(|expiry| expiry <= now) {
            return self.to_dashboard(id);
        }

        let page = if let Then::Page(page) = &self.config.install.then { Some(page) } else { None };
        let finish = self.config.install.auto_finish && page.is_none();
        if instance.role < Role::Admin {
            // Any visitor of the site has one of these. It does no more here than on a request.
            if self.services.tokens.get(id).await.is_ok() && finish {
                setup::plan(self.services, id).await?;
            }
            return self.to_dashboard(id);
        }
        events::installed(self.services, id, Source::Callback, finish).await?;
        tracing::info!(instance_id = %id, "the app was installed");
        match page {
            Some(page) => self.to_page(page, Pass { instance: id, flow: Flow::Oauth }, app_state),
            None => self.to_dashboard(id),
        }
    }
}

fn mismatch(message: &'static str) -> Refusal {
    Refusal::new(Code::InstallMismatch, message)
}
