//! Instructions for each request, counted by callgrind. The machine's other load hardly moves this count,
//! so it shows a change of one percent. It leaves out the kernel, and the time spent waiting for memory.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use wixgate::sim;

use crate::client::Protocol;
use crate::load::Load;
use crate::process::{Cores, Process};
use crate::report::Report;
use crate::scenario::Scenario;
use crate::testbed::{GatewayFolder, Testbed};
use crate::work::{Kind, Work};
use crate::{Options, Result, bare};

const COUNTED: [Scenario; 4] = [Scenario::Warm, Scenario::Plan, Scenario::Browser, Scenario::Session];
/// The lowest of this many counts is reported, which leaves out work that is done every few seconds.
const COUNTS: u32 = 4;
/// How many requests each count has, for each second of `--seconds`.
const REQUESTS_A_SECOND: f64 = 1000.0;

pub fn is_possible() -> bool {
    Command::new("callgrind_control").arg("--version").output().is_ok()
}

pub async fn run(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let sites = options.installations;

    let folder = testbed.folder("")?;
    let proxy = start(&bare::command(&testbed, folder.public)?, &folder, cores).await?;
    let mut work = Work::new(Kind::Instance, &testbed.sim, sites, sites)?;
    work.expect_first_token()?;
    let load = Load::new(work, testbed.clients(Protocol::Plain, folder.public).await?);
    report.add_instructions(bare::NAME, count("bare", options, proxy, &folder, load).await?);

    for scenario in COUNTED {
        let testbed = Testbed::new(options, sim::Options::default()).await?;
        let folder = testbed.folder(scenario.settings())?;
        testbed.import(&folder, sites)?;
        let gateway = start(folder.command().arg("run"), &folder, cores).await?;
        let load = scenario.load(&testbed, &folder, sites).await?;
        let name = scenario.name();
        report.add_instructions(&name, count(&name, options, gateway, &folder, load).await?);
        testbed.backend.served()?;
    }
    testbed.backend.served().map(drop)
}

/// Starts a proxy under callgrind, which counts nothing yet.
async fn start(proxy: &Command, folder: &GatewayFolder, cores: &Cores) -> Result<Process> {
    let mut command = Command::new("valgrind");
    command.args(["-q", "--tool=callgrind", "--instr-atstart=no", "--dump-instr=yes"]);
    command.arg("--callgrind-out-file=counts").arg(proxy.get_program()).args(proxy.get_args());
    Process::start(command.current_dir(folder.file("")), folder.public, &folder.file("log"), cores).await
}

/// Counts all of the proxy's threads. Callgrind's file for the lowest count is kept as `target/tmp/callgrind.NAME`.
async fn count(
    name: &str,
    options: &Options,
    proxy: Process,
    folder: &GatewayFolder,
    mut load: Load,
) -> Result<u64> {
    control(&proxy, "--instr=on").await?;
    // Twice, because a site's first request fills the shared caches, and its second the worker's own.
    load.once().await?;
    load.once().await?;
    let requests = (options.seconds.as_secs_f64() * REQUESTS_A_SECOND) as u64;
    let mut lowest = u64::MAX;
    for number in 1..=COUNTS {
        control(&proxy, "--zero").await?;
        if load.full_speed(Duration::from_secs(600), requests).await? < requests {
            return Err(format!("{name}: some requests failed").into());
        }
        control(&proxy, "--dump").await?;
        let counts = fs::read_to_string(folder.file(&format!("counts.{number}")))?;
        let total = counts.lines().find_map(|line| line.strip_prefix("totals: "));
        let total = total.ok_or("callgrind gave no total")?.trim().parse()?;
        if total < lowest {
            lowest = total;
            fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("callgrind.{name}")), counts)?;
        }
    }
    proxy.kill()?;
    Ok(lowest / requests)
}

async fn control(proxy: &Process, order: &str) -> Result {
    let mut command = tokio::process::Command::new("callgrind_control");
    let output = command.arg(order).arg(proxy.id().to_string()).output().await?;
    let said = String::from_utf8_lossy(&output.stdout);
    if said.contains("OK") { Ok(()) } else { Err(format!("callgrind_control {order}: {said}").into()) }
}
