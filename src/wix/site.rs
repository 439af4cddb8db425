//! What Wix says of an installation's site and paid plan, and the webhooks that report a change of plan.

use serde_json::Value;

use super::lenient;
use crate::config::ANY_PAID_PLAN;
use crate::types::id::InstanceId;

const PLAN_EVENTS: [&str; 6] = [
    "PaidPlanPurchased",
    "PaidPlanChanged",
    "PaidPlanAutoRenewalCancelled",
    "PlanReactivated",
    "PlanConvertedToPaid",
    "PlanTransferred",
];

pub(crate) fn is_plan_event(event_type: &str) -> bool {
    PLAN_EVENTS.contains(&event_type)
}

/// The parts that we keep of the answer to `GET /apps/v1/instance`.
pub(crate) struct SiteInfo {
    /// `None` for a free site.
    pub plan: Option<String>,
    pub site_id: Option<String>,
    pub name: Option<String>,
    pub url: Option<String>,
    pub origin: Option<InstanceId>,
}

impl SiteInfo {
    /// `None` if the answer is about another installation, or does not say whether the site has paid.
    pub(super) fn read(reply: &Value, id: InstanceId) -> Option<Self> {
        let text = |value: &Value| lenient::text(value).map(str::to_owned);
        let instance_id = |value: &Value| lenient::text(value)?.parse::<InstanceId>().ok();
        let instance = &reply["instance"];
        let site = &reply["site"];
        let package = text(&instance["billing"]["packageName"]);
        // `isFree` decides, whatever the dates in `billing` say.
        let plan = match &instance["isFree"] {
            Value::Null => Some(package?),
            is_free if lenient::is_true(is_free) => None,
            _ => package.or(Some(ANY_PAID_PLAN.into())),
        };
        (instance_id(&instance["instanceId"]) == Some(id)).then(|| Self {
            plan,
            site_id: text(&site["siteId"]),
            name: text(&site["siteDisplayName"]),
            url: text(&site["url"]),
            origin: instance_id(&instance["originInstanceId"]),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn is_free_decides_and_an_answer_that_does_not_say_is_no_answer() {
        let id = InstanceId::from(uuid::Uuid::max());
        let plan = |id_in_reply: InstanceId, is_free: Value, billing: &Value| {
            let reply =
                json!({"instance": {"instanceId": id_in_reply, "isFree": is_free, "billing": billing}});
            SiteInfo::read(&reply, id).map(|site| site.plan.unwrap_or("none".into()))
        };
        let expired = json!({"packageName": "pro", "expirationDate": "2001-01-01T00:00:00Z"});
        assert_eq!(plan(id, json!(false), &expired).unwrap(), "pro");
        assert_eq!(plan(id, json!(true), &expired).unwrap(), "none");
        assert_eq!(plan(id, json!(false), &Value::Null).unwrap(), "paid");
        assert_eq!(plan(id, Value::Null, &expired).unwrap(), "pro");
        assert_eq!(plan(id, Value::Null, &Value::Null), None);
        assert_eq!(plan(uuid::Uuid::nil().into(), json!(false), &expired), None);
    }
}
