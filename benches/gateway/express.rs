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
/// Sends the app's calls straight to the simulator, so that the figures hold no TLS and no second proxy.
const PLAIN_HTTP: &str = "data:text/javascript,const { fetch } = globalThis; \
    globalThis.fetch = (url, options) => fetch(process.env.WIX_API + new URL(url).pathname, options)";

pub fn is_possible() -> bool {
    Path::new(EXAMPLE).join("node_modules").exists()
}

/// The app names Wix's real address, so it is measured by a second run of this program, in a network
/// namespace that has only loopback.
pub async fn run(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    if options.only_loopback {
        return measure(options, cores, report).await;
    }
    let results = tempfile::NamedTempFile::new()?;
    let mut again = Command::new("unshare");
    again.args([
        "--net",
        "--map-root-user",
        "sh",
        "-c",
        r#"PATH=$PATH:/usr/sbin ip link set lo up && exec "$@""#,
    ]);
    again.arg("sh").arg(std::env::current_exe()?).args(["express", "--only-loopback"]);
    again.arg(format!("--seconds={}", options.seconds.as_secs_f64()));
    again.arg(format!("--installations={}", options.installations));
    again.arg(format!("--workers={}", options.workers));
    again.arg("--binary").arg(&options.binary).arg("--json").arg(results.path());
    let output = cores.run_on_all(&mut again)?;
    let second: Report =
        serde_json::from_reader(results).map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?;
    second.scenarios.into_iter().for_each(|row| report.add(row));
    Ok(())
}

async fn measure(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let address = free_address()?;
    let folder = testbed.folder_with_backend(address, "")?;
    testbed.import(&folder, options.installations)?;
    let mut node = Command::new("node");
    node.args(["--import", PLAIN_HTTP, "server.js"]).current_dir(EXAMPLE);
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
