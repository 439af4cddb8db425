//! The results: printed as they come, and kept for `--json`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Options;

#[derive(Serialize, Deserialize)]
pub struct Report {
    machine: String,
    options: serde_json::Value,
    pub scenarios: Vec<Row>,
    pub comparison: Vec<Ratio>,
    /// For each request.
    instructions: BTreeMap<String, u64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Row {
    scenario: String,
    requests_per_s: Option<f64>,
    cpu_us: Option<f64>,
    fixed_rate: Option<f64>,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
    p999_ms: Option<f64>,
    resident_mib: Option<f64>,
    pub errors: u64,
    pub wix_calls: u64,
    notes: BTreeMap<String, f64>,
}

/// One proxy's CPU per request over plain nginx's: the median of the rounds, and their range.
#[derive(Serialize, Deserialize)]
pub struct Ratio {
    pub group: String,
    pub proxy: String,
    pub cpu_us: f64,
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Report {
    pub fn begin(options: &Options) -> Self {
        let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let machine = format!("{cores} cores of {}", model.unwrap_or(std::env::consts::ARCH));
        let Options { seconds, connections, installations, workers, rounds, .. } = options;
        let options = serde_json::json!({
            "seconds": seconds.as_secs_f64(),
            "connections": connections,
            "installations": installations,
            "workers": workers,
            "rounds": rounds,
        });
        println!("{machine}; {options}\n");
        let headings =
            ["req/s", "CPU µs", "at req/s", "p50 ms", "p99 ms", "p99.9 ms", "RSS MiB", "errors", "Wix calls"];
        println!("{:14}{}", "scenario", headings.map(|heading| format!("{heading:>10}")).concat());
        Self {
            machine,
            options,
            scenarios: Vec::new(),
            comparison: Vec::new(),
            instructions: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, row: Row) {
        let figures = [
            (row.requests_per_s, 0),
            (row.cpu_us, 1),
            (row.fixed_rate, 0),
            (row.p50_ms, 2),
            (row.p99_ms, 2),
            (row.p999_ms, 2),
            (row.resident_mib, 1),
        ];
        let cells = figures.map(|(figure, digits)| {
            figure.map_or(format!("{:>10}", "-"), |figure| format!("{figure:10.digits$}"))
        });
        let notes: String = row.notes.iter().map(|(name, value)| format!("  {name}={value}")).collect();
        println!("{:14}{}{:10}{:10}{notes}", row.scenario, cells.concat(), row.errors, row.wix_calls);
        self.scenarios.push(row);
    }

    /// `rounds` holds the proxy's CPU per request and plain nginx's.
    pub fn compare(&mut self, group: &str, proxy: &str, rounds: &[(Duration, Duration)]) {
        let ratios = spread(rounds.iter().map(|(own, nginx)| own.div_duration_f64(*nginx)));
        let costs = spread(rounds.iter().map(|(own, _)| own.as_secs_f64() * 1e6));
        let Some(((least, median, most), (_, cpu_us, _))) = ratios.zip(costs) else { return };
        if self.comparison.last().is_none_or(|last| last.group != group) {
            println!("\n{:34}{:>10}{:>10}  range", group, "CPU µs", "ratio");
        }
        println!("{proxy:34}{cpu_us:10.1}{median:10.2}  {least:.2} to {most:.2}");
        self.comparison.push(Ratio { group: group.into(), proxy: proxy.into(), cpu_us, median, least, most });
    }

    pub fn add_instructions(&mut self, name: &str, each: u64) {
        if self.instructions.is_empty() {
            println!("\nInstructions for each request");
        }
        println!("{name:34}{each:10}");
        self.instructions.insert(name.into(), each);
    }

    pub fn has_errors(&self) -> bool {
        self.scenarios.iter().any(|row| row.errors > 0)
    }
}

impl Row {
    pub fn named(scenario: String) -> Self {
        Self { scenario, ..Self::default() }
    }

    pub fn set_speed(&mut self, requests_per_s: f64, cpu: Duration) {
        (self.requests_per_s, self.cpu_us) =
            (Some(requests_per_s.round()), Some(rounded(cpu.as_secs_f64() * 1e6)));
    }

    pub fn set_latency(&mut self, rate: f64, sorted: &[Duration]) {
        let at =
            |share: f64| Some(sorted.get((sorted.len() as f64 * share) as usize)?.as_micros() as f64 / 1e3);
        (self.fixed_rate, self.p50_ms, self.p99_ms, self.p999_ms) =
            (Some(rate.round()), at(0.5), at(0.99), at(0.999));
    }

    pub fn set_resident(&mut self, mib: f64) {
        self.resident_mib = Some(rounded(mib));
    }

    pub fn note(&mut self, name: &str, value: f64) {
        self.notes.insert(name.into(), rounded(value));
    }
}

/// The least, the median and the most.
fn spread(figures: impl Iterator<Item = f64>) -> Option<(f64, f64, f64)> {
    let mut figures: Vec<_> = figures.map(|figure| (figure * 1e3).round() / 1e3).collect();
    figures.sort_by(f64::total_cmp);
    Some((*figures.first()?, figures[figures.len() / 2], *figures.last()?))
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}
