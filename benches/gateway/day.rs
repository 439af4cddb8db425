//! A day in which every installation's token is replaced every five minutes: two million rewrites
//! of 1 KB. The gateway runs in this process, whose clock can be moved, so the memory shown
//! includes the load's and the simulator's.

use std::time::Duration;

use wixgate::sim::{self, Endpoint};
use wixgate::testing::{self, Clock};

use crate::client::Client;
use crate::load::Load;
use crate::report::Row;
use crate::testbed::Testbed;
use crate::work::{Kind, Work};
use crate::{Options, Result, process};

const SITES: u32 = 7000;
const STEP: Duration = Duration::from_secs(300);
const STEPS_AN_HOUR: u32 = 12;

pub async fn run(options: &Options) -> Result<Row> {
    let testbed = Testbed::new(options, sim::Options { token_size: 1000, ..sim::Options::default() }).await?;
    let folder = testbed.folder("")?;
    let clock = Clock::default();
    let mut row = Row::named("day".into());
    testbed.import(&folder, SITES)?;
    let gateway = testing::start(&folder.file("config.toml"), clock.clone()).await?;
    let work = Work::new(Kind::Tag, &testbed.sim, SITES, SITES)?;
    let mut load = Load::new(work, Client::connect(folder.public, options.connections).await?);
    let mut largest = 0f64;
    for hour in 1..=24 {
        for _ in 0..STEPS_AN_HOUR {
            load.once().await?;
            largest = largest.max(folder.store_mib()?);
            testbed.sim.advance(STEP);
            clock.advance(STEP);
        }
        if matches!(hour, 1 | 6 | 12 | 24) {
            row.note(&format!("disk_mib_hour_{hour:02}"), folder.store_mib()?);
        }
    }
    testbed.backend.served()?;
    row.note("disk_mib_peak", largest);
    row.note("peak_mib", process::mib(std::process::id(), "VmHWM")?);
    row.set_resident(process::mib(std::process::id(), "VmRSS")?);
    row.wix_calls = testbed.sim.calls(Endpoint::Any);
    gateway.stop().await?;
    Ok(row)
}
