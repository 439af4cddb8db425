//! Which webhooks report that the app was installed or removed. Wix has two sets of them: `AppInstalled`
//! and `AppRemoved`, and the events of its newer App Installations API.

use serde_json::Value;

use super::jwt::Webhook;
use super::lenient;
use crate::types::id::InstanceId;

/// The start of the event types of the App Installations API.
const INSTALLATION_EVENT: &str = "wix.app.installations.v1.app_installation_";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LifecycleEvent {
    AppInstalled,
    /// The App Installations API's event for a first install.
    Created,
    /// That API's event for a reinstall. It also comes when the plan, the version or the review changes.
    Updated,
    /// The app was uninstalled, or its site was deleted.
    Removed,
}

/// What a webhook reports, and of which installation. `None` for any other webhook.
pub(crate) fn read(webhook: &Webhook, app_id: &str) -> Option<(LifecycleEvent, InstanceId)> {
    let action = match webhook.event_type.as_str() {
        "AppInstalled" => return Some((LifecycleEvent::AppInstalled, webhook.instance()?)),
        "AppRemoved" => return Some((LifecycleEvent::Removed, webhook.instance()?)),
        other => other.strip_prefix(INSTALLATION_EVENT)?,
    };
    let data = &webhook.payload["data"];
    let (event, entity): (_, &Value) = match action {
        "created" => (LifecycleEvent::Created, &data["createdEvent"]["entity"]),
        "updated" => match &data["updatedEvent"]["currentEntity"] {
            entity if entity["status"] == "UNINSTALLED" => (LifecycleEvent::Removed, entity),
            entity => (LifecycleEvent::Updated, entity),
        },
        "deleted" => (LifecycleEvent::Removed, &data["deletedEvent"]["deletedEntity"]),
        _ => return None,
    };
    // This API covers all the apps of one developer.
    if lenient::text(&entity["appId"]).is_some_and(|app| !app.eq_ignore_ascii_case(app_id)) {
        return None;
    }
    // Wix does not say whose instance id the envelope holds, so the entity's own comes first.
    let id = lenient::text(&entity["instanceId"]).and_then(|id| id.parse().ok());
    Some((event, id.or(webhook.instance())?))
}
