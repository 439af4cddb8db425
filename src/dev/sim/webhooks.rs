//! Which of the app's routes gets a webhook, and the webhooks that wait for the developer to say so.

use serde::Serialize;
use serde_json::{Value, json};
use url::Url;

use super::delivery::{Answer, post_jwt};
use super::refusal::{Refusal, web_url};
use super::state::Sim;

/// More held webhooks than this push out the oldest.
const MOST_HELD: usize = 20;

/// A webhook that any of several routes could be meant for. It is not sent to the first of them, since that
/// may be the handler of another event, which does not look at the event's type.
#[derive(Serialize)]
pub(super) struct Held {
    id: u64,
    instance_id: String,
    event_type: String,
    data: Value,
    paths: Vec<String>,
}

/// What became of a webhook.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Sent {
    Answered {
        #[serde(flatten)]
        answer: Answer,
        /// If the gateway's queue took it, the `request_id` of its entries in the activity.
        queued_as: Option<String>,
    },
    Held {
        held: u64,
    },
}

impl Sim {
    /// Posts a webhook to the app, once, and returns the status.
    pub async fn send_webhook(&self, id: &str, event_type: &str, data: &Value) -> Result<u16, Refusal> {
        match self.route_webhook(id, event_type, data, None).await? {
            Sent::Answered { answer, .. } => Ok(answer.status),
            Sent::Held { .. } => Err("several routes could take it, so the page asks which".into()),
        }
    }

    /// Posts a webhook to `path`, or else to the registered URL, or else to the route for its event.
    pub(super) async fn route_webhook(
        &self,
        id: &str,
        event_type: &str,
        data: &Value,
        path: Option<&str>,
    ) -> Result<Sent, Refusal> {
        let paths = self.webhook_paths(event_type);
        let url = match (path, self.app().webhook_url, paths.as_slice()) {
            (Some(path), ..) => self.app_url_of(path)?,
            (None, Some(url), _) => web_url(&url, "the registered webhook URL")?,
            (None, None, []) => {
                return Err(Refusal(format!(
                    "the app has no webhook route for {event_type}, so give a `path`"
                )));
            }
            (None, None, [path]) => self.app_url_of(path)?,
            (None, None, _) => return Ok(self.hold(id, event_type, data, paths)),
        };
        self.post_webhook(url, id, event_type, data).await
    }

    /// Sends a held webhook to `path`, or with none discards it.
    pub(super) async fn release_webhook(
        &self,
        held: u64,
        path: Option<&str>,
    ) -> Result<Option<Sent>, Refusal> {
        let url = path.map(|path| self.app_url_of(path)).transpose()?;
        let found = self.0.state.lock().held_webhooks.extract_if(.., |webhook| webhook.id == held).next();
        let Held { instance_id, event_type, data, .. } = found.ok_or("that webhook is no longer held")?;
        let Some(url) = url else { return Ok(None) };
        self.post_webhook(url, &instance_id, &event_type, &data).await.map(Some)
    }

    /// The route that names the event, or else all those that name none.
    pub(super) fn webhook_paths(&self, event_type: &str) -> Vec<String> {
        let routes = &self.0.state.lock().routes;
        let named = routes.events.iter().find(|(event, _)| event.eq_ignore_ascii_case(event_type));
        let names_none = |path: &&String| routes.events.values().all(|named| named != *path);
        match named {
            Some((_, path)) => vec![path.clone()],
            None => routes.webhooks.iter().filter(names_none).cloned().collect(),
        }
    }

    pub(super) fn announce_install(&self, id: &str) {
        self.announce(id, "AppInstalled", json!({"appId": self.app_id()}));
    }

    /// Sends a webhook in the background, if the app takes it. As at Wix, nobody waits for it.
    pub(super) fn announce(&self, id: &str, event_type: &'static str, data: Value) {
        let sim = self.clone();
        let id = id.to_owned();
        tokio::spawn(async move {
            let _ = sim.send_webhook(&id, event_type, &data).await;
        });
    }

    async fn post_webhook(
        &self,
        url: Url,
        id: &str,
        event_type: &str,
        data: &Value,
    ) -> Result<Sent, Refusal> {
        let arrival = (id.to_owned(), event_type.to_owned());
        self.0.state.lock().activity.arrivals.remove(&arrival);
        let answer = post_jwt(url, &self.webhook_jwt(id, event_type, data)).await?;
        Ok(Sent::Answered { answer, queued_as: self.0.state.lock().activity.arrivals.remove(&arrival) })
    }

    fn hold(&self, instance_id: &str, event_type: &str, data: &Value, paths: Vec<String>) -> Sent {
        let id = self.next_serial();
        let held = &mut self.0.state.lock().held_webhooks;
        if held.len() == MOST_HELD {
            held.remove(0);
        }
        held.push(Held {
            id,
            instance_id: instance_id.into(),
            event_type: event_type.into(),
            data: data.clone(),
            paths,
        });
        Sent::Held { held: id }
    }
}
