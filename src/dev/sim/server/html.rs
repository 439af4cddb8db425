//! The frame around every page, and the pages' scripts and styles.

use super::message::{Reply, reply, with_header};

/// Only our own scripts run, and only our own pages may frame us. We may frame the app, wherever it leads.
const POLICY: &str = "default-src 'self'; frame-src *; frame-ancestors 'self'; base-uri 'none'";

/// The file with this name under `/_sim/`.
pub(super) fn asset(name: &str) -> Option<Reply> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (kind, text) = match name {
        "pages.css" => ("text/css; charset=utf-8", include_str!("assets/pages.css")),
        "home.js" => (SCRIPT, include_str!("assets/home.js")),
        "activity.js" => (SCRIPT, include_str!("assets/activity.js")),
        "control.js" => (SCRIPT, include_str!("assets/control.js")),
        "tools.js" => (SCRIPT, include_str!("assets/tools.js")),
        "webhooks.js" => (SCRIPT, include_str!("assets/webhooks.js")),
        "results.js" => (SCRIPT, include_str!("assets/results.js")),
        "dashboard.js" => (SCRIPT, include_str!("assets/dashboard.js")),
        "channel.js" => (SCRIPT, include_str!("assets/channel.js")),
        "navigation.js" => (SCRIPT, include_str!("assets/navigation.js")),
        "toasts.js" => (SCRIPT, include_str!("assets/toasts.js")),
        "installed.js" => (SCRIPT, include_str!("assets/installed.js")),
        _ => return None,
    };
    Some(reply(200, kind, text))
}

/// `title` and `body` are HTML.
pub(super) fn page(status: u16, title: &str, body: &str) -> Reply {
    let html = format!(
        "<!doctype html><html lang=en><meta charset=utf-8>
         <meta name=viewport content='width=device-width, initial-scale=1'>
         <title>{title} · Simulated Wix</title><link rel=stylesheet href=/_sim/pages.css>
         <header><a href=/ target=_top>Simulated Wix</a>A local stand-in, not affiliated with Wix</header>
         <main>{body}</main></html>",
    );
    with_header(reply(status, "text/html; charset=utf-8", html), "content-security-policy", POLICY)
}

pub(super) fn dialog(status: u16, title: &str, body: &str) -> Reply {
    page(status, title, &format!("<section class=dialog><h1>{title}</h1>{body}</section>"))
}

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
