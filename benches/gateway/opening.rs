//! What an owner waits for on opening a dashboard, with Wix 100 ms away. The config has what `wixgate init`
//! turns on, but tokens and plans go out of date in seconds, so that a site is soon idle.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Request;
use http::header::HOST;
use wixgate::sim::{self, Endpoint, Role};

use crate::backend::{Canned, PAGE_PATHS, SITE};
use crate::client::Client;
use crate::process::Cores;
use crate::report::Row;
use crate::testbed::Testbed;
use crate::{Options, Result};

const WIX_LATENCY: Duration = Duration::from_millis(100);
const SETTINGS: &str = "\
    session = { enabled = true, cookies = 'per-site' }\n\
    tokens = { lifetime = '10s', min_life = '6s' }\n\
    sites = { lookup = true, max_age = '4s' }\n\
    [[route]]\npath = '/paid'\naccess = 'admin'\nplans = 'paid'";
/// After this long, a site of [`SETTINGS`] has neither a fresh token nor a current plan.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// How many sites open each page. A figure is their median.
const SITES: u32 = 7;

pub async fn run(options: &Options, cores: &Cores) -> Result<Row> {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let Testbed { sim, backend, .. } = &testbed;
    let folder = testbed.folder(SETTINGS)?;
    testbed.import(&folder, 2 * SITES)?;
    (0..2 * SITES).for_each(|n| sim.set_plan(&sim.bulk_id(n), Some("pro")));
    sim.on(Endpoint::Any).delay(WIX_LATENCY);
    let _gateway = folder.run(cores).await?;
    let mut client = Client::connect(folder.public, 1).await?.remove(0);

    let mut row = Row::named("opening".into());
    let mut page = Vec::new();
    for (route, path, first_site) in [("no_plan", PAGE_PATHS[0], 0), ("plan", PAGE_PATHS[1], SITES)] {
        for state in ["new", "in_use", "idle"] {
            if state == "idle" {
                tokio::time::sleep(IDLE_AFTER).await;
            }
            let mut waits = Vec::new();
            for site in (first_site..first_site + SITES).map(|n| sim.bulk_id(n)) {
                let target = format!("{path}?instance={}", sim.signed_instance(&site, Role::Owner));
                let started = Instant::now();
                page = get(&mut client, &target, &site, "iframe").await?;
                waits.push(started.elapsed());
            }
            waits.sort();
            row.note(&format!("{route}_{state}_ms"), waits[waits.len() / 2].as_secs_f64() * 1e3);
        }
    }

    let page = String::from_utf8(page)?;
    let script = page.split("<script src=\"").nth(1).and_then(|rest| rest.split('"').next());
    let script = get(&mut client, script.ok_or("the page has no script")?, "", "script").await?;
    row.note("own_page_bytes", Canned::at(PAGE_PATHS[0]).body.len() as f64);
    row.note("page_bytes", page.len() as f64);
    row.note("script_bytes", script.len() as f64);
    row.wix_calls = sim.calls(Endpoint::Any);
    backend.served().map(|_| row)
}

async fn get(client: &mut Client, target: &str, site: &str, destination: &str) -> Result<Vec<u8>> {
    let request = Request::get(target).header(HOST, "app").header(SITE, site);
    let request = request.header("sec-fetch-dest", destination).body(Bytes::new())?;
    let mut body = Vec::new();
    let head = client.read(request, |piece| body.extend_from_slice(piece)).await?;
    if head.status.is_success() { Ok(body) } else { Err(format!("{destination}: {head:?}").into()) }
}
