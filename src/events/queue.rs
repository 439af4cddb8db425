//! Webhooks that are stored first and delivered afterwards, at least once.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;

use super::capacity::Capacity;
use crate::access::{Caller, Decision, Routes};
use crate::jobs::Outcome;
use crate::proxy::{Upload, Upstream};
use crate::services::Services;
use crate::store::{Durability, Event, Expiring, Job, JobId, Priority, SEEN, StoreError, Version, Work};
use crate::types::clock::MINUTE;
use crate::types::secret::fingerprint;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt::{RETRY_WINDOW, Webhook};

/// How long an event waits for Wix to give a token again, before it is delivered without one.
const WAIT_FOR_TOKEN: Duration = MINUTE.saturating_mul(15);
/// A handler's reply is read only so that its connection can be used again.
const REPLY_SIZE: usize = 64 * 1024;
const REPLY_TIME: Duration = Duration::from_secs(1);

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
        if store.get(SEEN, &name).await?.version != Version::ABSENT {
            tracing::debug!(event_id = webhook.event_id, "dropped a duplicate webhook");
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
        committed?;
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

/// The job of delivering the event that is queued under `id`.
pub(crate) async fn deliver(
    services: &Services,
    backend: &Rc<Upstream>,
    routes: &Routes,
    (id, job): (JobId, &Job),
    event: &Event,
) -> Outcome {
    let config = services.config();
    let attempts = config.webhooks.max_attempts;
    let delivery = async {
        let mut request =
            rebuild(event).map_err(|error| format!("the stored request is malformed: {error}"))?;
        let caller =
            Caller::of_queued_webhook(&services.store, id).await.map_err(|error| error.to_string())?;
        let Some(caller) = caller else { return Ok(()) };
        // The route may have been given `token = false` since the event was queued.
        let policy = routes.find(request.uri().path()).ok();
        let gives_token = policy.is_some_and(|policy| policy.token_from.is_some());
        let mut decision = Decision::off_route(caller, gives_token);
        let can_wait = services.clock.now() < job.created_at + WAIT_FOR_TOKEN && job.attempts + 1 < attempts;
        if let Err(error) = decision.fetch_token(&services.tokens).await
            && can_wait
            && !error.is_lasting()
        {
            return Err(format!("there is no token yet: {error}"));
        }
        decision.add_headers(&config, request.headers_mut());
        let response = backend
            .send_within(&mut request, policy.and_then(|policy| policy.timeout))
            .await
            .map_err(|error| format!("the backend failed: {error}"))?;
        let status = response.status();
        let _ =
            tokio::time::timeout(REPLY_TIME, Limited::new(response.into_body(), REPLY_SIZE).collect()).await;
        if status.is_success() { Ok(()) } else { Err(format!("the backend answered {}", status.as_u16())) }
    };
    Outcome::of(delivery.await, job, attempts)
}

fn rebuild(event: &Event) -> http::Result<Request<Upload>> {
    let mut request = Request::post(&event.target).body(Bytes::from(event.body.clone()).into())?;
    for (name, value) in &event.headers {
        request.headers_mut().try_append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?)?;
    }
    Ok(request)
}
