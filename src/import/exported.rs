//! The lines that `wixgate export` writes, and parsing them.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::api::admin::ExportLine;

/// The format version of an export's lines. The store has a version of its own.
pub(crate) const EXPORT_FORMAT: u32 = 1;

/// Every line says what it is, so that a file can be split, filtered or joined and still be read.
#[derive(Serialize, Deserialize)]
pub(crate) struct LabelledLine {
    pub wixgate: u32,
    pub app_id: String,
    #[serde(flatten)]
    pub line: ExportLine,
}

/// The error says why the line is bad. serde's messages quote values, so none is passed on.
pub(super) fn parse(json: &str, app_id: &str) -> Result<ExportLine, String> {
    let fields: Value = serde_json::from_str(json).unwrap_or_default();
    if fields["wixgate"].as_u64().is_some_and(|format| format > EXPORT_FORMAT.into()) {
        return Err("a newer wixgate exported this; upgrade wixgate".into());
    }
    match LabelledLine::deserialize(&fields) {
        Ok(labelled) if crate::store::same_app(&labelled.app_id, app_id) => Ok(labelled.line),
        Ok(_) => Err("this was exported for another app than the one in app.id".into()),
        Err(_) => Err(format!("in this line of an export, {} is missing or malformed", bad_field(&fields))),
    }
}

/// Names the field that stops a line from parsing. For an installation, each field is tried in
/// turn in a line that is otherwise valid.
fn bad_field(fields: &Value) -> &'static str {
    if !fields["job_id"].is_null() {
        return "a field of the job";
    }
    if fields["instance_id"].is_null() && fields["source"].is_null() {
        return "a field";
    }
    let valid = json!({"wixgate": EXPORT_FORMAT, "app_id": "", "instance_id": uuid::Uuid::nil(), "created_at": 0, "source": "import"});
    let is_bad = |name: &&str| {
        let mut line = valid.clone();
        line[name] = fields[name].clone();
        LabelledLine::deserialize(&line).is_err()
    };
    let names = ["wixgate", "app_id", "instance_id", "refresh_token", "created_at", "source", "site_id"];
    names.into_iter().find(is_bad).unwrap_or("a time")
}
