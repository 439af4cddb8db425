//! What renewing tokens does to the latency of warm requests. In each round a new gateway takes
//! all its tokens, and serves two spans at one fixed rate: in the first no token is due, and in the
//! second every one is. Both spans are seconds apart, so the machine's moods weigh on them alike.

use std::time::Duration;

use wixgate::sim::{self, Endpoint};

use crate::client::Client;
use crate::load::Load;
use crate::process::Cores;
use crate::report::{Report, Row, spread};
use crate::scenario::{MISSES, WIX_LATENCY};
use crate::stage::Stage;
use crate::work::{Kind, Work};
use crate::{Options, Result};

const MIN_LIFE: Duration = Duration::from_secs(6);
/// Fewer tokens than this a second would be a slow start.
const TOKENS_A_SECOND: f64 = 1000.0;

pub async fn run(options: &Options, cores: &Cores, report: &mut Report) -> Result {
    let mut rounds = Vec::new();
    for _ in 0..options.rounds {
        rounds.push(round(options, cores).await?);
    }
    let ratios = rounds.iter().filter_map(|[warm, renewing]| Some(renewing.p99_ms? / warm.p99_ms?));
    let (least, median, most) = spread(ratios).ok_or("no request succeeded")?;
    let (warm, renewing) = rounds.into_iter().map(|[warm, renewing]| (warm, renewing)).unzip();
    report.add(Row::median_of(warm));
    let mut row = Row::median_of(renewing);
    for (name, ratio) in [("p99_ratio", median), ("p99_ratio_least", least), ("p99_ratio_most", most)] {
        row.note(name, ratio);
    }
    report.add(row);
    Ok(())
}

async fn round(options: &Options, cores: &Cores) -> Result<[Row; 2]> {
    let (rate, sites) = (f64::from(options.rate), f64::from(options.installations));
    // Whatever was asked for, a span must be long enough for every token to fall due and be used.
    let span = options.seconds.as_secs_f64().max(2.0 + 2.0 * (sites / TOKENS_A_SECOND + sites / rate));
    // A token is due after two thirds of its fresh life at the earliest.
    let quiet = span + sites / TOKENS_A_SECOND;
    let life = Duration::from_secs((quiet * 1.5).ceil() as u64) + MIN_LIFE;
    let stage = Stage::new(options, sim::Options { legacy_token_life: life, ..Default::default() }).await?;
    let home = stage.home(&format!("tokens = {{ lifetime = '{life:?}', min_life = '{MIN_LIFE:?}' }}"))?;
    stage.import(&home, options.installations)?;
    let _gateway = home.run(cores).await?;
    let work = Work::new(Kind::Instance, &stage.sim, options.installations, options.installations)?;
    let mut load = Load::new(work, Client::connect(home.public, options.connections, None).await?);
    load.once().await?;
    stage.sim.on(Endpoint::Renewal).delay(WIX_LATENCY);

    let mut rows = ["renewal: none", "renewal: all"].map(|name| Row::named(name.into()));
    for row in &mut rows {
        let (calls, misses) = (stage.sim.calls(Endpoint::Any), home.metric(MISSES).await?);
        load.time(cores, rate, (rate * span) as u64, row).await?;
        row.wix_calls = stage.sim.calls(Endpoint::Any) - calls;
        row.note("requests_that_waited", home.metric(MISSES).await? - misses);
    }
    stage.backend.served()?;
    if rows[1].wix_calls * 2 < options.installations.into() {
        return Err("most tokens were not renewed in the second span".into());
    }
    Ok(rows)
}
