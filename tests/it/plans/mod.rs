//! Each site's paid plan: the headers that name it, and the routes that ask for one.

mod headers;
mod routes;

use serde_json::json;
use wixgate::sim::{Endpoint, Role};

use crate::harness::*;

const TAG_KEY: &str = "tag-key-for-the-tests";
const ROUTES: &str = "[[route]]\npath = '/hook'\naccess = 'webhook'\n\
    [[route]]\npath = '/queue'\naccess = 'webhook'\ndelivery = 'queue'\n\
    [[route]]\npath = '/plugin'\naccess = 'plugin'\n";

/// `more` is further routes.
fn config(more: &str) -> String {
    format!(
        "[wix]\ntimeout = '2m'\n[access]\ntag_keys = ['{TAG_KEY}']\n[sites]\nlookup = true\n{ROUTES}{more}"
    )
}

/// A site that has the app and this plan, and that the gateway has never heard of.
fn site_with(rig: &Rig, plan: Option<&str>) -> String {
    let site = rig.sim.new_site();
    rig.sim.install(&site);
    rig.sim.set_plan(&site, plan);
    site
}

/// A request whose credential names no plan.
async fn tagged(rig: &Rig, path: &str, site: &str) -> Reply {
    rig.request("GET", path).header("x-wix-instance-id", site).header("x-wixgate-key", TAG_KEY).fetch().await
}

async fn plugin_call(rig: &Rig, path: &str, site: &str) -> Reply {
    rig.request("POST", path).body(rig.sim.plugin_jwt(site, &json!({}))).fetch().await
}

async fn as_owner(rig: &Rig, path: &str, site: &str) -> Reply {
    rig.get(&rig.signed(path, site, Role::Owner)).await
}

/// The plan that the backend was told, or "none".
#[track_caller]
fn plan(reply: &Reply) -> String {
    reply.seen().header("x-wixgate-plan").unwrap_or("none").to_owned()
}

fn lookups(rig: &Rig, site: &str) -> u64 {
    rig.sim.calls_for(Endpoint::Instance, site)
}
