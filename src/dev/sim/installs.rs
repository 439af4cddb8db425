//! Sites, and the state of the app on each. Nothing here sends a webhook.
//!
//! A method that changes a site takes any id: one that is not yet known becomes a site.

use super::ids::{random_id, uuid_from};
use super::refusal::Refusal;
use super::site::Site;
use super::state::Sim;

impl Sim {
    /// Makes a site without the app, and returns the instance id that it has under every install.
    pub fn new_site(&self) -> String {
        let id = random_id();
        self.change_site(&id, |_| ());
        id
    }

    /// Installs the app as if long ago, with setup finished, and returns the refresh token.
    pub fn install(&self, id: &str) -> String {
        let serial = self.next_serial();
        self.change_site(id, |site| {
            (site.installed, site.finished, site.refresh) = (true, true, Some(serial))
        });
        self.refresh_token(id, serial)
    }

    /// Installs the app so that only client credentials work. Setup is not finished.
    pub fn install_without_refresh_token(&self, id: &str) {
        self.change_site(id, |site| (site.installed, site.finished, site.refresh) = (true, false, None));
    }

    /// Copies a site and returns the copy's instance id. The copy has the app, but no refresh token.
    pub fn clone_site(&self, id: &str) -> String {
        let copy = random_id();
        self.change_site(&copy, |site| (site.installed, site.cloned_from) = (true, Some(id.to_owned())));
        copy
    }

    /// Removes the app. Its codes and tokens stop working, and a reinstall does not revive them.
    pub fn uninstall(&self, id: &str) {
        self.change_site(id, |site| {
            (site.installed, site.finished, site.refresh) = (false, false, None);
            site.generation += 1;
        });
        self.0.state.lock().codes.retain(|_, code| code.instance_id != id);
    }

    /// Removes the app, and then the site itself.
    pub fn delete_site(&self, id: &str) {
        self.uninstall(id);
        let mut state = self.0.state.lock();
        state.sites.remove(id);
        self.save_sites(&mut state);
    }

    /// Ends the refresh token. The app stays installed, so client credentials still work.
    pub fn revoke_refresh_token(&self, id: &str) {
        self.change_site(id, |site| site.refresh = None);
    }

    /// Ends every access token issued so far, before its time.
    pub fn revoke_access_tokens(&self, id: &str) {
        self.change_site(id, |site| site.generation += 1);
    }

    /// Sets the name that Wix gives as `siteDisplayName`.
    pub fn set_site_name(&self, id: &str, name: &str) {
        self.change_site(id, |site| site.display_name = Some(name.to_owned()));
    }

    /// The id of the site itself, which is not its instance id.
    pub fn site_id(&self, id: &str) -> String {
        self.derived_id("site", id)
    }

    /// Whether there is no site yet.
    pub fn has_no_sites(&self) -> bool {
        self.0.state.lock().sites.is_empty()
    }

    /// Whether the site has the app.
    pub fn is_installed(&self, id: &str) -> bool {
        self.site(id).is_some_and(|site| site.installed)
    }

    /// Whether the app has reported `APP_FINISHED_CONFIGURATION` for this install.
    pub fn is_finished(&self, id: &str) -> bool {
        self.site(id).is_some_and(|site| site.finished)
    }

    /// Waits, without a time limit, for [`is_finished`](Self::is_finished).
    pub async fn wait_finished(&self, id: &str) {
        self.wait_until(|| self.is_finished(id)).await;
    }

    /// The instance id and refresh token of the `n`th ready-made installation. All of them exist from
    /// the start, and take no memory until changed, because each id proves itself by an HMAC.
    pub fn bulk_site(&self, n: u32) -> (String, String) {
        let id = self.bulk_id(n);
        let refresh_token = self.refresh_token(&id, 0);
        (id, refresh_token)
    }

    /// The instance id alone of [`bulk_site`](Self::bulk_site).
    pub fn bulk_id(&self, n: u32) -> String {
        let mut bytes = self.derived_bytes("bulk", &n.to_be_bytes());
        bytes[12..].copy_from_slice(&n.to_be_bytes());
        uuid_from(bytes)
    }

    pub(super) fn site(&self, id: &str) -> Option<Site> {
        let mut stored = self.0.state.lock().sites.get(id).cloned();
        if let Some(site) = &mut stored {
            site.end_lapsed_plan(self.now_ms());
        }
        stored.or_else(|| self.untouched_bulk_site(id))
    }

    /// The site that one of Wix's URLs names, along with the app.
    pub(super) fn installed_site(&self, app_id: &str, id: &str) -> Result<Site, Refusal> {
        let site = self.site(id).filter(|site| site.installed && app_id == self.app_id());
        Ok(site.ok_or("that app is not installed on that site")?)
    }

    /// The stored sites, oldest first.
    pub(super) fn sites(&self) -> Vec<(String, Site)> {
        let mut sites: Vec<_> = self.0.state.lock().sites.clone().into_iter().collect();
        sites.sort_by_key(|(_, site)| site.number);
        sites.iter_mut().for_each(|(_, site)| site.end_lapsed_plan(self.now_ms()));
        sites
    }

    pub(super) fn change_site<T>(&self, id: &str, change: impl FnOnce(&mut Site) -> T) -> T {
        let mut state = self.0.state.lock();
        if !state.sites.contains_key(id) {
            state.last_site_number += 1;
        }
        let number = state.last_site_number;
        let fresh = || Site { number, ..self.untouched_bulk_site(id).unwrap_or_default() };
        let site = state.sites.entry(id.to_owned()).or_insert_with(fresh);
        site.end_lapsed_plan(self.now_ms());
        let result = change(site);
        self.save_sites(&mut state);
        self.0.changed.notify_waiters();
        result
    }

    fn untouched_bulk_site(&self, id: &str) -> Option<Site> {
        let n = u32::from_str_radix(id.get(28..)?, 16).ok()?;
        (self.bulk_id(n) == id).then(|| Site {
            installed: true,
            finished: true,
            refresh: Some(0),
            ..Site::default()
        })
    }
}
