//! What an owner waits for on opening a dashboard, with Wix 100 ms away. The config has what `wixgate init`
//! turns on, but tokens and plans go out of date in seconds, so that a site is soon idle.

use std::collections::BTreeMap;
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
    install = { flow = 'oauth', finish = 'manual' }\n\
    session = { enabled = true, cookies = 'per-site' }\n\
    tokens = { lifetime = '7s', min_life = '6s' }\n\
    sites = { lookup = true, max_age = '4s' }\n\
    [[route]]\npath = '/paid'\naccess = 'admin'\nplans = 'paid'";
/// After this long, a site of [`SETTINGS`] has neither a fresh token nor a current plan.
const IDLE_AFTER: Duration = Duration::from_secs(8);
/// How many sites open each page. A figure is their median.
const SITES: usize = 7;

pub async fn run(options: &Options, cores: &Cores) -> Result<Row> {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let Testbed { sim, backend, .. } = &testbed;
    let folder = testbed.folder(SETTINGS)?;
    sim.on(Endpoint::Any).delay(WIX_LATENCY);
    let _gateway = folder.run(cores).await?;
    let mut client = Client::connect(folder.public, 1).await?.remove(0);
    let new_site = || {
        let site = sim.new_site();
        sim.install_without_refresh_token(&site);
        sim.set_plan(&site, Some("pro"));
        site
    };
    let routes = [("no_plan", PAGE_PATHS[0]), ("plan", PAGE_PATHS[1])]
        .map(|(route, path)| (route, path, [(); SITES].map(|()| new_site())));

    let mut waits = BTreeMap::<_, Vec<_>>::new();
    let mut page = Vec::new();
    for (state, pause) in [("new", Duration::ZERO), ("idle", IDLE_AFTER)] {
        tokio::time::sleep(pause).await;
        for (route, path, sites) in &routes {
            for site in sites {
                let target = format!("{path}?instance={}", sim.signed_instance(site, Role::Owner));
                for visit in [state, "next_page"] {
                    let started = Instant::now();
                    page = get(&mut client, &target, site, "iframe").await?;
                    waits.entry(format!("{route}_{visit}_ms")).or_default().push(started.elapsed());
                }
            }
        }
    }
    let mut row = Row::named("opening".into());
    for (name, mut waits) in waits {
        waits.sort();
        row.note(&name, waits[waits.len() / 2].as_secs_f64() * 1e3);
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
