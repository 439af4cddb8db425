//! The pages of `www.wix.com`, and a home page from which a person drives the simulator.
//!
//! No page sets a cookie. Every value that comes from outside passes `escape`. The home page is a fixed
//! file, whose scripts use the control API.

use super::html::{dialog, escape, page};
use super::message::{Reply, Request, redirect, reply};
use super::{dashboard, guard};
use crate::dev::sim::ids::random_id;
use crate::dev::sim::plans::{PlanAction, PlanEvent};
use crate::dev::sim::refusal::Refusal;
use crate::dev::sim::state::Sim;
use crate::dev::sim::tokens::Subject;

enum Page<'a> {
    Home,
    Icon,
    Market { site: &'a str, framed: bool },
    Consent,
    SubmitConsent,
    CloseWindow,
    Dashboard { app_id: &'a str, site: &'a str },
    Upgrade { app_id: &'a str },
    SubmitUpgrade { app_id: &'a str },
}

/// `None` if the request is not for a page.
pub(super) fn answer(sim: &Sim, request: &Request) -> Option<Reply> {
    let wanted = Page::of(request)?;
    if guard::is_cross_origin(request) && !(guard::is_navigation(request) && wanted.may_be_linked(request)) {
        return Some(refusal(403, "another site may not open this page; open it from the simulator's own"));
    }
    // The pages frame each other by one address. As `localhost` they would also be of the app's site, which Wix is not.
    if request.head.method == "GET" && request.header("host") == format!("localhost:{}", sim.port()) {
        return Some(redirect(302, &format!("{}{}", sim.url(), request.target())));
    }
    let reply = match wanted {
        Page::Home => Ok(page(200, "Your sites", include_str!("assets/home.html"))),
        Page::Icon => Ok(reply(204, "image/x-icon", "")),
        Page::Market { site, framed: false } => sim.market_install_url(site).map(|url| redirect(302, &url)),
        Page::Market { site, framed: true } => framed_market(sim, site),
        Page::Consent => consent_page(sim, request),
        Page::SubmitConsent => submit_consent(sim, request),
        Page::CloseWindow => close_window(sim, request),
        Page::Dashboard { app_id, site } => dashboard::answer(sim, request, app_id, site),
        Page::Upgrade { app_id } => upgrade_page(sim, request, app_id),
        Page::SubmitUpgrade { app_id } => submit_upgrade(sim, request, app_id),
    };
    Some(reply.unwrap_or_else(|why| refusal(400, &why.0)))
}

impl<'a> Page<'a> {
    fn of(request: &'a Request) -> Option<Self> {
        let segments: Vec<_> = request.path().split('/').skip(1).collect();
        Some(match (request.head.method.as_str(), segments.as_slice()) {
            ("GET", [""]) => Self::Home,
            ("GET", ["favicon.ico"]) => Self::Icon,
            ("GET", ["market", site]) => Self::Market { site, framed: false },
            ("GET", ["market", site, "framed"]) => Self::Market { site, framed: true },
            ("GET", ["installer", "install"] | ["app-installer"]) => Self::Consent,
            ("POST", ["installer", "install"] | ["app-installer"]) => Self::SubmitConsent,
            ("GET", ["installer", "close-window"]) => Self::CloseWindow,
            ("GET", ["my-account", "app", app_id, site]) => Self::Dashboard { app_id, site },
            ("GET", ["apps", "upgrade", app_id]) => Self::Upgrade { app_id },
            ("POST", ["apps", "upgrade", app_id]) => Self::SubmitUpgrade { app_id },
            _ => return None,
        })
    }

    /// Whether another origin may send the browser here, as the gateway does during an install. A query on
    /// the dashboard would let that origin choose a path of the app to be opened with a credential.
    fn may_be_linked(&self, request: &Request) -> bool {
        match self {
            Self::Home | Self::Consent | Self::CloseWindow | Self::Upgrade { .. } => true,
            Self::Dashboard { .. } => request.head.uri.query().is_none(),
            Self::Icon | Self::Market { .. } | Self::SubmitConsent | Self::SubmitUpgrade { .. } => false,
        }
    }
}

fn framed_market(sim: &Sim, id: &str) -> Result<Reply, Refusal> {
    let frame =
        format!("<iframe id=app title=Installer src='{}'></iframe>", escape(&sim.market_install_url(id)?));
    Ok(page(200, "App Market", &format!("<h1>App Market</h1><a href=/>Back to your sites</a>{frame}")))
}

fn consent_page(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    let install = sim.read_installer_url(&format!("{}{}", sim.url(), request.target()))?;
    let mut sites = sim.sites();
    sites.retain(|(id, _)| install.site.as_ref().is_none_or(|chosen| chosen == id));
    sites.sort_by_key(|(_, site)| site.installed);
    let option = |id: &str, name: &str| format!("<option value='{}'>{}</option>", escape(id), escape(name));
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
    Ok(dialog(200, "Add the app to your site", &form))
}

fn submit_consent(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    let url = format!("{}{}", sim.url(), request.target());
    if request.form("action").as_deref() != Some("approve") {
        return Ok(redirect(303, &sim.cancel(&url)?));
    }
    let id = match request.form("site") {
        Some(id) if id == "new" => random_id(),
        chosen => chosen.filter(|id| sim.site(id).is_some()).ok_or("no such site")?,
    };
    let callback = sim.consent(&url, &id)?;
    sim.announce_install(&id);
    Ok(redirect(303, &callback))
}

fn close_window(sim: &Sim, request: &Request) -> Result<Reply, Refusal> {
    sim.live_token(&request.query("access_token").unwrap_or_default())
        .filter(|facts| facts.ours && facts.subject == Subject::App && !facts.instance_id.is_empty())
        .ok_or("`access_token` is missing, expired or not this app's")?;
    let body = "<p>You can close this window.</p><a href=/ target=_top>Back to your sites</a>
                <script src=/_sim/installed.js></script>";
    Ok(dialog(200, "The app is installed", body))
}

/// Stands in for the app's pricing page. The simulator knows no price list, so it sells any plan id.
fn upgrade_page(sim: &Sim, request: &Request, app_id: &str) -> Result<Reply, Refusal> {
    let site = sim.installed_site(app_id, &request.query("appInstanceId").unwrap_or_default())?;
    let trial = match site.plan {
        None => "<button id=trial name=action value=trial>Start a free trial</button>",
        Some(_) => "",
    };
    let form = format!(
        "<p>{} has the {} plan.</p>
         <form method=post><label>Plan's id <input name=plan value=pro required></label><div class=row>
         <button class=primary id=buy name=action value=buy>Buy</button>{trial}</div></form>",
        escape(&site.name()),
        escape(site.plan.as_deref().unwrap_or("free")),
    );
    Ok(dialog(200, "Upgrade the app", &form))
}

fn submit_upgrade(sim: &Sim, request: &Request, app_id: &str) -> Result<Reply, Refusal> {
    let id = request.query("appInstanceId").unwrap_or_default();
    sim.installed_site(app_id, &id)?;
    let action = match request.form("action").as_deref() {
        Some("trial") => PlanAction::StartTrial,
        _ => PlanAction::Buy,
    };
    let change = action.with_plan(request.form("plan").as_deref())?;
    if let Some(PlanEvent { event_type, data }) = sim.change_plan(&id, change)? {
        sim.announce(&id, event_type, data);
    }
    Ok(dialog(200, "The site has its new plan", "<p>You can close this tab, and go back to the app.</p>"))
}

fn refusal(status: u16, reason: &str) -> Reply {
    dialog(status, "The simulator refused this", &format!("<p>{}</p>", escape(reason)))
}
