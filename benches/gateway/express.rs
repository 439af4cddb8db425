//! What the gateway adds in front of a real app: examples/express, with and without it.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use wixgate::sim;

use crate::client::Client;
use crate::load::Load;
use crate::process::{Cores, Process, free_address};
use crate::report::{Report, Row};
use crate::testbed::Testbed;
use crate::work::{Kind, Work};
use crate::{Options, Result};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/express");
/// Well within what the app can serve, so that requests do not queue.
const RATE: f64 = 200.0;

pub fn is_possible() -> bool {
    Path::new(EXAMPLE).join("node_modules").exists()
}

pub async fn run(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let address = free_address()?;
    let folder = testbed.folder_with_backend(address, "")?;
    testbed.import(&folder, options.installations)?;
    let mut node = Command::new("node");
    node.arg("server.js").current_dir(EXAMPLE);
    node.env("PORT", address.port().to_string()).env("WIX_API", testbed.sim.url());
    let app = Process::start(&mut node, address, &folder.file("express.log"), cores).await?;
    let gateway = folder.run(cores).await?;

    for (name, kind, target) in
        [("express alone", Kind::AppDirect, address), ("express", Kind::App, folder.public)]
    {
        let work = Work::new(kind, &testbed.sim, options.installations, options.installations)?;
        let mut load = Load::new(work, Client::connect(target, 8).await?);
        let mut row = Row::named(name.into());
        load.once().await?;
        // Node compiles the code that it runs most, so its first seconds are slower.
        load.full_speed(options.seconds, u64::MAX).await?;
        let before = (app.cpu()?, gateway.cpu()?);
        let done =
            load.time(cores, RATE, (RATE * 4.0 * options.seconds.as_secs_f64()) as u64, &mut row).await?;
        let by_app = app.cpu()? - before.0;
        let by_gateway = gateway.cpu()? - before.1;
        let each = |cpu: Duration| cpu.as_secs_f64() * 1e6 / done.max(1) as f64;
        row.note("app_cpu_us", each(by_app));
        if kind == Kind::App {
            row.note("gateway_cpu_us", each(by_gateway));
            row.note("gateway_cpu_percent", 100.0 * by_gateway.div_duration_f64(by_app + by_gateway));
        }
        report.add(row);
    }
    Ok(())
}
