//! The pages of Wix's site that the gateway sends a browser to.

use crate::config::Config;
use crate::types::id::InstanceId;
use crate::types::secret::AccessToken;
use crate::web::query::{append, encode};

/// The legacy flow's consent page. `token` is the App Market's, if the install began there.
pub(crate) fn installer(config: &Config, token: Option<&str>, state: &str) -> String {
    let redirect = config.public(&config.install.callback_path);
    append(
        site(config, "/installer/install"),
        &[
            ("token", token),
            ("appId", Some(&config.app.id)),
            ("redirectUrl", Some(&redirect)),
            ("state", Some(state)),
        ],
    )
}

/// The current flow's consent page. It has no `state`, but keeps the callback's own query.
pub(crate) fn app_installer(config: &Config, state: &str) -> String {
    let callback = append(config.public(&config.install.callback_path), &[("state", Some(state))]);
    append(
        site(config, "/app-installer"),
        &[
            ("appId", Some(&config.app.id)),
            ("shareUrlId", config.install.share_url_id.as_deref()),
            ("postInstallationUrl", Some(&callback)),
        ],
    )
}

pub(crate) fn close_window(config: &Config, token: &AccessToken) -> String {
    append(site(config, "/installer/close-window"), &[("access_token", Some(token.expose()))])
}

pub(crate) fn dashboard(config: &Config, id: InstanceId) -> String {
    site(config, &format!("/my-account/app/{}/{id}", encode(&config.app.id)))
}

/// The app's pricing page, where the owner buys a plan.
pub(crate) fn upgrade(config: &Config, id: InstanceId) -> String {
    site(config, &format!("/apps/upgrade/{}?appInstanceId={id}", encode(&config.app.id)))
}

fn site(config: &Config, path: &str) -> String {
    format!("{}{path}", config.wix.site_url.base)
}
