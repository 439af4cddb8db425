//! `cold` on a disk that stalls. strace holds up each of the gateway's flushes for three seconds, so
//! the store's writer is stuck for nearly the whole run. Every request must still read its
//! installation from the store and get a token from Wix.

use std::process::Command;
use std::time::Duration;

use wixgate::sim::{self, Endpoint};

use crate::client::Client;
use crate::load::Load;
use crate::process::{Cores, Process};
use crate::report::Row;
use crate::testbed::Testbed;
use crate::work::{Kind, Work};
use crate::{Options, Result};

/// sled flushes with the first of these calls, and the journal with the second.
const FLUSHES: &str = "sync_file_range,fdatasync";
/// Requests a second, unless `--rate` is lower. strace takes about half of the gateway's core, so at
/// the rate of `cold` the run would measure a lack of CPU and not the stalls.
const RATE: u32 = 1000;

pub fn is_possible() -> bool {
    Command::new("strace").arg("-V").output().is_ok()
}

pub async fn run(options: &Options, cores: &Cores) -> Result<Row> {
    let testbed = Testbed::new(options, sim::Options::default()).await?;
    let mut row = Row::named("cold-stalled".into());
    let rate = f64::from(options.rate.min(RATE));
    let sites = (rate * options.seconds.as_secs_f64()).ceil() as u32;
    let folder = testbed.folder("")?;
    testbed.import(&folder, sites)?;

    // With -D the child is the gateway itself.
    let mut strace = Command::new("strace");
    strace.args(["-D", "-f", "--seccomp-bpf", "-o", "trace", "-e", &format!("trace={FLUSHES}")]);
    strace.args(["-e", &format!("inject={FLUSHES}:delay_enter=3s")]);
    strace.arg(std::fs::canonicalize(&options.binary)?).arg("run").current_dir(folder.file(""));
    let gateway = Process::start(&mut strace, folder.public, &folder.file("log"), cores).await?;
    // It takes connections before its store is open, and the start is stalled too.
    while !std::fs::read_to_string(folder.file("log"))?.contains("listening") {
        gateway.mib("VmRSS").map_err(|_| "the gateway ended during its start")?;
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let traced_at_start = std::fs::read_to_string(folder.file("trace"))?.len();

    let work = Work::new(Kind::Instance, &testbed.sim, sites, sites)?;
    let mut load = Load::new(work, Client::connect(folder.public, options.connections).await?);
    load.time(cores, rate, sites.into(), &mut row).await?;
    testbed.backend.served()?;
    row.wix_calls = testbed.sim.calls(Endpoint::Any);
    row.set_resident(gateway.mib("VmRSS")?);
    // A shutdown would write every queued token, with a stall at each flush.
    gateway.kill()?;
    let trace = std::fs::read_to_string(folder.file("trace"))?;
    match trace[traced_at_start..].matches("sync_file_range(").count() {
        0 => return Err("no flush was stalled during the run".into()),
        stalls => row.note("stalls", stalls as f64),
    }
    Ok(row)
}
