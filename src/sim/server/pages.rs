//! The pages of `www.wix.com`, and a home page from which a person drives the simulator.
//!
//! No page sets a cookie or forbids framing. Every value that comes from outside passes `escape`.

use serde_json::{Value, json};

use super::message::{Reply, Request, redirect, reply};
use crate::sim::credentials::Role;
use crate::sim::ids::random_id;
use crate::sim::refusal::{Refusal, web_url};
use crate::sim::settings::Flow;
use crate::sim::state::{Sim, Site};
use crate::sim::tokens::Subject;

const ROLES: [(&str, Role); 4] =
    [("owner", Role::Owner), ("admin", Role::Admin), ("member", Role::Member), ("visitor", Role::Visitor)];

/// Tells the page that opened or framed the installer, then closes the pop-up if this is one.
const CLOSE_SCRIPT: &str = "<script>
(window.opener || window.parent).postMessage('wix-sim:installed', location.origin);
if (window.parent === window) window.close();
</script>";

/// Opens pop-up links, and shows the home page afresh when an installer reports its end.
const HOME_SCRIPT: &str = "<script>
for (const link of document.querySelectorAll('a[target=installer]')) link.onclick = event => {
  event.preventDefault();
  window.open(link.href, 'installer', 'popup,width=640,height=680');
};
addEventListener('message', event => {
  if (event.origin === location.origin && event.data === 'wix-sim:installed') location.assign('/');
});
</script>";

/// `None` if the request is not for a page.
pub(super) async fn answer(sim: &Sim, request: &Request) -> Option<Reply> {
    let segments: Vec<_> = request.path().split('/').skip(1).collect();
    let page = match (request.head.method.as_str(), segments.as_slice()) {
        ("GET", [""]) => Ok(home(sim)),
        ("GET", ["favicon.ico"]) => Ok(reply(204, "image/x-icon", "")),
        ("POST", ["actions"]) => act(sim, request).await,
        ("GET", ["market", id]) => sim.market_install_url(id).map(|url| redirect(302, &url)),
        ("GET", ["market", id, "framed"]) => framed_market(sim, id),
        ("GET", ["installer", "install"] | ["app-installer"]) => consent_page(sim, request),
        ("POST", ["installer", "install"] | ["app-installer"]) => submit_consent(sim, request),
        ("GET", ["installer", "close-window"]) => close_window(sim, request),
        ("GET", ["my-account", "app", app_id, id]) => dashboard(sim, request, app_id, id),
        _ => return None,
    };
    Some(page.unwrap_or_else(|why| dialog(400, "Wix refused this", &format!("<p>{}</p>", escape(&why.0)))))
}

fn home(sim: &Sim) -> Reply {
    let outage = match sim.0.state.lock().traffic.outage {
        true => {
            button("outage-off", "End the outage") + "<span class='badge warn'>Every API call gets 503</span>"
        }
        false => button("outage-on", "Start an outage"),
    };
    let own_site = web_url(&sim.app().app_url, "").map_or_else(
        |_| "<span class='badge warn'>The app has registered no App URL</span>".to_owned(),
        |url| {
            format!(
                "<a class=button target=installer href='{}'>Install from the app's own site</a>",
                escape(url.as_str())
            )
        },
    );
    let new_site = button("new-site", "New site");
    let cards: String = sim.sites().iter().map(|(id, site)| site_card(sim, id, site)).collect();
    let body = format!(
        "<h1>Your sites</h1><code>App {}</code>
         <form class=row method=post action=/actions>{new_site}{own_site}{outage}</form>{cards}{HOME_SCRIPT}",
        escape(sim.app_id()),
    );
    page(200, "Your sites", &body)
}

fn site_card(sim: &Sim, id: &str, site: &Site) -> String {
    let (tone, status) = match (site.installed, site.finished) {
        (false, _) => ("", "Not installed"),
        (true, false) => ("warn", "Setup incomplete"),
        (true, true) => ("good", "Installed"),
    };
    let (dashboard, actions) = if site.installed {
        let actions =
            [("webhook", "Send a webhook"), ("clone", "Clone the site"), ("uninstall", "Uninstall")];
        (role_links(sim, id, None), actions.map(|(action, label)| button(action, label)).concat())
    } else if sim.app().flow == Flow::OAuth {
        (String::new(), button("install", "Install from the App Market"))
    } else {
        let links = format!(
            "<a class='button primary' target=installer href='/market/{0}'>Install from the App Market</a>
             <a class=button href='/market/{0}/framed'>Install in an iframe</a>",
            escape(id),
        );
        (String::new(), links)
    };
    let webhook =
        site.last_webhook.as_ref().map(|last| format!("<small>Last webhook: {}</small>", escape(last)));
    format!(
        "<section data-instance='{id}'>
         <div class=row><h2>{name}</h2><span class='badge {tone}'>{status}</span><code>{id}</code></div>{dashboard}
         <form class=row method=post action=/actions><input type=hidden name=site value='{id}'>{actions}{webhook}</form>
         </section>",
        id = escape(id),
        name = site.name(),
        webhook = webhook.unwrap_or_default(),
    )
}

async fn act(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    let site = chosen_site(sim, request);
    match request.form("action").unwrap_or_default().as_str() {
        "new-site" => drop(sim.new_site()),
        "outage-on" => sim.set_outage(true),
        "outage-off" => sim.set_outage(false),
        "install" => {
            let id = site?;
            sim.install_without_refresh_token(&id);
            announce(sim, &id, "AppInstalled", json!({"appId": sim.app_id()})).await;
        }
        "uninstall" => {
            let id = site?;
            sim.uninstall(&id);
            announce(sim, &id, "AppRemoved", json!({"appId": sim.app_id()})).await;
        }
        "clone" => {
            let id = site?;
            let data = json!({"appId": sim.app_id(), "originInstanceId": id});
            announce(sim, &sim.clone_site(&id), "AppInstalled", data).await;
        }
        "webhook" => {
            let contact = random_id();
            let data = json!({
                "id": random_id(),
                "entityFqdn": "wix.contacts.v4.contact",
                "slug": "created",
                "entityId": contact,
                "createdEvent": {"entity": {"id": contact}},
            });
            announce(sim, &site?, "wix.contacts.v4.contact_created", data).await;
        }
        _ => return Err("no such action".into()),
    }
    Ok(redirect(303, "/"))
}

/// Sends a webhook, and keeps the outcome for the site's card.
async fn announce(sim: &Sim, id: &str, event_type: &str, data: Value) {
    let outcome = match sim.send_webhook(id, event_type, &data).await {
        Ok(status) => format!("{event_type}, answered {status}"),
        Err(why) => format!("{event_type}, not delivered: {why}"),
    };
    sim.change_site(id, |site| site.last_webhook = Some(outcome));
}

fn framed_market(sim: &Sim, id: &str) -> Result<Reply, Refusal> {
    let frame = iframe("Installer", &sim.market_install_url(id)?);
    Ok(page(
        200,
        "App Market",
        &format!("<h1>App Market</h1><a href=/>Back to your sites</a>{frame}{HOME_SCRIPT}"),
    ))
}

fn consent_page(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    let install = sim.read_installer_url(&format!("{}{}", sim.url(), request.target()))?;
    let mut sites = sim.sites();
    sites.retain(|(id, _)| install.site.as_ref().is_none_or(|chosen| chosen == id));
    sites.sort_by_key(|(_, site)| site.installed);
    let option = |id: &str, name: &str| format!("<option value='{}'>{name}</option>", escape(id));
    let mut options: String = sites.iter().map(|(id, site)| option(id, &site.name())).collect();
    match &install.site {
        None => options += &option("new", "A new site"),
        Some(id) if sites.is_empty() => options += &option(id, "Your site"),
        Some(_) => {}
    }
    // Without an `action`, the form posts to this same URL, query included.
    let form = format!(
        "<p>The app will be able to read your site's details and call Wix's APIs for it.</p>
         <form method=post><label>Add it to <select name=site>{options}</select></label><div class=row>
         <button class=primary id=approve name=action value=approve>Agree and add</button>
         <button id=cancel name=action value=cancel>Cancel</button></div></form>"
    );
    Ok(dialog(200, "Add Demo app to your site", &form))
}

fn submit_consent(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    let url = format!("{}{}", sim.url(), request.target());
    if request.form("action").as_deref() != Some("approve") {
        return Ok(redirect(303, &sim.cancel(&url)?));
    }
    let id =
        if request.form("site").as_deref() == Some("new") { random_id() } else { chosen_site(sim, request)? };
    let callback = sim.consent(&url, &id)?;
    // As at Wix, the webhook races the browser's callback.
    let sim = sim.clone();
    tokio::spawn(async move { announce(&sim, &id, "AppInstalled", json!({"appId": sim.app_id()})).await });
    Ok(redirect(303, &callback))
}

fn close_window(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    sim.live_token(&request.query("access_token").unwrap_or_default())
        .filter(|facts| facts.ours && facts.subject == Subject::App && !facts.instance_id.is_empty())
        .ok_or("`access_token` is missing, expired or not this app's")?;
    let body = format!(
        "<p>You can close this window.</p><a href=/ target=_top>Back to your sites</a>{CLOSE_SCRIPT}"
    );
    Ok(dialog(200, "The app is installed", &body))
}

fn dashboard(sim: &Sim, request: &Request, app_id: &str, id: &str) -> Result<Reply, Refusal> {
    let site = sim.site(id).filter(|site| site.installed && app_id == sim.app_id());
    let site = site.ok_or("that app is not installed on that site")?;
    let wanted = request.query("role").unwrap_or_else(|| "owner".to_owned());
    let (_, role) = ROLES.into_iter().find(|(name, _)| *name == wanted).ok_or("no such `role`")?;
    let mut url = web_url(&sim.app().dashboard_url, "the registered dashboard URL")?;
    url.query_pairs_mut()
        .append_pair("instance", &sim.signed_instance(id, role))
        .append_pair("locale", "en")
        .append_pair("origin", sim.url());
    let body = format!(
        "<h1>{}</h1><a href=/>Back to your sites</a>{}{}",
        site.name(),
        role_links(sim, id, Some(role)),
        iframe("Demo app", url.as_str()),
    );
    Ok(page(200, "Dashboard", &body))
}

fn chosen_site(sim: &Sim, request: &Request) -> Result<String, Refusal> {
    request.form("site").filter(|id| sim.site(id).is_some()).ok_or_else(|| "no such site".into())
}

fn role_links(sim: &Sim, id: &str, current: Option<Role>) -> String {
    let path = escape(&format!("/my-account/app/{}/{id}", sim.app_id()));
    let links = ROLES.map(|(name, role)| {
        let tone = if current == Some(role) { "primary" } else { "" };
        format!("<a class='button {tone}' href='{path}?role={name}'>{name}</a>")
    });
    format!("<div class=row>Open the dashboard as {}</div>", links.concat())
}

fn button(action: &str, label: &str) -> String {
    format!("<button name=action value={action}>{label}</button>")
}

fn iframe(title: &str, url: &str) -> String {
    format!("<iframe id=app title='{title}' src='{}'></iframe>", escape(url))
}

fn dialog(status: u16, title: &str, body: &str) -> Reply {
    page(status, title, &format!("<section class=dialog><h1>{title}</h1>{body}</section>"))
}

fn page(status: u16, title: &str, body: &str) -> Reply {
    let html = format!(
        "<!doctype html><html lang=en><meta charset=utf-8>
         <meta name=viewport content='width=device-width, initial-scale=1'>
         <title>{title} · Simulated Wix</title><style>{}</style>
         <header><b>Simulated Wix</b>A local stand-in, not affiliated with Wix</header><main>{body}</main></html>",
        include_str!("pages.css"),
    );
    reply(status, "text/html; charset=utf-8", html)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
