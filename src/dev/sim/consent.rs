//! The browser's half of both install flows: what the installers accept, and where they send it next.

use std::collections::HashMap;
use std::time::Duration;

use url::Url;

use super::credentials::Role;
use super::refusal::{Refusal, web_url};
use super::settings::Flow;
use super::signing::LEGACY_PREFIX;
use super::state::{Code, Sim};

const CODE_LIFE: Duration = Duration::from_secs(600);

/// An installer URL that passed every check.
pub(super) struct InstallRequest {
    flow: Flow,
    callback: Url,
    state: Option<String>,
    /// The site that an App Market `token` names.
    pub site: Option<String>,
}

impl Sim {
    /// The App URL with a `token`, as the App Market opens it under the legacy flow.
    pub fn market_install_url(&self, id: &str) -> Result<String, Refusal> {
        let app = self.app();
        if app.flow == Flow::OAuth {
            return Err("under the oauth flow an App Market install opens no URL of the app".into());
        }
        let mut url = web_url(&app.app_url, "the registered App URL")?;
        url.query_pairs_mut().append_pair("token", &self.record_secret(self.sign("market", "", &id)));
        Ok(url.into())
    }

    /// Approves the consent page at `installer_url` as the site's owner, which installs the app with
    /// setup unfinished. Returns the callback URL that the browser would go to. Sends no webhook.
    pub fn consent(&self, installer_url: &str, id: &str) -> Result<String, Refusal> {
        let InstallRequest { flow, mut callback, state, site } = self.read_installer_url(installer_url)?;
        if site.is_some_and(|site| site != id) {
            return Err("`token` was issued for another site".into());
        }
        self.change_site(id, |site| (site.installed, site.finished) = (true, false));
        let mut query = callback.query_pairs_mut();
        match flow {
            Flow::Legacy => query
                .append_pair("code", &self.new_code(id))
                .extend_pairs(state.map(|state| ("state", state)))
                .append_pair("instanceId", id),
            Flow::OAuth => query
                .append_pair("appId", self.app_id())
                .append_pair("tenantId", &self.derived_id("site", id))
                .append_pair("instanceId", id)
                .append_pair("signedInstance", &self.signed_instance(id, Role::Owner)),
        };
        drop(query);
        Ok(callback.into())
    }

    /// Cancels the consent page. Wix does not document the result; here the callback URL has neither
    /// `code` nor `instanceId`.
    pub fn cancel(&self, installer_url: &str) -> Result<String, Refusal> {
        let InstallRequest { flow, mut callback, state, .. } = self.read_installer_url(installer_url)?;
        callback.query_pairs_mut().extend_pairs(match flow {
            Flow::Legacy => state.map(|state| ("state", state)),
            Flow::OAuth => Some(("appId", self.app_id().to_owned())),
        });
        Ok(callback.into())
    }

    pub(super) fn read_installer_url(&self, installer_url: &str) -> Result<InstallRequest, Refusal> {
        let url = web_url(installer_url, "the installer URL")?;
        let query: HashMap<_, _> = url.query_pairs().into_owned().collect();
        let param = |name| query.get(name).map(String::as_str);
        let app = self.app();
        let path = match app.flow {
            Flow::Legacy => "/installer/install",
            Flow::OAuth => "/app-installer",
        };
        if url.path() != path {
            return Err(Refusal(format!("this app's installer is {path}, not {}", url.path())));
        }
        if param("appId") != Some(self.app_id()) {
            return Err("`appId` is missing or names no app".into());
        }
        if app.flow == Flow::OAuth {
            if self.0.options.share_url_id.as_deref().is_some_and(|id| param("shareUrlId") != Some(id)) {
                return Err("the app is unlisted, and `shareUrlId` is missing or wrong".into());
            }
            let callback =
                web_url(param("postInstallationUrl").unwrap_or_default(), "`postInstallationUrl`")?;
            return Ok(InstallRequest { flow: app.flow, callback, state: None, site: None });
        }
        if param("redirectUrl") != Some(&app.redirect_url) {
            return Err(Refusal(format!("`redirectUrl` must be exactly {:?}", app.redirect_url)));
        }
        let site =
            param("token").map(|token| self.read_signed("market", token).ok_or("`token` is not from Wix"));
        Ok(InstallRequest {
            flow: app.flow,
            callback: web_url(&app.redirect_url, "the registered redirect URL")?,
            state: param("state").map(str::to_owned),
            site: site.transpose()?,
        })
    }

    fn new_code(&self, id: &str) -> String {
        let code = self.record_secret(self.sign("code", LEGACY_PREFIX, &(id, self.next_serial())));
        let now = self.now();
        let mut state = self.0.state.lock();
        state.codes.retain(|_, code| now < code.expires_at);
        state.codes.insert(code.clone(), Code { instance_id: id.to_owned(), expires_at: now + CODE_LIFE });
        code
    }
}
