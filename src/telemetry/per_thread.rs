//! A counter and a histogram for what every request adds to. Each thread writes to its own part, so that
//! workers never wait for each other, and a scrape adds the parts up.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::{MetricType, TypedMetric};
use thread_local::ThreadLocal;

/// The upper bounds of a [`PerThreadHistogram`]'s buckets.
const BUCKET_SECONDS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, f64::INFINITY];

#[derive(Clone, Debug, Default)]
pub(crate) struct PerThreadCounter(Arc<ThreadLocal<Part>>);

/// It is aligned so that two threads' parts never share a line of the processor's cache.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Part(AtomicU64);

impl PerThreadCounter {
    pub(crate) fn inc(&self) {
        self.add(1);
    }

    fn add(&self, amount: u64) {
        self.0.get_or_default().0.fetch_add(amount, Relaxed);
    }

    fn total(&self) -> u64 {
        self.0.iter().fold(0, |total, part| total.wrapping_add(part.0.load(Relaxed)))
    }
}

impl TypedMetric for PerThreadCounter {
    const TYPE: MetricType = MetricType::Counter;
}

impl EncodeMetric for PerThreadCounter {
    fn encode(&self, encoder: MetricEncoder<'_>) -> fmt::Result {
        ConstCounter::new(self.total()).encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        Self::TYPE
    }
}

/// A histogram of durations.
#[derive(Clone, Debug, Default)]
pub(super) struct PerThreadHistogram {
    buckets: [PerThreadCounter; BUCKET_SECONDS.len()],
    micros: PerThreadCounter,
}

impl PerThreadHistogram {
    pub(super) fn observe(&self, duration: Duration) {
        let seconds = duration.as_secs_f64();
        if let Some((_, bucket)) =
            BUCKET_SECONDS.iter().zip(&self.buckets).find(|(bound, _)| seconds <= **bound)
        {
            bucket.inc();
        }
        self.micros.add((seconds * 1e6) as u64);
    }
}

impl TypedMetric for PerThreadHistogram {
    const TYPE: MetricType = MetricType::Histogram;
}

impl EncodeMetric for PerThreadHistogram {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let counts = self.buckets.each_ref().map(PerThreadCounter::total);
        let buckets: Vec<_> = BUCKET_SECONDS.into_iter().zip(counts).collect();
        let seconds = self.micros.total() as f64 / 1e6;
        encoder.encode_histogram::<NoLabelSet>(seconds, counts.iter().sum(), &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        Self::TYPE
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text::encode;
    use prometheus_client::metrics::histogram::Histogram;
    use prometheus_client::registry::{Metric, Registry};

    use super::*;

    fn scrape(metric: impl Metric) -> String {
        let mut registry = Registry::default();
        registry.register("wait", "", metric);
        let mut text = String::new();
        encode(&mut text, &registry).unwrap();
        text
    }

    #[test]
    fn the_threads_parts_add_up_to_what_the_librarys_histogram_reports() {
        let ours = PerThreadHistogram::default();
        let theirs = Histogram::new(BUCKET_SECONDS);
        let durations = [0, 125, 250, 250, 1000, 60_000].map(Duration::from_millis);
        // No thread ends before all have counted, so that none takes over another's part.
        let counted = std::sync::Barrier::new(durations.len());
        std::thread::scope(|scope| {
            for duration in &durations {
                theirs.observe(duration.as_secs_f64());
                scope.spawn(|| {
                    ours.observe(*duration);
                    counted.wait();
                });
            }
        });
        assert_eq!(scrape(ours), scrape(theirs));
    }
}
