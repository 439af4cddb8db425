//! The metrics that every request adds to.

use std::fmt;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;

use super::log;
use super::per_thread::{PerThreadCounter, PerThreadHistogram};
use crate::web::reply::Code;

const STATUS_CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

type Label = (&'static str, &'static str);

/// Which of the two listeners a request came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Listener {
    Public,
    Internal,
}

impl Listener {
    const ALL: [Self; 2] = [Self::Public, Self::Internal];

    pub(super) fn name(self) -> &'static str {
        if self == Self::Public { "public" } else { "internal" }
    }
}

#[derive(Debug)]
pub(super) struct Requests {
    by_status: Family<[Label; 2], PerThreadCounter>,
    durations: Family<[Label; 1], PerThreadHistogram>,
    refusals: Family<[Label; 1], Counter>,
    /// Each listener's counters and histogram, looked up once so that a request need not do it.
    series: [ListenerSeries; 2],
}

#[derive(Debug)]
struct ListenerSeries {
    by_status: [PerThreadCounter; STATUS_CLASSES.len()],
    duration: PerThreadHistogram,
}

impl Default for Requests {
    /// Creates every series at zero, so that a rate can be computed from the first scrape on.
    fn default() -> Self {
        let by_status = Family::<_, PerThreadCounter>::default();
        let durations = Family::<_, PerThreadHistogram>::default();
        let refusals = Family::<_, Counter>::default();
        let series = Listener::ALL.map(|listener| {
            let listener = ("listener", listener.name());
            ListenerSeries {
                by_status: STATUS_CLASSES
                    .map(|class| by_status.get_or_create_owned(&[listener, ("status", class)])),
                duration: durations.get_or_create_owned(&[listener]),
            }
        });
        for code in Code::ALL {
            refusals.get_or_create_owned(&[("code", code.name())]);
        }
        Self { by_status, durations, refusals, series }
    }
}

impl Requests {
    pub(super) fn count(&self, listener: Listener, status: u16, refusal: Option<Code>, latency: Duration) {
        let series = &self.series[listener as usize];
        series.by_status[usize::from(status / 100).clamp(1, STATUS_CLASSES.len()) - 1].inc();
        series.duration.observe(latency);
        if let Some(code) = refusal {
            self.refusals.get_or_create(&[("code", code.name())]).inc();
        }
    }
}

impl Collector for Requests {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let dropped = ConstCounter::new(log::dropped());
        let metrics: [(&str, &str, &dyn EncodeMetric); 4] = [
            ("wixgate_requests", "Requests, by listener and status class.", &self.by_status),
            ("wixgate_request_duration_seconds", "Time until the response headers.", &self.durations),
            ("wixgate_refusals", "The gateway's own error replies, by code.", &self.refusals),
            ("wixgate_log_lines_dropped", "Log lines lost because standard error was blocked.", &dropped),
        ];
        for (name, help, metric) in metrics {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)?;
        }
        Ok(())
    }
}
