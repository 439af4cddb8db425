//! The second half of a queued webhook's path: from the store to the backend, by the same way as a
//! request that is forwarded at once.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Limited};

use super::Gateway;
use crate::access::{Caller, Decision};
use crate::jobs::Outcome;
use crate::proxy::Upload;
use crate::sites::Waiter;
use crate::store::{Event, Job, JobId};
use crate::telemetry::observer::{self, QueueStep, Queued};
use crate::types::clock::{MINUTE, Time};
use crate::web::names;
use crate::wix::site::is_plan_event;

/// How long an event waits for Wix to give a token or the new plan, before it is delivered without.
const WAIT_FOR_WIX: Duration = MINUTE.saturating_mul(15);
/// A handler's reply is read so that its connection can be used again, and for `wixgate dev` to show.
const REPLY_SIZE: usize = 64 * 1024;
const REPLY_TIME: Duration = Duration::from_secs(1);

/// The backend's status, and its body if that came within the limits above.
type Answer = (StatusCode, Bytes);

impl Gateway {
    /// The job of delivering the event that is queued under `id`.
    pub(crate) async fn deliver(&self, id: JobId, job: &Job, event: &Event) -> Outcome {
        let attempts = self.config.webhooks.max_attempts;
        let can_wait =
            self.services.clock.now() < job.created_at + WAIT_FOR_WIX && job.attempts + 1 < attempts;
        let answer = self.try_delivery(id, event, job.created_at, can_wait).await;
        report_attempt(event, job.attempts + 1, attempts, &answer);
        let delivered = answer.and_then(|(status, _)| match status.is_success() {
            true => Ok(()),
            false => Err(format!("the backend answered {}", status.as_u16())),
        });
        Outcome::of(delivered, job, attempts)
    }

    async fn try_delivery(
        &self,
        id: JobId,
        event: &Event,
        queued_at: Time,
        can_wait: bool,
    ) -> Result<Answer, String> {
        let mut request =
            rebuild(event).map_err(|error| format!("the stored request is malformed: {error}"))?;
        let caller =
            Caller::of_queued_webhook(&self.services.store, id).await.map_err(|error| error.to_string())?;
        let caller = caller.ok_or("the stored webhook can no longer be read")?;
        // The route may have been given `token = false` since the event was queued.
        let policy = self.decider.policy(&request).ok();
        let gives_token = policy.is_some_and(|policy| policy.token_from.is_some());
        let mut decision = Decision::off_route(caller, gives_token);
        let can_wait = match decision.fetch_token(&self.services.tokens).await {
            Err(error) if can_wait && !error.is_lasting() => {
                return Err(format!("there is no token yet: {error}"));
            }
            fetched => can_wait && fetched.is_ok(),
        };
        let is_plan_change =
            self.config.sites.lookup && event.instance.is_some() && is_plan_event(&event.event_type);
        let changed_at = is_plan_change.then_some(queued_at);
        self.decider.fetch_site(&mut decision, Waiter::Queue(changed_at.unwrap_or_default())).await;
        if can_wait && decision.site_asked_at() < changed_at {
            return Err("Wix has not said yet what the new plan is".into());
        }
        let sent = self.send(policy, &decision, &mut request).await;
        let response = sent.map_err(|error| format!("the backend failed: {error}"))?;
        let status = response.status();
        let body =
            tokio::time::timeout(REPLY_TIME, Limited::new(response.into_body(), REPLY_SIZE).collect()).await;
        Ok((status, body.ok().and_then(Result::ok).map(|body| body.to_bytes()).unwrap_or_default()))
    }
}

fn report_attempt(event: &Event, number: u32, attempts: u32, answer: &Result<Answer, String>) {
    observer::report(|| {
        let request_id = event.headers.iter().find(|(name, _)| names::REQUEST_ID == name.as_str());
        let answer =
            answer.as_ref().map(|(status, body)| (status.as_u16(), &body[..])).map_err(String::as_str);
        Queued {
            request_id: request_id.map_or("", |(_, id)| id),
            path: event.target.split('?').next().unwrap_or_default(),
            instance: event.instance,
            event_type: &event.event_type,
            step: QueueStep::Attempt { number, is_last: number >= attempts, answer },
        }
    });
}

fn rebuild(event: &Event) -> http::Result<Request<Upload>> {
    let mut request = Request::post(&event.target).body(Bytes::from(event.body.clone()).into())?;
    for (name, value) in &event.headers {
        request.headers_mut().try_append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?)?;
    }
    Ok(request)
}
