//! The page that frames one of the app's, as Wix's dashboard does. Its scripts answer `@wix/dashboard`.

use serde_json::json;
use url::Url;

use super::html::{escape, page};
use super::message::{Reply, Request, redirect};
use crate::dev::sim::credentials::Role;
use crate::dev::sim::refusal::Refusal;
use crate::dev::sim::site::Site;
use crate::dev::sim::state::Sim;

/// Each role's name, and the `subject` of the tokens that the page gets in that role.
const ROLES: [(&str, Role, &str); 4] = [
    ("owner", Role::Owner, "USER"),
    ("admin", Role::Admin, "ADMIN"),
    ("member", Role::Member, "MEMBER"),
    ("visitor", Role::Visitor, "VISITOR"),
];

/// With `frame=no` this redirects to the app's page, as Wix opens an external one.
pub(super) fn answer(sim: &Sim, request: &Request, app_id: &str, id: &str) -> Result<Reply, Refusal> {
    let site = sim.installed_site(app_id, id)?;
    let wanted = request.query("role").unwrap_or_else(|| "owner".to_owned());
    let (_, role, subject) = ROLES.into_iter().find(|(name, ..)| *name == wanted).ok_or("no such `role`")?;
    let path = request.query("path").filter(|path| !path.is_empty());
    let mut url = sim.page_url(id, role, path.as_deref())?;
    if request.query("frame").as_deref() == Some("no") {
        return Ok(redirect(302, url.as_str()));
    }
    add_frame_parameters(sim, &site, &mut url);
    let roles = ROLES.map(|(name, ..)| {
        format!("<option{}>{name}</option>", if name == wanted { " selected" } else { "" })
    });
    let body = format!(
        include_str!("assets/dashboard.html"),
        name = escape(&site.name()),
        path = escape(path.as_deref().unwrap_or(url.path())),
        roles = roles.concat(),
        url = escape(url.as_str()),
        site = escape(id),
        subject = subject,
    );
    Ok(page(200, "Dashboard", &body))
}

/// Wix documents the first five. `@wix/dashboard` reads the others, and accepts no `origin` but Wix's.
fn add_frame_parameters(sim: &Sim, site: &Site, url: &mut Url) {
    let site_info = json!({"wixEditorAvailable": true, "wixEditorActive": true, "siteUrl": site.url(), "published": true});
    url.query_pairs_mut()
        .append_pair("cacheKiller", &sim.now_ms().to_string())
        .append_pair("viewMode", "dashboard")
        .append_pair("isPublish", "true")
        .append_pair("containerProtocol", "https")
        .append_pair("siteUrl", &site.url())
        .append_pair("origin", "https://manage.wix.com")
        .append_pair("siteInfo", &site_info.to_string())
        .append_pair("essentials", &json!({"language": "en", "locale": "en-US"}).to_string())
        .append_pair("pageLayout", &json!({"type": "desktop"}).to_string());
}
