//! Sessions, by the requests that browsers send. tests/it/outside/browsers.rs has real browsers.

mod apart;
mod carrying;
mod cookies;
mod pages;

use wixgate::sim::Role;

use crate::harness::*;

const CONFIG: &str = "[session]\nenabled = true\n\
    [[route]]\npath = '/admin'\naccess = 'admin'\n[[route]]\npath = '/public'\naccess = 'public'\n";

/// A request as a page at `from` makes it. `destination` is its `Sec-Fetch-Dest`.
fn from_page(
    rig: &Rig,
    method: &str,
    target: &str,
    from: &str,
    destination: &str,
) -> reqwest::RequestBuilder {
    let request = rig.request(method, target).header("referer", format!("{PUBLIC_URL}{from}"));
    request.header("sec-fetch-dest", destination).header("sec-fetch-site", "same-origin")
}

/// The session that a link from the page at `from` gets.
async fn session_from(rig: &Rig, from: &str) -> String {
    let redirect = from_page(rig, "GET", "/next", from, "iframe").fetch().await.expect(307);
    parameter(redirect.location(), "wixgate_session").unwrap()
}

async fn session_of(rig: &Rig, site: &str, role: Role) -> String {
    session_from(rig, &rig.signed("/", site, role)).await
}
