//! The Prometheus metrics. Every label's value is a constant of ours, never an id or a path.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use super::per_thread::PerThreadCounter;
use super::requests::Requests;

type Labels<const N: usize> = [(&'static str, &'static str); N];

pub(crate) struct Metrics {
    registry: Registry,
    pub(super) requests: Arc<Requests>,
    pub token_lookups: Family<Labels<1>, PerThreadCounter>,
    pub token_info_lookups: Family<Labels<1>, PerThreadCounter>,
    pub wix_calls: Family<Labels<2>, Counter>,
    pub wix_seconds: Histogram,
    pub installs: Family<Labels<1>, Counter>,
    pub installations: Gauge,
    pub jobs: Family<Labels<2>, Counter>,
    pub queue_depth: Gauge,
    pub queue_failed: Gauge,
    pub queue_age: Gauge,
    pub connections: Gauge,
    pub store_up: Gauge,
    pub store_repairs: Counter,
    pub store_losses: Gauge,
    pub unreadable_records: Counter,
    pub secrets_removed: Counter,
    pub reloads: Family<Labels<1>, Counter>,
    pub certificate_orders: Family<Labels<1>, Counter>,
    pub certificate_expiry: Gauge,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(format!("wixgate_{name}"), help, metric.clone());
            metric
        }
        let mut registry = Registry::default();
        let r = &mut registry;
        let requests = Arc::new(Requests::default());
        r.register_collector(Box::new(requests.clone()));
        let wix_seconds = Histogram::new(exponential_buckets(0.01, 2.0, 11));
        r.register("wixgate_wix_call_duration_seconds", "Time that calls to Wix took", wix_seconds.clone());
        let metrics = Self {
            requests,
            wix_seconds,
            token_lookups: add(r, "token_cache_lookups", "Tokens wanted, by whether memory had a fresh one"),
            token_info_lookups: add(
                r,
                "token_info_cache_lookups",
                "Frontend tokens seen, by whether memory knew them",
            ),
            wix_calls: add(r, "wix_calls", "Calls to Wix, by call and outcome"),
            installs: add(r, "installs", "Install callbacks, by outcome"),
            installations: add(r, "installations", "Installations in the store"),
            jobs: add(r, "jobs", "Attempts at durable jobs, by kind and outcome"),
            queue_depth: add(r, "queue_depth", "Webhooks waiting for delivery"),
            queue_failed: add(r, "queue_failed", "Webhooks that used up their attempts"),
            queue_age: add(r, "queue_age_seconds", "Age of the oldest waiting webhook"),
            connections: add(r, "connections", "Open client connections"),
            store_up: add(r, "store_up", "Whether the store takes writes"),
            store_repairs: add(r, "store_repairs", "Damaged files of the store that were repaired"),
            store_losses: add(r, "store_losses", "Losses from the store that no operator has accepted"),
            unreadable_records: add(r, "unreadable_records", "Reads of a record that could not be opened"),
            secrets_removed: add(
                r,
                "reply_secrets_removed",
                "Reply headers removed because they held a secret",
            ),
            reloads: add(r, "reloads", "Config reloads, by outcome"),
            certificate_orders: add(
                r,
                "certificate_orders",
                "Attempts to get a certificate by ACME, by outcome",
            ),
            certificate_expiry: add(
                r,
                "certificate_expiry_timestamp_seconds",
                "When the ACME certificate expires",
            ),
            registry,
        };
        // An alert on a counter needs it to exist before its first increase.
        for outcome in ["ok", "refused"] {
            metrics.reloads.get_or_create_owned(&[("outcome", outcome)]);
        }
        for outcome in ["ok", "failed"] {
            metrics.certificate_orders.get_or_create_owned(&[("outcome", outcome)]);
        }
        metrics.installs.get_or_create_owned(&[("outcome", "ok")]);
        metrics
    }

    pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

    pub(crate) fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
