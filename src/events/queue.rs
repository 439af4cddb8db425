//! Webhooks that are stored first and delivered afterwards, at least once. `gateway` delivers them.

use std::sync::Arc;
use std::time::Instant;

use http::Request;
use parking_lot::Mutex;

use super::capacity::Capacity;
use crate::services::Services;
use crate::store::{Durability, Event, Expiring, Job, JobId, Priority, SEEN, StoreError, Version, Work};
use crate::telemetry::observer::{self, QueueStep, Queued};
use crate::types::clock::MINUTE;
use crate::types::secret::fingerprint;
use crate::web::names;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt::{RETRY_WINDOW, Webhook};

pub(crate) struct Queue {
    services: Arc<Services>,
    capacity: Capacity,
    /// When the log last said that the disk has no room for the queue.
    warned_at: Mutex<Option<Instant>>,
}

impl Queue {
    pub(crate) fn new(services: Arc<Services>) -> Self {
        Self { capacity: Capacity::new(services.clone()), services, warned_at: Mutex::default() }
    }

    /// Queues a webhook, and returns once it is on disk or is found to be a duplicate. `request` is what
    /// the backend will get, except for the identity headers and the token, which are added at delivery.
    pub(crate) async fn accept<B>(
        &self,
        route_path: &str,
        webhook: &Webhook,
        request: &Request<B>,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let store = &self.services.store;
        let now = self.services.clock.now();
        let name = fingerprint(&[route_path.as_bytes(), webhook.identity.as_bytes()]);
        let report = |step| {
            observer::report(|| Queued {
                request_id: request
                    .headers()
                    .get(&names::REQUEST_ID)
                    .and_then(|id| id.to_str().ok())
                    .unwrap_or_default(),
                path: request.uri().path(),
                instance: webhook.instance(),
                event_type: &webhook.event_type,
                step,
            });
        };
        if store.get(SEEN, &name).await?.version != Version::ABSENT {
            tracing::debug!(event_id = webhook.event_id, "dropped a duplicate webhook");
            report(QueueStep::Duplicate);
            return Ok(());
        }
        if !self.capacity.take_place(webhook.instance()).await {
            let message =
                "This installation has used its share of webhooks.queue_size, failed events included.";
            return Err(Refusal::new(Code::QueueFull, message).retry_after(MINUTE));
        }
        let headers = request
            .headers()
            .iter()
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
        let event = Event {
            instance: webhook.instance(),
            event_type: webhook.event_type.clone(),
            event_id: webhook.event_id.clone(),
            target: request.uri().to_string(),
            headers: headers.collect(),
            // A verified body is a JWT or JSON, and so is text.
            body: String::from_utf8_lossy(body).into_owned(),
        };
        let mut change = store.change();
        change.expect(SEEN, &name, &Version::ABSENT);
        change.put(SEEN, &name, &Expiring { until: webhook.good_until.max(now + RETRY_WINDOW) });
        change.schedule(JobId::at(now), &Job::new(Work::Deliver(event), now));
        // If the expectation fails, a duplicate arrived at the same moment and is in the queue.
        let committed = change.priority(Priority::Queue).commit(Durability::Synced).await;
        if let Err(error @ StoreError::NoRoomForQueue(_)) = &committed {
            self.warn_now_and_then(error);
        }
        report(if committed? { QueueStep::Stored } else { QueueStep::Duplicate });
        Ok(())
    }

    fn warn_now_and_then(&self, error: &StoreError) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() >= MINUTE) {
            *warned_at = Some(Instant::now());
            tracing::warn!("{error}");
        }
    }
}
