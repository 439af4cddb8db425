//! Reading fields whose JSON type Wix's docs and SDK disagree on. Null and "" count as absent.

use serde_json::Value;

use crate::types::clock::Time;

pub(super) fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

pub(super) fn is_true(value: &Value) -> bool {
    value.as_bool().unwrap_or_else(|| value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true")))
}

/// A whole number, as a number or in a string. Negative ones read as zero.
pub(super) fn count(value: &Value) -> Option<u64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).map(|number| number as u64)
}

/// Epoch seconds.
pub(super) fn time(value: &Value) -> Option<Time> {
    count(value).map(Time::from_secs)
}
