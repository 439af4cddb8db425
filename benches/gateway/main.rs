//! `cargo bench`: the release binary over loopback, between a load generator and a backend that
//! checks every token. docs/performance.md has the method. It reads `/proc`, so it needs Linux.

mod backend;
mod bare;
mod chart;
mod client;
#[path = "../../tests/it/harness/cluster.rs"]
#[expect(dead_code, clippy::unwrap_used, reason = "the tests' own cluster")]
mod cluster;
mod compare;
mod day;
mod express;
mod instructions;
mod load;
mod opening;
mod process;
mod report;
mod scenario;
mod stalls;
mod testbed;
mod work;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use self::process::Cores;
use self::report::Report;
use self::scenario::Scenario;

type Error = Box<dyn std::error::Error + Send + Sync>;
type Result<T = ()> = std::result::Result<T, Error>;

/// The gateway's allocator, for the bare proxy.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Benchmarks of wixgate. Pass options after `cargo bench --`.
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
struct Options {
    /// What to run [default: all but `day`]
    #[arg(value_enum)]
    scenarios: Vec<Scenario>,
    /// The length of each run. A scenario has one at full speed and one at a fixed rate
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Connections, or HTTP/2 streams
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    connections: u32,
    /// Installations in use
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    installations: u32,
    /// Requests a second in the fixed-rate run, or half of full speed if that is less
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// The gateway's workers. It gets as many cores, and everything else the rest
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    workers: u16,
    /// Rounds of `compare`
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Write the results to this file too
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Run nothing, and print the comparison in this JSON file as an SVG chart
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Another build of wixgate to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_wixgate"), hide_default_value = true)]
    binary: PathBuf,
    /// `express` passes this to its second run.
    #[arg(long, hide = true)]
    only_loopback: bool,
    /// Be the bare proxy, and run no benchmark.
    #[arg(long, hide = true, num_args = 3, value_names = ["LISTEN", "BACKEND", "TOKEN"])]
    bare_proxy: Vec<String>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result {
    if let Some(file) = &options.chart {
        print!("{}", chart::draw(&serde_json::from_slice(&std::fs::read(file)?)?));
        return Ok(());
    }
    if let [listen, backend, token] = &options.bare_proxy[..] {
        return bare::run(listen.parse()?, backend.parse()?, token);
    }
    let mut report = Report::begin(options);
    let cores = Cores::split(options.workers.into())?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(cores.ours()).enable_all().build()?;
    for scenario in Scenario::chosen(&options.scenarios) {
        let ran = runtime.block_on(async {
            match scenario {
                Scenario::Compare => compare::run(options, &cores, &mut report).await,
                Scenario::Express => express::run(options, &cores, &mut report).await,
                Scenario::Instructions => instructions::run(options, &cores, &mut report).await,
                Scenario::Opening => opening::run(options, &cores).await.map(|row| report.add(row)),
                Scenario::Direct => scenario::direct(options, &cores).await.map(|row| report.add(row)),
                Scenario::ColdStalled => stalls::run(options, &cores).await.map(|row| report.add(row)),
                Scenario::Day => day::run(options).await.map(|row| report.add(row)),
                _ => scenario.run(options, &cores).await.map(|row| report.add(row)),
            }
        });
        ran.map_err(|error| format!("{}: {error}", scenario.name()))?;
    }
    if let Some(file) = &options.json {
        std::fs::write(file, serde_json::to_string_pretty(&report)? + "\n")?;
    }
    if report.has_errors() { Err("some requests failed".into()) } else { Ok(()) }
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?.max(Duration::from_millis(100)))
}
