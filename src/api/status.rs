//! The internal routes that need no key.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use crate::gateway::Gateway;
use crate::services::Services;
use crate::store::{EVENTS, FAILED, INSTALLS, StoreError, WriterState};
use crate::telemetry::Metrics;
use crate::web::reply;

/// How long a scrape waits for the store's counts. It must be answered even while the database hangs.
const COUNT_TIME: Duration = Duration::from_secs(2);

pub(super) async fn answer(gateway: &Gateway, path: &str) -> Option<Response<Bytes>> {
    let services = &gateway.services;
    Some(match path {
        "/healthz" if services.store.writer_state() == WriterState::Stalled => {
            reply::json(StatusCode::SERVICE_UNAVAILABLE, &json!({"status": "stalled"}))
        }
        "/healthz" => reply::json(StatusCode::OK, &json!({"status": "ok"})),
        "/readyz" => {
            // A store that is down does not fail readiness: all replicas would leave the load balancer at once,
            // although each can still serve the tokens that it has in memory.
            let (code, status) = match (gateway.why_not_ready(), services.store.is_up()) {
                (Some(why), _) => (StatusCode::SERVICE_UNAVAILABLE, why),
                (None, true) => (StatusCode::OK, "ok"),
                (None, false) => (StatusCode::OK, "degraded"),
            };
            reply::json(
                code,
                &json!({"status": status, "store": if services.store.is_up() { "up" } else { "down" }}),
            )
        }
        "/metrics" => {
            // If this fails the gauges keep their last values, beside `wixgate_store_up 0`.
            let _ = tokio::time::timeout(COUNT_TIME, count(services)).await;
            services.metrics.store_up.set(services.store.is_up().into());
            reply::content(StatusCode::OK, Metrics::CONTENT_TYPE, services.metrics.render())
        }
        _ => return None,
    })
}

async fn count(services: &Services) -> Result<(), StoreError> {
    let Services { store, metrics, clock, .. } = services;
    let level = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
    metrics.queue_depth.set(level(store.count(EVENTS).await?));
    metrics.queue_failed.set(level(store.count(FAILED).await?));
    let oldest = store
        .page(EVENTS, &[], 1)
        .await?
        .first()
        .and_then(|(_, read)| read.readable())
        .map(|job| job.created_at);
    metrics.queue_age.set(level(oldest.map_or(0, |oldest| oldest.until(clock.now()).as_secs())));
    metrics.installations.set(level(store.count(INSTALLS).await?));
    Ok(())
}
