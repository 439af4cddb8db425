//! The metrics that every request touches. Each worker counts alone, and a scrape adds them up, so
//! that workers share no cache line.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::Listener;
use crate::web::reply::Code;

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
const BUCKET_MICROS: [u64; 14] = [
    500,
    1000,
    2500,
    5000,
    10_000,
    25_000,
    50_000,
    100_000,
    250_000,
    500_000,
    1_000_000,
    2_500_000,
    10_000_000,
    u64::MAX,
];

#[derive(Debug, Default)]
pub(super) struct Requests(Mutex<Vec<Arc<Shard>>>);

#[derive(Debug, Default)]
#[repr(align(128))]
pub(super) struct Shard {
    listeners: [Traffic; Listener::ALL.len()],
    refusals: [AtomicU64; Code::ALL.len()],
}

#[derive(Debug, Default)]
struct Traffic {
    classes: [AtomicU64; CLASSES.len()],
    buckets: [AtomicU64; BUCKET_MICROS.len()],
    micros: AtomicU64,
}

impl Requests {
    pub(super) fn shard(&self) -> Arc<Shard> {
        let shard = Arc::<Shard>::default();
        self.0.lock().push(shard.clone());
        shard
    }

    fn total(&self, counter: impl Fn(&Shard) -> &AtomicU64) -> u64 {
        self.0.lock().iter().map(|shard| counter(shard).load(Relaxed)).sum()
    }
}

impl Shard {
    pub(super) fn count(&self, listener: Listener, status: u16, refusal: Option<Code>, latency: Duration) {
        // A shard has one writer, so it needs no atomic addition.
        let add = |counter: &AtomicU64, n: u64| counter.store(counter.load(Relaxed).wrapping_add(n), Relaxed);
        let traffic = &self.listeners[listener as usize];
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        add(&traffic.classes[usize::from(status / 100).clamp(1, CLASSES.len()) - 1], 1);
        add(&traffic.buckets[BUCKET_MICROS.iter().take_while(|bound| micros > **bound).count()], 1);
        add(&traffic.micros, micros);
        if let Some(code) = refusal {
            add(&self.refusals[code as usize], 1);
        }
    }
}

impl Collector for Requests {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Requests, by listener and status class.";
        let mut family = encoder.encode_descriptor("wixgate_requests", help, None, MetricType::Counter)?;
        for listener in Listener::ALL {
            for (index, class) in CLASSES.into_iter().enumerate() {
                let count = self.total(|shard| &shard.listeners[listener as usize].classes[index]);
                let labels = [("listener", listener.name()), ("status", class)];
                family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)?;
            }
        }

        let (name, help) = ("wixgate_request_duration_seconds", "Time until the response headers.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for listener in Listener::ALL {
            let bucket = |(index, micros): (usize, u64)| {
                let bound = if micros == u64::MAX { f64::INFINITY } else { micros as f64 / 1e6 };
                (bound, self.total(|shard| &shard.listeners[listener as usize].buckets[index]))
            };
            let buckets: Vec<_> = BUCKET_MICROS.into_iter().enumerate().map(bucket).collect();
            let sum = self.total(|shard| &shard.listeners[listener as usize].micros) as f64 / 1e6;
            let count = buckets.iter().map(|(_, count)| count).sum();
            let labels = [("listener", listener.name())];
            family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }

        let help = "The gateway's own error replies, by code.";
        let mut family = encoder.encode_descriptor("wixgate_refusals", help, None, MetricType::Counter)?;
        for code in Code::ALL {
            let count = self.total(|shard| &shard.refusals[*code as usize]);
            family
                .encode_family(&[("code", code.name())])?
                .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }

        let help = "Log lines lost because standard error was blocked.";
        let mut dropped =
            encoder.encode_descriptor("wixgate_log_lines_dropped", help, None, MetricType::Counter)?;
        dropped.encode_counter::<NoLabelSet, _, u64>(&super::log::dropped(), None)
    }
}
