//! The second half of a queued webhook's path: from the store to the backend, by the same way as a
//! request that is forwarded at once.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request};
use http_body_util::{BodyExt, Limited};

use super::Gateway;
use crate::access::{Caller, Decision};
use crate::jobs::Outcome;
use crate::proxy::Upload;
use crate::store::{Event, Job, JobId};
use crate::types::clock::MINUTE;

/// How long an event waits for Wix to give a token again, before it is delivered without one.
const WAIT_FOR_TOKEN: Duration = MINUTE.saturating_mul(15);
/// A handler's reply is read only so that its connection can be used again.
const REPLY_SIZE: usize = 64 * 1024;
const REPLY_TIME: Duration = Duration::from_secs(1);

impl Gateway {
    /// The job of delivering the event that is queued under `id`.
    pub(crate) async fn deliver(&self, id: JobId, job: &Job, event: &Event) -> Outcome {
        let attempts = self.config.webhooks.max_attempts;
        let can_wait_for_token =
            self.services.clock.now() < job.created_at + WAIT_FOR_TOKEN && job.attempts + 1 < attempts;
        Outcome::of(self.try_delivery(id, event, can_wait_for_token).await, job, attempts)
    }

    async fn try_delivery(&self, id: JobId, event: &Event, can_wait_for_token: bool) -> Result<(), String> {
        let mut request =
            rebuild(event).map_err(|error| format!("the stored request is malformed: {error}"))?;
        let caller =
            Caller::of_queued_webhook(&self.services.store, id).await.map_err(|error| error.to_string())?;
        let Some(caller) = caller else { return Ok(()) };
        // The route may have been given `token = false` since the event was queued.
        let policy = self.decider.policy(&request).ok();
        let gives_token = policy.is_some_and(|policy| policy.token_from.is_some());
        let mut decision = Decision::off_route(caller, gives_token);
        if let Err(error) = decision.fetch_token(&self.services.tokens).await
            && can_wait_for_token
            && !error.is_lasting()
        {
            return Err(format!("there is no token yet: {error}"));
        }
        let sent = self.send(policy, &decision, &mut request).await;
        let response = sent.map_err(|error| format!("the backend failed: {error}"))?;
        let status = response.status();
        let _ =
            tokio::time::timeout(REPLY_TIME, Limited::new(response.into_body(), REPLY_SIZE).collect()).await;
        if status.is_success() { Ok(()) } else { Err(format!("the backend answered {}", status.as_u16())) }
    }
}

fn rebuild(event: &Event) -> http::Result<Request<Upload>> {
    let mut request = Request::post(&event.target).body(Bytes::from(event.body.clone()).into())?;
    for (name, value) in &event.headers {
        request.headers_mut().try_append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?)?;
    }
    Ok(request)
}
