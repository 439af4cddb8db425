//! Webhooks that are stored first and delivered afterwards, at least once.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;

use crate::access::{Admission, Caller};
use crate::config::{Access, Route};
use crate::jobs::Outcome;
use crate::proxy::{Upload, Upstream};
use crate::services::Services;
use crate::store::{
    Durability, EVENTS, Event, Expiring, FAILED, Job, JobId, SEEN, StoreError, Version, Work,
};
use crate::types::clock::MINUTE;
use crate::types::secret::fingerprint;
use crate::web::reply::{Code, Refusal};
use crate::wix::jwt::{RETRY_WINDOW, Webhook};

/// Counting is slow in PostgreSQL, so between counts the queue only adds up what it has taken.
const RECOUNT_EVERY: Duration = Duration::from_secs(1);
/// How long an event waits for Wix to give a token again, before it is delivered without one.
const WAIT_FOR_TOKEN: Duration = MINUTE.saturating_mul(15);
/// A handler's reply is read only so that its connection can be used again.
const REPLY_SIZE: usize = 64 * 1024;
const REPLY_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Queue {
    services: Arc<Services>,
    depth: Mutex<Option<(Instant, u64)>>,
}

impl Queue {
    pub(crate) fn new(services: Arc<Services>) -> Self {
        Self { services, depth: Mutex::default() }
    }

    /// Returns once the event is on disk, or is known to have been. `request` is as the backend is
    /// to get it, but for the headers that are stamped at delivery.
    pub(crate) async fn accept<B>(
        &self,
        route: &Route,
        webhook: &Webhook,
        request: &Request<B>,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let (store, now) = (&self.services.store, self.services.clock.now());
        let name = fingerprint(&[route.path.as_bytes(), webhook.identity.as_bytes()]);
        let has_room = self.has_room().await?;
        if !has_room && store.get(SEEN, &name).await?.version == Version::ABSENT {
            let message = "The webhook queue holds webhooks.queue_size events, failed ones included.";
            return Err(Refusal::new(Code::QueueFull, message).retry_after(MINUTE));
        }
        let headers = request
            .headers()
            .iter()
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
        let event = Event {
            instance: webhook.instance,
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
        if !change
            .schedule(JobId::at(now), &Job::new(Work::Deliver(event), now))
            .commit(Durability::Synced)
            .await?
        {
            tracing::debug!(event_id = webhook.event_id, "dropped a duplicate webhook");
        }
        Ok(())
    }

    /// Takes a place if there is one. Events that arrive during a count can pass the bound by a few.
    async fn has_room(&self) -> Result<bool, StoreError> {
        let size = self.services.config().webhooks.queue_size;
        if let Some((_, depth)) =
            self.depth.lock().as_mut().filter(|(at, depth)| at.elapsed() < RECOUNT_EVERY && *depth < size)
        {
            *depth += 1;
            return Ok(true);
        }
        let depth = self.services.store.count(EVENTS).await? + self.services.store.count(FAILED).await?;
        *self.depth.lock() = Some((Instant::now(), depth + 1));
        Ok(depth < size)
    }
}

/// The job of delivering one event.
pub(crate) async fn deliver(
    services: &Services,
    backend: &Rc<Upstream>,
    event: &Event,
    job: &Job,
) -> Outcome {
    let config = services.config();
    let attempts = config.webhooks.max_attempts;
    let delivery = async {
        let mut admission = Admission::judge(Access::Webhook, Some(Caller::of_event(event)))
            .map_err(|refusal| refusal.message.to_string())?;
        let can_wait = services.clock.now() < job.created_at + WAIT_FOR_TOKEN && job.attempts + 1 < attempts;
        if let Err(error) = admission.take_token(&services.tokens).await
            && can_wait
            && !error.is_lasting()
        {
            return Err(format!("there is no token yet: {error}"));
        }
        let mut request =
            rebuild(event).map_err(|error| format!("the stored request is malformed: {error}"))?;
        admission.stamp(&config, request.headers_mut());
        let response =
            backend.send(&mut request).await.map_err(|error| format!("the backend failed: {error}"))?;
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
